//! Griffin's comparisons of schedulers, and the same with zone-based SPTF.

use super::{
    claim::Claim,
    runs::{g2, g2_settling, mean_ms, run_all, saving, uncached_disk},
    section::{Section, ours},
};
use crate::{
    error::Result,
    plot::{Axis, Mark, Plot},
    sim::{Machine, Run, Simulation, Source, StandIn, Workload},
    timing::Scheduler::{self, *},
};

const GRIFFINS: [Scheduler; 4] = [Fcfs, Clook, Sstf, Sptf];

/// Of ten rates, the tables have this one.
const BUSY: usize = 8;

/// Each scheduler's runs at ten rates.
struct LoadCurves {
    step_per_s: f64,
    runs: Vec<(Scheduler, Vec<Run>)>,
}

impl LoadCurves {
    /// A stand-in is sped up to each rate, as Griffin speeds up traces.
    fn new(
        machine: &Machine,
        stand_in: Option<StandIn>,
        step_per_s: f64,
        schedulers: &[Scheduler],
        seed: u64,
    ) -> Result<Self> {
        let simulation = |scheduler, nth: u32| {
            let workload = Workload::new(stand_in.map_or(Source::Random, Source::StandIn))
                .rate(step_per_s * f64::from(nth));
            Simulation::new(workload.requests(50_000))
                .machine(machine.clone())
                .scheduler(scheduler)
                .seed(seed)
        };
        let curve = |&scheduler: &Scheduler| {
            Ok((
                scheduler,
                run_all((1..=10).map(|nth| simulation(scheduler, nth)))?,
            ))
        };
        Ok(Self {
            step_per_s,
            runs: schedulers.iter().map(curve).collect::<Result<_>>()?,
        })
    }

    fn of(&self, scheduler: Scheduler) -> impl Iterator<Item = &Run> {
        let own = self.runs.iter().filter(move |curve| curve.0 == scheduler);
        own.flat_map(|curve| &curve.1)
    }

    fn busy(&self, scheduler: Scheduler, value: fn(&Run) -> f64) -> f64 {
        self.of(scheduler).nth(BUSY - 1).map_or(f64::NAN, value)
    }

    fn busy_saving(&self, with: Scheduler, without: Scheduler) -> f64 {
        saving(self.busy(with, mean_ms), self.busy(without, mean_ms))
    }

    fn at_busy_rate(&self) -> String {
        format!("at {} requests a second", BUSY as f64 * self.step_per_s)
    }

    /// At each rate that both keep up with.
    fn savings(&self, with: Scheduler, without: Scheduler) -> impl Iterator<Item = (f64, f64)> {
        let pairs = (1..).zip(self.of(with).zip(self.of(without)));
        let steady = pairs.filter(|(_, (a, b))| !a.saturated && !b.saturated);
        steady.map(|(nth, (a, b))| {
            (
                self.step_per_s * f64::from(nth),
                saving(mean_ms(a), mean_ms(b)),
            )
        })
    }

    fn largest_saving(&self, with: Scheduler, without: Scheduler) -> f64 {
        self.savings(with, without)
            .map(|it| it.1)
            .fold(f64::NAN, f64::max)
    }

    fn plot(&self, title: String, y: Axis, value: fn(&Run) -> f64) -> Plot {
        let plot = Plot::new(
            title,
            Axis::linear("requests a second (saturated runs left out)"),
            y,
        );
        self.runs.iter().fold(plot, |plot, (scheduler, runs)| {
            let steady = (1..).zip(runs).filter(|run| !run.1.saturated);
            plot.with(
                Mark::Line,
                scheduler,
                steady.map(|(nth, run)| (self.step_per_s * f64::from(nth), value(run))),
            )
        })
    }

    fn response_plot(&self, figure: &str) -> Plot {
        self.plot(
            format!("{figure}: response"),
            Axis::log("mean response, ms"),
            mean_ms,
        )
    }

    fn starvation_plot(&self, figure: &str) -> Plot {
        self.plot(
            format!("{figure}: starvation"),
            Axis::linear("variance over squared mean"),
            cv2,
        )
    }
}

fn cv2(run: &Run) -> f64 {
    run.response_ms.cv2
}

/// Returns the sled's curves.
fn compare_devices(section: &mut Section, seed: u64) -> Result<LoadCurves> {
    let mut compare = |figure: &str, machine: Machine, step: f64| -> Result<LoadCurves> {
        let curves = LoadCurves::new(&machine, None, step, &GRIFFINS, seed)?;
        let case = format!("{figure} {}", curves.at_busy_rate());
        for (names, with, without) in [
            ("SSTF saves over C-LOOK", Sstf, Clook),
            ("SPTF saves over SSTF", Sptf, Sstf),
        ] {
            let saved = curves.busy_saving(with, without);
            section.compare(
                format!("{case}: what {names}, %"),
                Claim::above(0.0),
                ours(1, saved),
            );
        }
        let ratio = curves.busy(Clook, cv2) / curves.busy(Sstf, cv2).min(curves.busy(Sptf, cv2));
        let result = format!("{case}: C-LOOK's cv2 over the lower of the other two");
        section.compare(result, Claim::below(1.0), ours(2, ratio));
        section
            .plots
            .extend([curves.response_plot(figure), curves.starvation_plot(figure)]);
        Ok(curves)
    };
    compare("Fig. 5, the disk", Machine::Disk(uncached_disk()?), 20.0)?;
    compare("Fig. 6, the sled", Machine::Sled(g2()), 200.0)
}

pub(super) fn compare_griffins(section: &mut Section, seed: u64) -> Result<()> {
    let random = compare_devices(section, seed)?;
    let mut plot = Plot::new(
        "Figs. 6 to 8: what SPTF saves over SSTF",
        Axis::linear("requests a second (saturated runs left out)"),
        Axis::linear("saving, %"),
    )
    .with(Mark::Line, "Fig. 6, the sled", random.savings(Sptf, Sstf));
    let database = LoadCurves::new(
        &Machine::Sled(g2()),
        Some(StandIn::WorkingSet),
        200.0,
        &GRIFFINS,
        seed,
    )?;
    let figure = "Fig. 7, TPC-C (stand-in)";
    let [saved, at_random] = [&database, &random].map(|it| it.busy_saving(Sptf, Sstf));
    section.compare(
        format!(
            "{figure} {}: what SPTF saves over SSTF, over what it saves at random",
            database.at_busy_rate()
        ),
        Claim::that("much more (taken as twice)", |ratio| ratio > 2.0).or_above(1.0),
        ours(1, saved / at_random),
    );
    section.plots.push(database.response_plot(figure));
    plot = plot.with(Mark::Line, figure, database.savings(Sptf, Sstf));
    for (figure, settle_constants, step, claim) in [
        (
            "Fig. 8, no settling",
            0.0,
            250.0,
            Claim::that("a large margin (taken as 50)", |saved| saved > 50.0).or_above(0.0),
        ),
        (
            "Fig. 8, two settling constants",
            2.0,
            150.0,
            Claim::that("very close (taken as 5)", |saved| saved.abs() < 5.0),
        ),
    ] {
        let sled = Machine::Sled(g2_settling(settle_constants));
        let curves = LoadCurves::new(&sled, None, step, &GRIFFINS, seed)?;
        let result = format!(
            "{figure}: the most that SPTF saves over SSTF at any rate that both keep up with, %"
        );
        section.compare(result, claim, ours(1, curves.largest_saving(Sptf, Sstf)));
        section.plots.push(curves.response_plot(figure));
        plot = plot.with(Mark::Line, figure, curves.savings(Sptf, Sstf));
    }
    section.plots.push(plot);
    Ok(())
}

pub(super) fn zone_based(seed: u64) -> Result<Section> {
    let mut section = Section::new(
        "Hong, ZSPTF",
        "Hong, Brandt, Long, Miller, Glocer and Peterson: Zone-Based Shortest Positioning Time First Scheduling for MEMS-Based Storage Devices",
    );
    let all = [Fcfs, Clook, Sstf, Sptf, Zsptf];
    let curves = LoadCurves::new(&Machine::Sled(g2()), None, 200.0, &all, seed)?;
    let comparable = || Claim::that("comparable (taken as 10)", |added| added < 10.0);
    let added = curves.savings(Zsptf, Sptf).map(|it| -it.1);
    section.compare(
        "The most that ZSPTF adds to SPTF's mean, at the rates that both keep up with, %",
        comparable(),
        ours(1, added.fold(f64::NAN, f64::max)),
    );
    section.compare(
        format!(
            "What ZSPTF adds to C-LOOK's cv2 {}, %",
            curves.at_busy_rate()
        ),
        comparable(),
        ours(1, -saving(curves.busy(Zsptf, cv2), curves.busy(Clook, cv2)))
            .remark("The paper compares with C-SCAN."),
    );
    section.plots.extend([
        curves.response_plot("Five schedulers"),
        curves.starvation_plot("Five schedulers"),
    ]);
    Ok(section)
}
