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
            let rate = step_per_s * f64::from(nth);
            let workload = stand_in.map_or(Workload::random().rate(rate), |stand_in| {
                Workload::new(Source::StandIn(stand_in)).speedup(rate / stand_in.rate_per_s())
            });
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

    fn busy(&self, wanted: &[Scheduler], value: fn(&Run) -> f64) -> Vec<f64> {
        let of = |wanted: &Scheduler| self.runs.iter().find(|curve| curve.0 == *wanted);
        wanted
            .iter()
            .filter_map(of)
            .map(|curve| value(&curve.1[BUSY - 1]))
            .collect()
    }

    fn at_busy_rate(&self) -> String {
        format!("at {} requests a second", BUSY as f64 * self.step_per_s)
    }

    fn sptf_saving(&self) -> f64 {
        let means = self.busy(&[Sptf, Sstf], mean_ms);
        saving(means[0], means[1])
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

fn compare_means(section: &mut Section, figure: &str, curves: &LoadCurves) {
    section.compare(
        format!(
            "{figure}: C-LOOK, SSTF and SPTF {}, ms",
            curves.at_busy_rate()
        ),
        Claim::that("each is faster than the one before", |ms| {
            ms.is_sorted_by(|a, b| a > b)
        }),
        ours(2, curves.busy(&GRIFFINS[1..], mean_ms)),
    );
    section.plots.push(curves.response_plot(figure));
}

pub(super) fn compare_griffins(section: &mut Section, seed: u64) -> Result<()> {
    let disk = Machine::Disk(uncached_disk()?);
    let sled = Machine::Sled(g2());
    for (figure, machine, step) in [
        ("Fig. 5, the disk", &disk, 20.0),
        ("Fig. 6, the sled", &sled, 200.0),
    ] {
        let curves = LoadCurves::new(machine, None, step, &GRIFFINS, seed)?;
        compare_means(section, figure, &curves);
        section.compare(
            format!("{figure}: their cv2"),
            Claim::that("C-LOOK's is lowest", |cv2| cv2[0] < cv2[1].min(cv2[2])),
            ours(2, curves.busy(&GRIFFINS[1..], cv2)),
        );
        section.plots.push(curves.starvation_plot(figure));
    }
    let cello = LoadCurves::new(&sled, Some(StandIn::BurstyWrites), 200.0, &GRIFFINS, seed)?;
    let database = LoadCurves::new(&sled, Some(StandIn::WorkingSet), 200.0, &GRIFFINS, seed)?;
    compare_means(section, "Fig. 7, a stand-in for cello", &cello);
    section
        .plots
        .push(database.response_plot("Fig. 7, a stand-in for TPC-C"));
    section.compare(
        "Fig. 7: what SPTF saves over SSTF at that rate on the stand-ins for cello and TPC-C, %",
        Claim::that("much more on TPC-C (taken as twice)", |saved| {
            saved[1] > 2.0 * saved[0].max(0.0)
        })
        .or_trend(|saved| saved[1] > saved[0]),
        ours(1, [cello.sptf_saving(), database.sptf_saving()])
            .remark("The stand-in for cello has no reads."),
    );
    for (figure, settle_constants, step, claim) in [
        (
            "Fig. 8, no settling",
            0.0,
            250.0,
            Claim::that("a large margin (taken as 50)", |saved| saved[0] > 50.0).or_above(0.0),
        ),
        (
            "Fig. 8, two settling constants",
            2.0,
            150.0,
            Claim::that("very close (taken as 5)", |saved| saved[0].abs() < 5.0),
        ),
    ] {
        let curves = LoadCurves::new(
            &Machine::Sled(g2_settling(settle_constants)),
            None,
            step,
            &GRIFFINS,
            seed,
        )?;
        let result = format!(
            "{figure}: what SPTF saves over SSTF {}, %",
            curves.at_busy_rate()
        );
        section.compare(result, claim, ours(1, [curves.sptf_saving()]));
        section.plots.push(curves.response_plot(figure));
    }
    Ok(())
}

pub(super) fn zone_based(seed: u64) -> Result<Section> {
    let mut section = Section::new(
        "Hong, ZSPTF",
        "Hong, Brandt, Long, Miller, Glocer and Peterson: Zone-Based Shortest Positioning Time First Scheduling for MEMS-Based Storage Devices",
    );
    let all = [Fcfs, Clook, Sstf, Sptf, Zsptf];
    let curves = LoadCurves::new(&Machine::Sled(g2()), None, 200.0, &all, seed)?;
    section.compare(
        format!(
            "FCFS, C-LOOK, SSTF, SPTF and ZSPTF {}, ms",
            curves.at_busy_rate()
        ),
        Claim::that("ZSPTF is comparable to SPTF (taken as 10%)", |ms| {
            ms[4] < 1.1 * ms[3]
        })
        .or_trend(|ms| ms[4] < ms[1]),
        ours(2, curves.busy(&all, mean_ms)).remark(
            "FCFS is saturated at this rate. Our zones are the five columns of subregions.",
        ),
    );
    let [sptf, zsptf] = [3, 4].map(|nth| &curves.runs[nth].1);
    let steady = sptf
        .iter()
        .zip(zsptf)
        .filter(|runs| !runs.0.saturated && !runs.1.saturated);
    let added = steady.map(|(sptf, zsptf)| -saving(mean_ms(zsptf), mean_ms(sptf)));
    section.compare(
        "The most that ZSPTF adds to SPTF's mean, at the rates that both keep up with, %",
        Claim::that("comparable (taken as 10)", |added| added[0] < 10.0),
        ours(1, added.reduce(f64::max)),
    );
    section.compare(
        format!("The cv2 of the five {}", curves.at_busy_rate()),
        Claim::that(
            "ZSPTF is comparable to C-SCAN (taken as 10% of C-LOOK)",
            |cv2| cv2[4] < 1.1 * cv2[1],
        )
        .or_trend(|cv2| cv2[4] < cv2[3]),
        ours(2, curves.busy(&all, cv2)),
    );
    section.plots.extend([
        curves.response_plot("Five schedulers"),
        curves.starvation_plot("Five schedulers"),
    ]);
    Ok(section)
}
