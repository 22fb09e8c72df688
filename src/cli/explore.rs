//! `memsfs explore`.

use std::path::{Path, PathBuf};

use clap::Args;
use serde::Serialize;

use super::{
    device::Settings,
    output::{Bar, Output, row, table},
    refuse_to_overwrite, save,
    workload_flags::Load,
};
use crate::{
    error::{Error, Result},
    model::Parameters,
    sim::{Design, explore},
    text::printable,
    trace::TraceSummary,
    units::show_size,
    view::plot::{self, Axis, Mark, Plot},
};

const GOALS: [&str; 3] = ["speed", "energy", "capacity"];

/// Run a load on all 175 designs of the ibm device: active tips, sector parallelism and sector size
#[derive(Args)]
#[command(
    after_help = "Example:\n  memsfs explore --workload random --set power_gating=true --plot designs.svg"
)]
pub(crate) struct Arguments {
    #[command(flatten)]
    settings: Settings,
    /// Draw the three trade-offs into an SVG file
    #[arg(long, value_name = "FILE")]
    plot: Option<PathBuf>,
    #[command(flatten)]
    output: Output,
    #[command(flatten)]
    load: Load,
}

#[derive(Serialize)]
struct Report<'a> {
    seed: Option<u64>,
    trace: &'a Option<TraceSummary>,
    designs: Vec<Design>,
}

impl Arguments {
    pub fn run(self) -> Result<()> {
        let base = self.settings.applied_to(Path::new("ibm"))?;
        let varied = |device: &Parameters| {
            (
                device.active_tips,
                device.sector_parallelism,
                device.sector_bytes,
            )
        };
        if varied(&base) != varied(&Parameters::preset("ibm")?) {
            return Err(Error::invalid(
                "explore varies active_tips, sector_parallelism and sector_bytes itself; leave them out of --set",
            ));
        }
        // The most modest design shows whether the other parameters make a device.
        Parameters {
            active_tips: 64,
            sector_parallelism: 1,
            sector_bytes: 512,
            ..base.clone()
        }
        .capacity_bytes()?;
        refuse_to_overwrite(self.load.trace.as_deref(), &self.plot)?;
        let load = self.load.sweep(512, None)?;
        let [simulation] = &load.simulations[..] else {
            return Err(Error::invalid(
                "explore runs one load on each design; give one scheduler, one rate and one --layout",
            ));
        };
        let designs =
            Bar::while_doing("exploring", |progress| explore(simulation, &base, progress))?;
        if let Some(path) = &self.plot {
            save(path, &plot::svg(&plots(&designs))?)?;
        }
        self.output.show(
            &Report {
                seed: load.seed,
                trace: &load.trace,
                designs,
            },
            |report| load.heading() + &self.describe(&report.designs),
        )
    }

    fn describe(&self, designs: &[Design]) -> String {
        let cells = |label: &str, d: &Design| {
            let [response_ms, energy_mj, capacity] = d.costs().unwrap_or_default();
            row![
                label,
                d.active_tips,
                d.sector_parallelism,
                d.sector_bytes,
                format!("{response_ms:.3}"),
                format!("{energy_mj:.1}"),
                show_size(-capacity as u64),
                if d.saturated == Some(true) {
                    "saturated"
                } else {
                    ""
                }
            ]
        };
        let mut front: Vec<&Design> = designs
            .iter()
            .filter(|design| design.pareto == Some(true))
            .collect();
        front.sort_by(|a, b| {
            a.response_ms
                .unwrap_or(0.0)
                .total_cmp(&b.response_ms.unwrap_or(0.0))
        });
        let best_of = |only_formatted: bool| {
            (0..GOALS.len())
                .filter_map(move |goal| Some((GOALS[goal], best(designs, goal, only_formatted)?)))
        };
        let mut rows = vec![row![
            "",
            "active tips",
            "parallelism",
            "sector bytes",
            "response, ms",
            "energy, mJ",
            "capacity"
        ]];
        rows.extend(
            best_of(false).map(|(goal, design)| cells(&format!("best for {goal}"), design)),
        );
        rows.extend(front.iter().map(|design| cells("Pareto-optimal", design)));
        let extra: String = self
            .settings
            .each()
            .flatten()
            .map(|(key, value)| printable(format!(" --set {key}={value}").as_bytes()))
            .collect();
        let command = |(goal, d): (&str, &Design)| {
            format!(
                "mkfs-memsfs {goal}.img --device ibm{extra} --set active_tips={} --set sector_parallelism={} --set sector_bytes={}\n",
                d.active_tips, d.sector_parallelism, d.sector_bytes
            )
        };
        format!(
            "{} of {} designs are feasible, and {} Pareto-optimal\n\n{}\nThe best of those that can be formatted:\n{}",
            designs.iter().filter(|design| design.feasible).count(),
            designs.len(),
            front.len(),
            table("<>>>>>><", rows),
            best_of(true).map(command).collect::<String>()
        )
    }
}

/// The other two goals break a tie.
pub(crate) fn best(designs: &[Design], goal: usize, only_formatted: bool) -> Option<&Design> {
    let ranked = designs
        .iter()
        .filter(|design| design.can_be_formatted || !only_formatted)
        .filter_map(|design| Some((design.costs()?, design)));
    let order = |a: &[f64; 3], b: &[f64; 3]| {
        (a[goal], a)
            .partial_cmp(&(b[goal], b))
            .unwrap_or(std::cmp::Ordering::Equal)
    };
    ranked.min_by(|a, b| order(&a.0, &b.0)).map(|best| best.1)
}

pub(crate) fn plots(designs: &[Design]) -> Vec<Plot> {
    let axes = [
        Axis::log("mean response, ms"),
        Axis::log("energy, mJ"),
        Axis::tight("capacity, GB"),
    ];
    let plot = |(x, y): (usize, usize)| {
        let points = |pareto: bool| {
            let costs = designs
                .iter()
                .filter(move |design| design.pareto == Some(pareto))
                .filter_map(Design::costs);
            costs
                .map(|[response, energy, capacity]| [response, energy, -capacity / 1e9])
                .map(move |values| (values[x], values[y]))
        };
        let plot = Plot::new(
            format!("The trade-off of {} and {}", GOALS[x], GOALS[y]),
            axes[x].clone(),
            axes[y].clone(),
        );
        plot.with(Mark::Dots, "feasible", points(false)).with(
            Mark::Dots,
            "Pareto-optimal",
            points(true),
        )
    };
    [(0, 1), (0, 2), (1, 2)].map(plot).into()
}
