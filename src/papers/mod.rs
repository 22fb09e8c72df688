//! The papers' experiments. Each source gives a [`Section`] of data.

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

use std::path::Path;

use crate::{error::Result, sim::Workload, text::show_path};

pub(crate) use section::{Comparison, Section, Tally};

/// The sources that memsfs is built on. The others check single parts of it.
const PAPERS: [&str; 5] = ["Griffin", "Khatib", "Hong", "Hong, hybrids", "Pâris"];

/// `traces` is a directory with real traces. `progress` is told how many of how many sections are done.
pub(crate) fn run_experiments(
    seed: u64,
    traces: Option<&Path>,
    progress: &dyn Fn(u64, u64),
) -> Result<Vec<Section>> {
    let read =
        |path: std::path::PathBuf| Workload::trace(&path).map(|trace| (show_path(&path), trace));
    let hplajw = traces
        .map(|traces| hybrids::find_hplajw(traces).and_then(read))
        .transpose()?;
    let sources: [&dyn Fn(u64) -> Result<Section>; 7] = [
        &griffin::run,
        &schedulers::zone_based,
        &disksim::run,
        &khatib::run,
        &hong::run,
        &|seed| hybrids::run(seed, hplajw.as_ref()),
        &paris::run,
    ];
    let each = (1..)
        .zip(sources)
        .map(|(done, run)| run(seed).inspect(|_| progress(done, sources.len() as u64)));
    each.collect()
}

pub(crate) fn tallies(sections: &[Section]) -> Vec<Tally> {
    let papers = sections.iter().filter(|it| PAPERS.contains(&it.short));
    papers.map(Section::tally).collect()
}
