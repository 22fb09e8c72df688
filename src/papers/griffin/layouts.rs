//! Griffin's Fig. 11: what placing small and large blocks apart saves.

use rand::{RngExt, SeedableRng};
use rand_pcg::Pcg64Mcg;

use crate::{
    error::Result,
    model::{Disk, DiskParameters, Geometry, Lbn, Op, Parameters},
    papers::{
        claim::Claim,
        runs::{DISKSIM, g2, g2_settling, mean_ms, run_all, saving, uncached_disk},
        section::{Section, ours},
    },
    plot::{Axis, Mark, Plot, by_name},
    sim::{Machine, MixLayout, SMALL_BYTES, Simulation, Source, Workload, mix_sizes},
    trace::Request,
};

const REQUESTS: u64 = 200_000;

/// From one directory to more than the center holds.
const SMALL_FILES: [u64; 7] = [250, 1000, 2500, 10_000, 25_000, 50_000, 100_000];

/// That of DiskSim's Atlas 10K, which takes 0.099 ms for a sector.
const SLOW_BUS_MB_PER_S: &str = "5.17";

/// The side of a subregion in Fig. 9, whose grid §5.3 uses. The filesystem's grid covers the whole travel instead.
const SUBREGION_BITS: i64 = 400;

/// Small blocks start in the middle subregion, and large ones in the ten subregions on either side.
fn bipartite(seed: u64) -> Result<Workload> {
    let g = Geometry::new(&g2())?;
    let mut random = Pcg64Mcg::seed_from_u64(seed);
    let per_block = SMALL_BYTES / g.sector_bytes;
    let mut request = |bytes: u64| {
        let is_small = bytes == SMALL_BYTES;
        let x = match is_small {
            true => random.random_range(-SUBREGION_BITS / 2..SUBREGION_BITS / 2),
            false => {
                random.random_range(SUBREGION_BITS / 2..5 * SUBREGION_BITS / 2)
                    * if random.random() { 1 } else { -1 }
            }
        };
        let cylinder = g.cylinder((x - g.x_of(0)) as u64);
        loop {
            let lbn = Lbn(
                (cylinder.start.0 + random.random_range(0..cylinder.sectors)) / per_block
                    * per_block,
            );
            let y = g.y_of(g.place(lbn).row) + g.pitch_bits as i64 / 2;
            if !is_small || y.abs() <= SUBREGION_BITS / 2 {
                return Request::new(0.0, Op::Read, lbn.0 * g.sector_bytes, bytes);
            }
        }
    };
    Ok(Workload::new(Source::Listed(
        mix_sizes(seed)
            .take(REQUESTS as usize)
            .map(&mut request)
            .collect(),
    )))
}

fn means_ms(
    machine: &Machine,
    workloads: impl IntoIterator<Item = Workload>,
    seed: u64,
) -> Result<Vec<f64>> {
    let simulation = |workload: Workload| {
        Simulation::new(workload.requests(REQUESTS))
            .machine(machine.clone())
            .queue_depth(1)
            .seed(seed)
    };
    Ok(run_all(workloads.into_iter().map(simulation))?
        .iter()
        .map(mean_ms)
        .collect())
}

/// Of the simple layout, organ pipe, columnar and bipartite.
fn four_layouts_ms(device: Parameters, seed: u64) -> Result<Vec<f64>> {
    let others =
        [MixLayout::Simple, MixLayout::OrganPipe, MixLayout::Columnar].map(Workload::layout_mix);
    means_ms(
        &Machine::Sled(device),
        others.into_iter().chain([bipartite(seed)?]),
        seed,
    )
}

fn on_the_disk(section: &mut Section, seed: u64) -> Result<()> {
    let saved = |disk: Disk| {
        let layouts = [MixLayout::Simple, MixLayout::OrganPipe].map(Workload::layout_mix);
        means_ms(&Machine::Disk(disk), layouts, seed).map(|ms| saving(ms[1], ms[0]))
    };
    let slow = DiskParameters::default()
        .set("cache", "false")?
        .set("bus_mb_per_s", SLOW_BUS_MB_PER_S)?;
    section.compare(
        "Fig. 11: what organ pipe saves on the disk, %",
        Claim::simulated("13").or_above(0.0),
        ours(1, saved(uncached_disk()?)?)
            .with(
                &format!("DiskSim's bus of {SLOW_BUS_MB_PER_S} MB/s"),
                saved(Disk::new(slow))?,
            )
            .beside_percent(DISKSIM, "13.3"),
    );
    Ok(())
}

/// The filesystem's own two layouts, with their small files packed from the center outward.
fn against_small_data(simple_ms: f64, seed: u64) -> Result<Plot> {
    let plot = Plot::new(
        "Fig. 11: layouts against the small data",
        Axis::log("small files of 4 KiB"),
        Axis::linear("saving over the simple layout, %"),
    );
    [MixLayout::Columnar, MixLayout::Bipartite]
        .into_iter()
        .try_fold(plot, |plot, layout| {
            let workloads = SMALL_FILES
                .map(|files| Workload::layout_mix(layout).small_data(files * SMALL_BYTES));
            let savings = means_ms(&Machine::Sled(g2()), workloads, seed)?
                .into_iter()
                .map(|ms| saving(ms, simple_ms));
            Ok(plot.with(
                Mark::Line,
                layout,
                SMALL_FILES
                    .map(|files| files as f64)
                    .into_iter()
                    .zip(savings),
            ))
        })
}

pub(super) fn compare(section: &mut Section, seed: u64) -> Result<()> {
    let settled = four_layouts_ms(g2(), seed)?;
    let unsettled = four_layouts_ms(g2_settling(0.0), seed)?;
    let [simple, organ_pipe, columnar, bipartite] = [0, 1, 2, 3].map(|nth| settled[nth]);
    for (name, ms, disksim) in [
        ("organ pipe", organ_pipe, "11.6"),
        ("columnar", columnar, "12.4"),
        ("bipartite", bipartite, "13.1"),
    ] {
        section.compare(
            format!("Fig. 11: what {name} saves over the simple layout, %"),
            Claim::between("13", "20").or_above(0.0),
            ours(1, saving(ms, simple)).beside_percent(DISKSIM, disksim),
        );
    }
    for (name, ms, disksim) in [
        ("columnar", columnar, "0.9"),
        ("bipartite", bipartite, "1.7"),
    ] {
        section.compare(
            format!("Fig. 11: what {name} saves over organ pipe, %"),
            Claim::between("10", "15").or_above(0.0),
            ours(1, saving(ms, organ_pipe))
                .beside_percent(DISKSIM, disksim)
                .remark("The paper's own range of 13 to 20 leaves room for at most 8."),
        );
    }
    section.compare(
        "Fig. 11, no settling: what bipartite saves over the better of the other two, %",
        Claim::simulated("20").or_above(0.0),
        ours(1, saving(unsettled[3], unsettled[1].min(unsettled[2])))
            .remark("Only here does the paper call it the best."),
    );
    on_the_disk(section, seed)?;
    let names = Axis::names("layout", ["simple", "organ-pipe", "columnar", "bipartite"]);
    let plot = Plot::new(
        "Fig. 11: layouts",
        names,
        Axis::linear("mean service time, ms"),
    );
    section.plots.push(
        plot.with(Mark::Bars, "the default sled", by_name(settled))
            .with(Mark::Bars, "no settling", by_name(unsettled)),
    );
    section.plots.push(against_small_data(simple, seed)?);
    Ok(())
}
