//! Khatib's design space of the IBM device: active tips, sector parallelism and sector size.

use itertools::Itertools;
use serde::Serialize;

use super::{simulation::Simulation, sweep::sweep};
use crate::{
    error::Result,
    media::ImageLayout,
    model::{Geometry, Parameters},
    plot::{Axis, Mark, Plot},
};

/// A subsector has from 8 bits to a whole track's. Khatib's text counts the gap after it, but only without
/// the gap are 155 designs feasible, as that paper says.
pub(crate) const SUBSECTOR_BITS: std::ops::RangeInclusive<u64> = 8..=2500;

/// In the order of [`Design::costs`].
pub(crate) const GOALS: [&str; 3] = ["speed", "energy", "capacity"];

/// One design. What it achieves is None where it is not feasible.
#[derive(Debug, Clone, PartialEq, Serialize)]
pub(crate) struct Design {
    pub active_tips: u32,
    pub sector_parallelism: u32,
    pub sector_bytes: u32,
    pub feasible: bool,
    pub capacity_bytes: Option<u64>,
    pub response_ms: Option<f64>,
    pub energy_mj: Option<f64>,
    /// No other design is as good in all three, and better in one.
    pub pareto: Option<bool>,
    pub saturated: Option<bool>,
    pub can_be_formatted: bool,
    /// Of all its tips.
    pub parity_tip_share: Option<f64>,
    pub spare_tip_share: Option<f64>,
}

impl Design {
    fn label(&self) -> String {
        format!(
            "{}/{}/{}",
            self.active_tips, self.sector_parallelism, self.sector_bytes
        )
    }

    /// Response, energy and capacity, each so that less is better.
    pub fn costs(&self) -> Option<[f64; 3]> {
        Some([
            self.response_ms?,
            self.energy_mj?,
            -(self.capacity_bytes? as f64),
        ])
    }
}

/// Runs `simulation` on each of the 175 designs that `base` can be made into.
pub(crate) fn explore(
    simulation: &Simulation,
    base: &Parameters,
    progress: &(dyn Fn(u64, u64) + Sync),
) -> Result<Vec<Design>> {
    let mut designs = Vec::new();
    let mut simulations = Vec::new();
    for nth in 0..175 {
        let active_tips = 64 << (nth / 25);
        let sector_parallelism = 1 << (nth / 5 % 5);
        let sector_bytes = 512 << (nth % 5);
        let device = Parameters {
            active_tips,
            sector_parallelism,
            sector_bytes,
            ..base.clone()
        };
        let geometry = Geometry::new(&device)
            .ok()
            .filter(|g| SUBSECTOR_BITS.contains(&(g.pitch_bits - u64::from(base.gap_bits))));
        designs.push(Design {
            active_tips,
            sector_parallelism,
            sector_bytes,
            feasible: geometry.is_some(),
            capacity_bytes: geometry.map(|geometry| geometry.capacity_bytes()),
            response_ms: None,
            energy_mj: None,
            pareto: None,
            saturated: None,
            can_be_formatted: geometry.is_some() && ImageLayout::new(&device.as_stored()).is_ok(),
            parity_tip_share: geometry.map(|_| device.tip_counts().parity_share()),
            spare_tip_share: geometry.map(|_| device.tip_counts().spare_share()),
        });
        simulations.extend(geometry.map(|_| simulation.clone().device(device)));
    }
    for (design, run) in designs
        .iter_mut()
        .filter(|design| design.feasible)
        .zip(sweep(&simulations, progress)?)
    {
        design.response_ms = Some(run.response_ms.summary.mean);
        design.energy_mj = Some(run.energy_mj.total);
        design.saturated = Some(run.saturated);
    }
    let all: Vec<[f64; 3]> = designs.iter().filter_map(Design::costs).collect();
    for design in &mut designs {
        let beats = |other: &[f64; 3], own: [f64; 3]| {
            *other != own && other.iter().zip(own).all(|(other, own)| *other <= own)
        };
        design.pareto = design
            .costs()
            .map(|own| !all.iter().any(|other| beats(other, own)));
    }
    Ok(designs)
}

/// The other two goals break a tie.
pub(crate) fn best_design(
    designs: &[Design],
    goal: usize,
    only_formatted: bool,
) -> Option<&Design> {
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

/// One plot for each pair of goals.
pub(crate) fn trade_off_plots(designs: &[Design]) -> Vec<Plot> {
    let axes = [
        Axis::log("mean response, ms"),
        Axis::log("energy, mJ"),
        Axis::tight("capacity, GB"),
    ];
    // The best for each goal come first, in case there is no room for all labels.
    let best = (0..GOALS.len()).filter_map(|goal| best_design(designs, goal, false));
    let optimal = designs.iter().filter(|design| design.pareto == Some(true));
    let labeled = Vec::from_iter(best.chain(optimal).unique_by(|design| design.label()));
    let plot = |(x, y): (usize, usize)| {
        let point = |design: &Design| {
            let [response, energy, capacity] = design.costs()?;
            let values = [response, energy, -capacity / 1e9];
            Some((values[x], values[y]))
        };
        let points = |pareto: bool| {
            let designs = designs.iter().filter(move |it| it.pareto == Some(pareto));
            designs.filter_map(point)
        };
        let title = format!("The trade-off of {} and {}", GOALS[x], GOALS[y]);
        let labels = labeled
            .iter()
            .filter_map(|it| Some((point(it)?, it.label())));
        Plot {
            labels: labels.collect(),
            ..Plot::new(title, axes[x].clone(), axes[y].clone())
                .with(Mark::Dots, "feasible", points(false))
                .with(
                    Mark::Dots,
                    "Pareto-optimal: active tips/parallelism/sector bytes",
                    points(true),
                )
        }
    };
    [(0, 1), (0, 2), (1, 2)].map(plot).into()
}
