//! Hong's hybrids, with the paper's disk, controller and segments, on stand-ins for its traces or on a real one.

use std::path::{Path, PathBuf};

use itertools::Itertools;

use super::{
    claim::Claim,
    runs::{g2, mean_ms, run_all, saving},
    section::{Ours, Section, ours},
};
use crate::{
    array::{CachePolicy, Hybrid},
    error::{Error, Result},
    model::{Disk, DiskParameters},
    plot::{Axis, Mark, Plot, by_name},
    sim::{Machine, Run, Simulation, Source, StandIn, Workload, controller_cache},
    text::show_path,
};

const MEMS_BYTES: u64 = 256 << 20;
const SMALL_SEGMENT_BYTES: u64 = 8 << 10;
const LARGE_SEGMENT_BYTES: u64 = 256 << 10;

/// The paper does not give the rate of its TPC-C. It is more than one disk serves, and less than one sled does.
const DATABASE_RATES: [f64; 5] = [150.0, 300.0, 600.0, 1200.0, 2400.0];

/// The machines that are compared.
#[derive(Clone, Copy, PartialEq)]
enum Build {
    DiskAlone,
    WriteBuffer,
    PlainCache,
    Cache,
    WithBypass,
    WithLfuda,
    /// Large segments where the paper has small ones, and else small ones.
    OtherSegments,
    MemsAlone,
    /// The disk behind as much RAM as the MEMS device costs, at this multiple of its price.
    Ram(u64),
}

use Build::*;

const PRICES: [u64; 4] = [1, 2, 5, 10];

/// Those of Fig. 8.
const NAMED: [(&str, Build); 6] = [
    ("disk", DiskAlone),
    ("write buffer", WriteBuffer),
    ("plain cache", PlainCache),
    ("cache", Cache),
    ("disk and RAM", Ram(1)),
    ("MEMS alone", MemsAlone),
];

impl Build {
    fn machine(self, segment_bytes: u64) -> Result<Machine> {
        let disk = Disk::new(DiskParameters::default().set("media_mb_per_s", "50")?);
        let hybrid =
            |shape: Hybrid| Machine::Hybrid(g2(), shape.mems_size(MEMS_BYTES), disk.clone());
        let cache = Hybrid::cache().segment(segment_bytes).bypass(false);
        let machine = match self {
            DiskAlone => Machine::Disk(disk),
            WriteBuffer => hybrid(Hybrid::write_buffer().segment(128 << 10)),
            PlainCache => hybrid(
                cache
                    .shortcut(false)
                    .immediate_report(false)
                    .partial_write(false),
            ),
            Cache => hybrid(cache),
            WithBypass => hybrid(cache.bypass(true)),
            WithLfuda => hybrid(cache.replacement(CachePolicy::Lfuda)),
            OtherSegments if segment_bytes == SMALL_SEGMENT_BYTES => {
                hybrid(cache.segment(LARGE_SEGMENT_BYTES))
            }
            OtherSegments => hybrid(cache.segment(SMALL_SEGMENT_BYTES)),
            MemsAlone => Machine::Sled(g2()),
            Ram(price) => Machine::Cached(
                cache.mems_size(MEMS_BYTES / price),
                Machine::Disk(disk).into(),
            ),
        };
        Ok(Machine::Cached(controller_cache(), machine.into()))
    }
}

/// One of the paper's workloads on each machine, at one rate or at several. Machines that Fig. 8 lacks get only the first.
struct Load {
    name: &'static str,
    /// The file of the real trace, if it is one.
    trace: Option<String>,
    runs: Vec<(Build, Vec<Run>)>,
}

impl Load {
    fn new(
        name: &'static str,
        workloads: &[Workload],
        segment_bytes: u64,
        seed: u64,
    ) -> Result<Self> {
        let others = [WithBypass, WithLfuda, OtherSegments]
            .into_iter()
            .chain(PRICES[1..].iter().copied().map(Ram));
        let named = NAMED.map(|it| (it.1, workloads));
        let plans = Vec::from_iter(
            named
                .into_iter()
                .chain(others.map(|it| (it, &workloads[..1]))),
        );
        let mut simulations = Vec::new();
        for (build, workloads) in &plans {
            let machine = build.machine(segment_bytes)?;
            let simulation = |workload: &Workload| {
                Simulation::new(workload.clone())
                    .machine(machine.clone())
                    .seed(seed)
            };
            simulations.extend(workloads.iter().map(simulation));
        }
        let mut runs = run_all(simulations)?.into_iter();
        let runs = plans
            .iter()
            .map(|(build, workloads)| (*build, runs.by_ref().take(workloads.len()).collect()));
        Ok(Self {
            name,
            trace: None,
            runs: runs.collect(),
        })
    }

    fn title(&self) -> String {
        let kind = if self.trace.is_some() {
            "real"
        } else {
            "stand-in"
        };
        format!("{} ({kind})", self.name)
    }

    /// At each rate, the mean response, unless the machine does not keep up.
    fn means_ms(&self, build: Build) -> impl Iterator<Item = Option<f64>> {
        let own = self.runs.iter().filter(move |it| it.0 == build);
        own.flat_map(|it| &it.1)
            .map(|run| (!run.saturated).then(|| mean_ms(run)))
    }

    /// The median over the rates at which both keep up.
    fn ratio(&self, one: Build, other: Build) -> f64 {
        let ratios = self
            .means_ms(one)
            .zip(self.means_ms(other))
            .filter_map(|(a, b)| Some(a? / b?));
        let ratios = Vec::from_iter(ratios.sorted_by(f64::total_cmp));
        match ratios.len() {
            0 => f64::NAN,
            count => ratios[(count - 1) / 2].midpoint(ratios[count / 2]),
        }
    }

    fn saves(&self, with: Build, without: Build) -> Ours {
        ours(1, saving(self.ratio(with, without), 1.0))
    }

    fn compare(&self, section: &mut Section, result: &str, claim: Claim, ours: Ours) {
        let result = format!("{}: {result}", self.title());
        section.compare(result, claim, ours.on_trace(self.trace.clone()));
    }

    fn bars(&self) -> Plot {
        let steady = NAMED
            .iter()
            .filter_map(|&(name, build)| Some((name, self.means_ms(build).next()??)));
        let (names, means_ms): (Vec<_>, Vec<_>) = steady.unzip();
        let label = if names.len() < NAMED.len() {
            "saturated machines left out"
        } else {
            ""
        };
        let title = format!("Fig. 8: {}", self.title());
        Plot::new(
            title,
            Axis::names(label, names),
            Axis::linear("mean response, ms"),
        )
        .with(Mark::Bars, "", by_name(means_ms))
    }
}

fn streaming(section: &mut Section, load: &Load) {
    let claim = Claim::simulated("25").or_above(0.0);
    let added = ours(0, -saving(load.ratio(PlainCache, DiskAlone), 1.0)).with(
        "the three techniques",
        -saving(load.ratio(Cache, DiskAlone), 1.0),
    );
    load.compare(
        section,
        "what the plain cache adds to the disk's response, %",
        claim,
        added,
    );
    for (name, build) in [
        ("the write buffer", WriteBuffer),
        ("the cache with bypass", WithBypass),
    ] {
        let ratio = ours(2, load.ratio(build, DiskAlone));
        load.compare(
            section,
            &format!("{name} over the disk"),
            Claim::simulated("1.00"),
            ratio,
        );
    }
    let saved = load.saves(Cache, OtherSegments);
    load.compare(
        section,
        "what segments of 256 KB save over those of 8, %",
        Claim::above(0.0),
        saved,
    );
    section.plots.push(load.bars());
}

fn database(section: &mut Section, load: &Load) {
    let steady = |build| {
        DATABASE_RATES
            .into_iter()
            .zip(load.means_ms(build))
            .filter_map(|(rate, ms)| Some((rate, ms?)))
    };
    let highest_rate = |build| steady(build).map(|point| point.0).fold(0.0, f64::max);
    for (name, build) in [("the disk", DiskAlone), ("the write buffer", WriteBuffer)] {
        let result = format!("the highest rate that {name} keeps up with, over the cache's");
        load.compare(
            section,
            &result,
            Claim::below(1.0),
            ours(2, highest_rate(build) / highest_rate(Cache)),
        );
    }
    let saved = load.saves(Cache, OtherSegments);
    load.compare(
        section,
        "what segments of 8 KB save over those of 256, %",
        Claim::above(0.0),
        saved,
    );
    let plot = Plot::new(
        format!("Fig. 8: {}", load.title()),
        Axis::linear("requests a second (saturated runs left out)"),
        Axis::log("mean response, ms"),
    );
    let plot = NAMED.iter().fold(plot, |plot, &(name, build)| {
        plot.with(Mark::Line, name, steady(build))
    });
    let published = [("published: plain cache", 3.79), ("published: cache", 3.09)];
    section
        .plots
        .push(published.into_iter().fold(plot, |plot, (name, ms)| {
            plot.with(Mark::Rings, name, DATABASE_RATES.map(|rate| (rate, ms)))
        }));
}

fn workstation(section: &mut Section, load: &Load) {
    let result = "what the cache saves over the write buffer, %";
    load.compare(
        section,
        result,
        Claim::above(0.0),
        load.saves(Cache, WriteBuffer),
    );
    let cache_ms = load.means_ms(Cache).flatten().next().unwrap_or(f64::NAN);
    load.compare(
        section,
        "the cache's response, ms",
        Claim::below(1.0),
        ours(2, cache_ms),
    );
    let result = "what the disk with RAM saves over MEMS alone, %";
    load.compare(
        section,
        result,
        Claim::above(0.0),
        load.saves(Ram(1), MemsAlone),
    );
    section.plots.push(load.bars());
}

fn across_loads(section: &mut Section, loads: &[Load; 3]) {
    for load in &loads[..2] {
        let claim = Claim::between("14", "45").or_above(0.0);
        load.compare(
            section,
            "what the three techniques save, %",
            claim,
            load.saves(Cache, PlainCache),
        );
        let others = [DiskAlone, WriteBuffer, Cache, Ram(1)].map(|it| load.ratio(it, MemsAlone));
        let best = ours(2, others.into_iter().fold(f64::NAN, f64::min));
        load.compare(
            section,
            "the best other machine over MEMS alone",
            Claim::above(1.0),
            best,
        );
    }
    let mut plot = Plot::new(
        "Fig. 9: RAM or MEMS for the same money",
        Axis::names("the price of RAM over that of MEMS", PRICES),
        Axis::linear("response with RAM over that with MEMS"),
    );
    for (nth, load) in loads.iter().enumerate() {
        let claim = Claim::that("nothing (taken as under 5)", |saved| saved < 5.0);
        load.compare(
            section,
            "what LFUDA saves over LRU, %",
            claim,
            load.saves(WithLfuda, Cache),
        );
        let claim = Claim::between("6", "64").or_above(0.0);
        let result = "what RAM of the same size saves over the cache, %";
        load.compare(section, result, claim, load.saves(Ram(1), Cache));
        let ratios = PRICES.map(|price| load.ratio(Ram(price), Cache));
        let claim = if nth == 0 {
            Claim::below(1.0)
        } else {
            Claim::above(1.0)
        };
        load.compare(
            section,
            "Fig. 9, RAM at twice the price over the cache",
            claim,
            ours(2, ratios[1]),
        );
        plot = plot.with(
            Mark::Line,
            load.title(),
            by_name(ratios).filter(|it| it.1.is_finite()),
        );
    }
    section.plots.push(plot);
}

/// DiskSim's week of hplajw, under its own name or the machine's.
pub(super) fn find_hplajw(directory: &Path) -> Result<PathBuf> {
    let unreadable = |cause| Error::io(format!("cannot list {}", show_path(directory)), cause);
    let entries = std::fs::read_dir(directory).map_err(unreadable)?;
    let is_hplajw = |path: &PathBuf| {
        let name = path
            .file_name()
            .unwrap_or_default()
            .to_string_lossy()
            .to_lowercase();
        name.contains("ajw") && name.contains(".srt")
    };
    let found = entries
        .flatten()
        .map(|entry| entry.path())
        .filter(is_hplajw)
        .min();
    found.ok_or_else(|| {
        Error::invalid(format!(
            "{} has none of the papers' traces; memsfs knows DiskSim's ajw.1week.srt, also as hplajw.srt and packed",
            show_path(directory)
        ))
    })
}

pub(super) fn run(seed: u64, hplajw: Option<&(String, Workload)>) -> Result<Section> {
    let mut section = Section::new(
        "Hong, hybrids",
        "Hong, Wang, Brandt, Long and Schwarz: Using MEMS-Based Storage in Computer Systems",
    );
    super::griffin::compare_hongs_table(&mut section, seed)?;
    let stand_in = |kind, requests| Workload::new(Source::StandIn(kind)).requests(requests);
    // That is long enough for its writes to fill the write buffer.
    let at_rates = DATABASE_RATES.map(|rate| stand_in(StandIn::WorkingSet, 60_000).rate(rate));
    let files = hplajw.map_or(stand_in(StandIn::SmallSequential, 50_000), |it| {
        it.1.clone()
    });
    let loads = [
        Load::new(
            "TPC-D",
            &[stand_in(StandIn::Streaming, 4000)],
            LARGE_SEGMENT_BYTES,
            seed,
        )?,
        Load::new("TPC-C", &at_rates, SMALL_SEGMENT_BYTES, seed)?,
        Load {
            trace: hplajw.map(|it| it.0.clone()),
            ..Load::new("hplajw", &[files], 64 << 10, seed)?
        },
    ];
    streaming(&mut section, &loads[0]);
    database(&mut section, &loads[1]);
    workstation(&mut section, &loads[2]);
    across_loads(&mut section, &loads);
    Ok(section)
}
