//! The devices that the experiments share, and running simulations on them.

use crate::{
    error::Result,
    model::{Disk, DiskParameters, Parameters},
    sim::{Run, Simulation, sweep},
};

/// It was given the same requests.
pub(super) const DISKSIM: &str = "DiskSim, the authors' own simulator,";

/// Griffin's device, with the paper's tips.
pub(super) fn g2() -> Parameters {
    Parameters::default().with_data_tips_only()
}

pub(super) fn g2_settling(settle_constants: f64) -> Parameters {
    Parameters {
        settle_constants,
        ..g2()
    }
}

/// The Atlas 10K without its cache.
pub(super) fn uncached_disk() -> Result<Disk> {
    DiskParameters::default()
        .set("cache", "false")
        .map(Disk::new)
}

pub(super) fn run_all(simulations: impl IntoIterator<Item = Simulation>) -> Result<Vec<Run>> {
    sweep(&Vec::from_iter(simulations), &|_, _| {})
}

pub(super) fn mean_ms(run: &Run) -> f64 {
    run.response_ms.summary.mean
}

/// How much less `with` is than `without`, in percent.
pub(super) fn saving(with: f64, without: f64) -> f64 {
    100.0 * (1.0 - with / without)
}
