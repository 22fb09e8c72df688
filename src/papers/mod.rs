//! The papers' experiments that need no private trace. Each source gives a [`Section`] of data.

mod claim;
mod disksim;
mod griffin;
mod hong;
mod hybrids;
mod khatib;
mod paris;
mod runs;
mod schedulers;
mod section;

use crate::error::Result;

pub(crate) use section::{Comparison, Section};

/// `progress` is told how many of how many sections are done.
pub(crate) fn run_experiments(seed: u64, progress: &dyn Fn(u64, u64)) -> Result<Vec<Section>> {
    let sources: [fn(u64) -> Result<Section>; 7] = [
        griffin::run,
        schedulers::zone_based,
        disksim::run,
        khatib::run,
        hong::run,
        hybrids::run,
        paris::run,
    ];
    let each = (1..)
        .zip(sources)
        .map(|(done, run)| run(seed).inspect(|_| progress(done, sources.len() as u64)));
    each.collect()
}
