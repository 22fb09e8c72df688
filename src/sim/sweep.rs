//! Running one simulation, or many at once.

use std::sync::atomic::{AtomicU64, Ordering};

use rayon::prelude::*;

use super::{
    result::Run,
    run::{MAX_OUTSTANDING, progress_units, run},
    simulation::Simulation,
};
use crate::error::{Error, Result};

impl Simulation {
    /// Runs it. The same description gives the same result.
    pub fn run(&self) -> Result<Run> {
        self.check().and_then(|()| run(self, &|_| {}))
    }

    fn check(&self) -> Result<()> {
        match self.queue_depth {
            Some(depth) if !(1..=MAX_OUTSTANDING).contains(&depth) => {
                Err(Error::invalid_option(format!(
                    "--queue-depth {depth} is out of range; choose from 1 to {}",
                    MAX_OUTSTANDING
                )))
            }
            _ => self.workload.check(),
        }
    }
}

/// Runs simulations on all cores. `progress` is told how many of how many requests are done.
pub(crate) fn sweep(
    simulations: &[Simulation],
    progress: &(dyn Fn(u64, u64) + Sync),
) -> Result<Vec<Run>> {
    simulations.iter().try_for_each(Simulation::check)?;
    let done = AtomicU64::new(0);
    let all = simulations.iter().map(progress_units).sum();
    let on_progress = |more: u64| progress(done.fetch_add(more, Ordering::Relaxed) + more, all);
    // All results first, so that which error is reported does not depend on the cores.
    let runs: Vec<Result<Run>> = simulations
        .par_iter()
        .with_max_len(1)
        .map(|simulation| run(simulation, &on_progress))
        .collect();
    runs.into_iter().collect()
}
