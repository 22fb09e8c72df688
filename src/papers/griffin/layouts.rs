//! Griffin's Fig. 11: what placing small and large blocks apart saves.

use rand::{RngExt, SeedableRng};
use rand_pcg::Pcg64Mcg;

use crate::{
    error::Result,
    model::{Geometry, Lbn, Op, Parameters},
    papers::{
        claim::Claim,
        runs::{g2, g2_settling, mean_ms, run_all, saving, uncached_disk},
        section::{Section, ours},
    },
    plot::{Axis, Mark, Plot, by_name},
    sim::{
        LARGE_BYTES, Machine, MixLayout, SMALL_BYTES, SMALL_SHARE, Simulation, Source, Workload,
    },
    trace::Request,
};

const REQUESTS: u64 = 300_000;

/// The side of a subregion in Fig. 9, whose grid §5.3 uses. The filesystem's grid covers the whole travel instead.
const SUBREGION_BITS: i64 = 400;

/// Small blocks start in the middle subregion, narrowed or widened to `cylinders`, and large ones in the ten
/// subregions on either side.
fn bipartite(cylinders: i64, seed: u64) -> Result<Workload> {
    let g = Geometry::new(&g2())?;
    let mut random = Pcg64Mcg::seed_from_u64(seed);
    let per_block = SMALL_BYTES / g.sector_bytes;
    let mut request = |_| {
        let is_small = random.random_bool(SMALL_SHARE);
        let x = match is_small {
            true => random.random_range(-cylinders / 2..cylinders / 2),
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
                let bytes = if is_small { SMALL_BYTES } else { LARGE_BYTES };
                return Request::new(0.0, Op::Read, lbn.0 * g.sector_bytes, bytes);
            }
        }
    };
    Ok(Workload::new(Source::Listed(
        (0..REQUESTS).map(&mut request).collect(),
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
        others.into_iter().chain([bipartite(SUBREGION_BITS, seed)?]),
        seed,
    )
}

pub(super) fn compare(section: &mut Section, seed: u64) -> Result<()> {
    let settled = four_layouts_ms(g2(), seed)?;
    let unsettled = four_layouts_ms(g2_settling(0.0), seed)?;
    let widths = [26, 50, 100, 200, 400, 500];
    let narrowed: Vec<_> = widths
        .iter()
        .map(|&cylinders| bipartite(cylinders, seed))
        .collect::<Result<_>>()?;
    let narrowed = means_ms(&Machine::Sled(g2()), narrowed, seed)?;
    let [simple, organ_pipe, columnar, bipartite] = [0, 1, 2, 3].map(|nth| settled[nth]);
    let as_narrow = "small blocks in 100 cylinders, as wide as the columnar layout";
    let as_columnar = narrowed[2];
    section.compare(
        "Fig. 11: what organ pipe and columnar save over the simple layout, %",
        Claim::between("13 to 20").or_above(0.0),
        ours(1, [organ_pipe, columnar].map(|ms| saving(ms, simple))),
    );
    let own = Workload::layout_mix(MixLayout::Bipartite);
    let own = means_ms(&Machine::Sled(g2()), [own], seed)?[0];
    section.compare(
        "Fig. 11: what `--layout bipartite` saves, whose center is a fifth of the whole travel, %",
        Claim::between("13 to 20").or_above(0.0),
        ours(1, [saving(own, simple)])
            .with("the paper's 400 by 400 bits", [saving(bipartite, simple)])
            .remark(if own > organ_pipe.max(columnar) {
                "It comes last of the three."
            } else {
                ""
            }),
    );
    section.compare(
        "Fig. 11: what bipartite saves, with small blocks in the paper's 400 by 400 bits, %",
        Claim::between("13 to 20").or_above(0.0),
        ours(1, [saving(bipartite, simple)]).with(as_narrow, [saving(as_columnar, simple)]),
    );
    section.compare(
        "Fig. 11: what columnar and that bipartite save over organ pipe, %",
        Claim::between("10 to 15").or_above(0.0),
        ours(1, [columnar, bipartite].map(|ms| saving(ms, organ_pipe)))
            .with(
                "bipartite in 100 cylinders",
                [columnar, as_columnar].map(|ms| saving(ms, organ_pipe)),
            )
            .remark("The paper's own range of 13 to 20 leaves room for at most 8."),
    );
    section.compare(
        "Fig. 11, no settling: what that bipartite saves over the better of the other two, %",
        Claim::simulated("20").or_above(0.0),
        ours(1, [saving(unsettled[3], unsettled[1].min(unsettled[2]))]),
    );
    let disk = Machine::Disk(uncached_disk()?);
    let on_disk = means_ms(
        &disk,
        [MixLayout::Simple, MixLayout::OrganPipe].map(Workload::layout_mix),
        seed,
    )?;
    section.compare(
        "Fig. 11: what organ pipe saves on the disk, %",
        Claim::simulated("13").or_above(0.0),
        ours(1, [saving(on_disk[1], on_disk[0])]),
    );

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
    let plot = Plot::new(
        "Fig. 11: bipartite against the width of its center",
        Axis::linear("cylinders that hold the small blocks"),
        Axis::linear("saving over the simple layout, %"),
    );
    let savings = widths
        .into_iter()
        .zip(narrowed)
        .map(|(cylinders, ms)| (cylinders as f64, saving(ms, simple)));
    section.plots.push(plot.with(Mark::Line, "", savings));
    Ok(())
}
