//! Hong's hybrids, with the paper's disk, controller and segments, on stand-ins for its four traces.

use super::{
    claim::Claim,
    runs::{g2, mean_ms, run_all, saving},
    section::{Section, ours},
};
use crate::{
    array::Hybrid,
    error::Result,
    model::{Disk, DiskParameters},
    plot::{Axis, Mark, Plot, by_name},
    sim::{Machine, Run, Simulation, Source, StandIn, Workload},
};

/// Each with the trace that it stands in for, and that trace's segment.
const LOADS: [(StandIn, &str, u64); 4] = [
    (StandIn::Streaming, "TPC-D", 256 << 10),
    (StandIn::WorkingSet, "TPC-C", 8 << 10),
    (StandIn::BurstyWrites, "cello", 8 << 10),
    (StandIn::SmallSequential, "hplajw", 64 << 10),
];

const MEMS_BYTES: u64 = 256 << 20;
const CONTROLLER_CACHE_BYTES: u64 = 4 << 20;

/// The price of RAM over that of MEMS.
const PRICES: [u64; 4] = [1, 2, 5, 10];

/// A write-back cache in the controller, which writes a page back when it needs the room.
fn behind_controller(machine: Machine) -> Machine {
    let cache = Hybrid::cache()
        .mems_size(CONTROLLER_CACHE_BYTES)
        .segment(8 << 10)
        .immediate_report(false);
    Machine::Cached(cache, machine.into())
}

/// One load on each machine.
struct Runs {
    disk: Run,
    write_buffer: Run,
    plain_cache: Run,
    cache: Run,
    with_bypass: Run,
    mems: Run,
    /// The disk behind as much RAM as the MEMS device costs, at each of the prices.
    ram: Vec<Run>,
}

impl Runs {
    fn new(load: StandIn, segment_bytes: u64, seed: u64) -> Result<Self> {
        let disk = Disk::new(DiskParameters::default().set("media_mb_per_s", "50")?);
        let hybrid =
            |shape: Hybrid| Machine::Hybrid(g2(), shape.mems_size(MEMS_BYTES), disk.clone());
        let cache = Hybrid::cache().segment(segment_bytes).bypass(false);
        let machines = [
            Machine::Disk(disk.clone()),
            hybrid(Hybrid::write_buffer().segment(128 << 10)),
            hybrid(
                cache
                    .shortcut(false)
                    .immediate_report(false)
                    .partial_write(false),
            ),
            hybrid(cache),
            hybrid(cache.bypass(true)),
            Machine::Sled(g2()),
        ];
        let with_ram = PRICES.map(|price| {
            Machine::Cached(
                cache.mems_size(MEMS_BYTES / price),
                Machine::Disk(disk.clone()).into(),
            )
        });
        let requests = if load == StandIn::Streaming {
            4000
        } else {
            100_000
        };
        let simulation =
            Simulation::new(Workload::new(Source::StandIn(load)).requests(requests)).seed(seed);
        let mut runs = run_all(
            machines
                .into_iter()
                .chain(with_ram)
                .map(|machine| simulation.clone().machine(behind_controller(machine))),
        )?;
        let [disk, write_buffer, plain_cache, cache, with_bypass, mems] =
            [(); 6].map(|()| runs.remove(0));
        Ok(Self {
            disk,
            write_buffer,
            plain_cache,
            cache,
            with_bypass,
            mems,
            ram: runs,
        })
    }

    fn plot(&self, name: &str) -> Plot {
        let bars = [
            ("disk", &self.disk),
            ("write buffer", &self.write_buffer),
            ("plain cache", &self.plain_cache),
            ("cache", &self.cache),
            ("disk and RAM", &self.ram[0]),
            ("MEMS alone", &self.mems),
        ];
        let steady = Vec::from_iter(bars.into_iter().filter(|bar| !bar.1.saturated));
        let plot = Plot::new(
            format!("Fig. 8: a stand-in for {name}"),
            Axis::names(
                if steady.len() < bars.len() {
                    "saturated machines left out"
                } else {
                    ""
                },
                steady.iter().map(|bar| bar.0),
            ),
            Axis::linear("mean response, ms"),
        );
        plot.with(
            Mark::Bars,
            "",
            by_name(steady.iter().map(|bar| mean_ms(bar.1))),
        )
    }

    fn ram_over_cache(&self) -> impl Iterator<Item = f64> {
        self.ram
            .iter()
            .map(|run| mean_ms(run) / mean_ms(&self.cache))
    }
}

fn saves(with: &Run, without: &Run) -> f64 {
    saving(mean_ms(with), mean_ms(without))
}

fn each_load(section: &mut Section, [streaming, database, cello, small]: &[Runs; 4]) {
    section.compare(
        "TPC-D: what the plain cache adds to the disk's response, %",
        Claim::simulated("25").or_above(0.0),
        ours(1, [-saves(&streaming.plain_cache, &streaming.disk)]),
    );
    section.compare(
        "TPC-D: the write buffer and the cache with bypass, over the disk",
        Claim::simulated("1.00, 1.00"),
        ours(
            2,
            [&streaming.write_buffer, &streaming.with_bypass]
                .map(|run| mean_ms(run) / mean_ms(&streaming.disk)),
        ),
    );
    section.compare(
        "TPC-C: the disk and the write buffer, ms",
        Claim::that("neither keeps up (taken as over 100)", |ms| {
            ms.iter().all(|&ms| ms > 100.0)
        }),
        ours(1, [&database.disk, &database.write_buffer].map(mean_ms)),
    );
    section.compare(
        "TPC-C: the plain cache and the cache, ms",
        Claim::simulated("3.79, 3.09").or_same_order(),
        ours(2, [&database.plain_cache, &database.cache].map(mean_ms)),
    );
    section.compare(
        "cello: the disk over the write buffer",
        Claim::simulated("14").or_above(1.0),
        ours(1, [mean_ms(&cello.disk) / mean_ms(&cello.write_buffer)]),
    );
    section.compare(
        "cello: what the cache saves over the write buffer, %",
        Claim::simulated("57").or_above(0.0),
        ours(0, [saves(&cello.cache, &cello.write_buffer)])
            .remark("The stand-in has no reads, and fits the MEMS device whole."),
    );
    section.compare(
        "hplajw: the write buffer and the cache, ms",
        Claim::that("the cache is faster, at under 1", |ms| {
            ms[1] < ms[0].min(1.0)
        }),
        ours(2, [&small.write_buffer, &small.cache].map(mean_ms)),
    );
}

fn across_loads(section: &mut Section, all: &[Runs; 4]) {
    section.compare(
        "What the three techniques save on TPC-D, TPC-C and cello, %",
        Claim::between("14 to 45").or_above(0.0),
        ours(
            0,
            all[..3]
                .iter()
                .map(|runs| saves(&runs.cache, &runs.plain_cache)),
        ),
    );
    let best_other = |runs: &Runs| {
        [&runs.disk, &runs.write_buffer, &runs.cache, &runs.ram[0]]
            .map(mean_ms)
            .into_iter()
            .fold(f64::MAX, f64::min)
    };
    section.compare(
        "The best of the other machines over MEMS alone, on those three",
        Claim::that("MEMS alone is best", |ratios| {
            ratios.iter().all(|&ratio| ratio > 1.0)
        }),
        ours(
            2,
            all[..3]
                .iter()
                .map(|runs| best_other(runs) / mean_ms(&runs.mems)),
        ),
    );
    section.compare(
        "What RAM of the same size saves over the cache, on all four, %",
        Claim::between("6 to 64").or_above(0.0),
        ours(0, all.iter().map(|runs| saves(&runs.ram[0], &runs.cache))),
    );
    section.compare(
        "Fig. 9: RAM at twice the price over the cache, on TPC-C, cello and hplajw",
        Claim::that("MEMS wins unless RAM is as cheap", |ratios| {
            ratios.iter().all(|&ratio| ratio > 1.0)
        }),
        ours(
            1,
            all[1..]
                .iter()
                .filter_map(|runs| runs.ram_over_cache().nth(1)),
        ),
    );
}

pub(super) fn run(seed: u64) -> Result<Section> {
    let mut section = Section::new(
        "Hong, hybrids",
        "Hong, Wang, Brandt, Long and Schwarz: Using MEMS-Based Storage in Computer Systems",
    );
    let [a, b, c, d] = LOADS.map(|(load, _, segment_bytes)| Runs::new(load, segment_bytes, seed));
    let all = [a?, b?, c?, d?];
    each_load(&mut section, &all);
    across_loads(&mut section, &all);
    let mut cost = Plot::new(
        "Fig. 9: RAM or MEMS for the same money (stand-ins)",
        Axis::names(
            "the price of RAM over that of MEMS; saturated runs left out",
            PRICES,
        ),
        Axis::linear("response with RAM over that with MEMS"),
    );
    for (runs, (_, name, _)) in all.iter().zip(LOADS) {
        section.plots.push(runs.plot(name));
        let points = by_name(runs.ram_over_cache());
        cost = cost.with(
            Mark::Line,
            name,
            points
                .zip(&runs.ram)
                .filter(|point| !point.1.saturated)
                .map(|point| point.0),
        );
    }
    section.plots.push(cost);
    Ok(section)
}
