//! Griffin's schedulers, subregions, layouts, and read-modify-write.

use rand::{RngExt, SeedableRng};
use rand_pcg::Pcg64Mcg;

use super::{Section, listed, mean_ms, run_all};
use crate::{
    error::Result,
    model::{Disk, Lbn, Op, Parameters, Sled, Span},
    plot::{Axis, Mark, Plot},
    sim::{Machine, MixLayout, Run, Simulation, Workload},
    timing::Scheduler,
};

const SCHEDULERS: [Scheduler; 4] = [
    Scheduler::Fcfs,
    Scheduler::Clook,
    Scheduler::Sstf,
    Scheduler::Sptf,
];
const SAMPLES: u32 = 20_000;

fn g2(settle_constants: f64) -> Parameters {
    Parameters {
        settle_constants,
        ..Parameters::default()
    }
}

pub(super) fn run(seed: u64) -> Result<Section> {
    let mut section = Section::new(
        "Griffin",
        "Griffin, Schlosser, Ganger and Nagle: Operating System Management of MEMS-based Storage Devices",
    );
    section.compare(
        "Streaming along a track, MB/s",
        "79.6",
        listed(1, [Sled::new(&g2(1.0))?.streaming_mb_per_s()]),
        "",
    );
    schedulers(&mut section, seed)?;
    subregions(&mut section, seed)?;
    long_requests(&mut section, seed)?;
    layouts(&mut section, seed)?;
    read_modify_write(&mut section)?;
    Ok(section)
}

/// For each scheduler, its runs at ten rates.
fn load_curves(machine: Machine, step: f64, seed: u64) -> Result<Vec<Vec<Run>>> {
    let simulation = |scheduler, nth: u32| {
        Simulation::new(
            Workload::random()
                .rate(step * f64::from(nth))
                .requests(50_000),
        )
        .machine(machine.clone())
        .scheduler(scheduler)
        .seed(seed)
    };
    SCHEDULERS
        .iter()
        .map(|&scheduler| run_all((1..=10).map(|nth| simulation(scheduler, nth))))
        .collect()
}

fn schedulers(section: &mut Section, seed: u64) -> Result<()> {
    let bare_disk = Machine::Disk(Disk::default().set("cache", "false")?);
    let cases = [
        (
            "Fig. 5, the disk",
            bare_disk,
            20.0,
            "SPTF is best, C-LOOK fairest",
            true,
        ),
        (
            "Fig. 6, the sled",
            Machine::Sled(g2(1.0)),
            200.0,
            "SPTF is best, C-LOOK fairest",
            true,
        ),
        (
            "Fig. 8, no settling",
            Machine::Sled(g2(0.0)),
            250.0,
            "SPTF is far ahead of SSTF",
            false,
        ),
        (
            "Fig. 8, two settling constants",
            Machine::Sled(g2(2.0)),
            150.0,
            "SSTF is very close to SPTF",
            false,
        ),
    ];
    for (figure, machine, step, paper, shows_fairness) in cases {
        let curves = load_curves(machine, step, seed)?;
        let draw = |what: &str, y: Axis, value: fn(&Run) -> f64| {
            let plot = Plot::new(
                format!("{figure}: {what}"),
                Axis::linear("requests a second (saturated runs left out)"),
                y,
            );
            SCHEDULERS
                .iter()
                .zip(&curves)
                .fold(plot, |plot, (scheduler, runs)| {
                    plot.with(
                        Mark::Line,
                        scheduler,
                        runs.iter()
                            .filter(|run| !run.saturated)
                            .map(|run| (run.rate_per_s.unwrap_or(0.0), value(run))),
                    )
                })
        };
        section
            .plots
            .push(draw("response", Axis::log("mean response, ms"), mean_ms));
        section.plots.extend(shows_fairness.then(|| {
            draw(
                "starvation",
                Axis::linear("variance over squared mean"),
                |run| run.response_ms.cv2,
            )
        }));
        let busy = || curves[1..].iter().map(|runs| &runs[7]);
        let ours = format!(
            "{} ms; cv2 {}",
            listed(2, busy().map(mean_ms)),
            listed(2, busy().map(|run| run.response_ms.cv2))
        );
        section.compare(
            format!(
                "{figure}: C-LOOK, SSTF and SPTF at {} requests a second",
                8.0 * step
            ),
            paper,
            ours,
            "",
        );
    }
    Ok(())
}

/// The mean service time of 4 KiB requests that lie in one row, within 200 bits of a point.
fn within_subregion(device: &Parameters, (x, y): (i64, i64), seed: u64) -> Result<f64> {
    let (mut sled, mut random) = (Sled::new(device)?, Pcg64Mcg::seed_from_u64(seed));
    let g = *sled.geometry();
    let is_inside = |lbn: &Lbn| {
        lbn.0 % g.sectors_per_row + 8 <= g.sectors_per_row
            && (g.x_of(g.place(*lbn).cylinder) - x).abs() <= 200
            && (g.y_of(g.place(*lbn).row) + g.pitch_bits as i64 / 2 - y).abs() <= 200
    };
    let starts = std::iter::repeat_with(|| Lbn(random.random_range(0..g.sectors() / 8) * 8))
        .filter(is_inside)
        .take(SAMPLES as usize);
    Ok(starts
        .map(|lbn| sled.serve(0.0, Span::new(lbn, 8), || false).service_ms)
        .sum::<f64>()
        / f64::from(SAMPLES))
}

fn subregions(section: &mut Section, seed: u64) -> Result<()> {
    let offsets = [-800, -400, 0, 400, 800];
    let mut plot = Plot::new(
        "Fig. 9: service time within a subregion",
        Axis::names("X of the subregion, bits", offsets),
        Axis::tight("mean service time, ms"),
    );
    for (settle, name, paper) in [
        (1.0, "", "0.468, 0.521"),
        (0.0, ", no settling", "0.279, 0.339"),
    ] {
        let along = |y| {
            offsets
                .iter()
                .map(|&x| within_subregion(&g2(settle), (x, y), seed))
                .collect::<Result<Vec<f64>>>()
        };
        let (middle, edge) = (along(0)?, along(800)?);
        let why = "The same shape, but flatter. Each request lies within one row here. The paper does not say where its requests lie.";
        section.compare(
            format!("Fig. 9: the center and a corner{name}, ms"),
            paper,
            listed(3, [middle[2], edge[4]]),
            why,
        );
        for (y, times) in [(0, middle), (800, edge)] {
            plot = plot.with(
                Mark::Line,
                format!("Y = {y}{name}"),
                (0..).map(f64::from).zip(times),
            );
        }
    }
    section.plots.push(plot);
    Ok(())
}

/// As in the paper, each seek starts at the center.
fn long_requests(section: &mut Section, seed: u64) -> Result<()> {
    let (centered, mut random) = (Sled::new(&g2(1.0))?, Pcg64Mcg::seed_from_u64(seed));
    let g = *centered.geometry();
    let mut after_seek = |cylinders: u64| {
        let start = g.cylinder(g.cylinders / 2 + cylinders).start
            + random.random_range(0..g.sectors_per_cylinder());
        centered
            .clone()
            .serve(0.0, Span::new(start, 512), || false)
            .service_ms
            / f64::from(SAMPLES)
    };
    let points: Vec<(f64, f64)> = (0..=1200)
        .step_by(100)
        .map(|cylinders| {
            (
                cylinders as f64,
                (0..SAMPLES).map(|_| after_seek(cylinders)).sum(),
            )
        })
        .collect();
    section.compare(
        "Fig. 10: what a seek of 1000 cylinders adds to 256 KiB, %",
        "10 to 12",
        listed(1, [100.0 * (points[10].1 / points[0].1 - 1.0)]), "A request that needs no seek in X still needs one in Y, which hides part of the seek in X.",
    );
    section.plots.push(
        Plot::new(
            "Fig. 10: a request of 256 KiB",
            Axis::linear("seek in X from the center, cylinders"),
            Axis::linear("mean service time, ms"),
        )
        .with(Mark::Line, "", points),
    );
    Ok(())
}

fn layouts(section: &mut Section, seed: u64) -> Result<()> {
    let layouts = [
        MixLayout::Simple,
        MixLayout::OrganPipe,
        MixLayout::Columnar,
        MixLayout::Bipartite,
    ];
    let mut plot = Plot::new(
        "Fig. 11: layouts",
        Axis::names("layout", layouts),
        Axis::linear("mean service time, ms"),
    );
    for (settle, name, paper, why) in [
        (
            1.0,
            "the default sled",
            "13 to 20 each",
            "Small blocks lie anywhere in their zone here, also across two rows. The filesystem packs them, and saves more.",
        ),
        (0.0, "no settling", "bipartite is best", ""),
    ] {
        let runs = run_all(layouts.map(|layout| {
            Simulation::new(Workload::layout_mix(layout).requests(300_000))
                .device(g2(settle))
                .seed(seed)
        }))?;
        let savings = runs[1..]
            .iter()
            .map(|run| 100.0 * (1.0 - mean_ms(run) / mean_ms(&runs[0])));
        section.compare(
            format!("Fig. 11, {name}: what organ pipe, columnar and bipartite save, %"),
            paper,
            listed(1, savings),
            why,
        );
        plot = plot.with(
            Mark::Bars,
            name,
            (0..).map(f64::from).zip(runs.iter().map(mean_ms)),
        );
    }
    section.plots.push(plot);
    Ok(())
}

/// From the first sector of the read to the last of the write.
fn read_modify_write(section: &mut Section) -> Result<()> {
    let (mut on_sled, mut on_disk) = (Vec::new(), Vec::new());
    for sectors in [8, 334] {
        let (mut sled, mut disk) = (Sled::new(&g2(1.0))?, Disk::default().set("cache", "false")?);
        let g = *sled.geometry();
        let span = Span::new(
            g.lbn(
                g.cylinders / 2,
                (g.rows_per_track - u64::div_ceil(sectors, g.sectors_per_row)) / 2,
                0,
            ),
            sectors,
        );
        let [read, write] = [(); 2].map(|()| sled.serve(0.0, span, || false));
        on_sled.push(read.service_ms - read.seek_ms + write.service_ms);
        on_disk.push([Op::Read, Op::Write].into_iter().fold(0.0, |now_ms, op| {
            now_ms
                + disk
                    .serve(now_ms, op, Span::new(Lbn(0), sectors))
                    .service_ms
        }));
    }
    section.compare(
        "Table 2: read-modify-write of 8 and 334 sectors on the sled, ms",
        "0.33, 4.45",
        listed(2, on_sled),
        "",
    );
    let why = "The paper waits a whole turn after the read. The first sector is back a turn after the read began.";
    section.compare(
        "Table 2: the same on the disk, ms",
        "6.26, 12.00",
        listed(2, on_disk),
        why,
    );
    Ok(())
}
