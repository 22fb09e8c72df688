//! The papers' experiments that need no private trace. Each paper gives a [`Section`] of data.

mod griffin;
mod hong;
mod hybrids;
mod khatib;
mod paris;

use serde::Serialize;

use crate::{
    error::Result,
    plot::Plot,
    sim::{Run, Simulation, sweep},
};

/// One of a paper's results beside ours.
#[derive(Serialize)]
pub(crate) struct Comparison {
    pub source: &'static str,
    pub result: String,
    pub paper: &'static str,
    pub ours: String,
    pub why: &'static str,
}

/// All that comes from one paper.
pub(crate) struct Section {
    pub short: &'static str,
    pub citation: &'static str,
    pub comparisons: Vec<Comparison>,
    pub plots: Vec<Plot>,
}

impl Section {
    fn new(short: &'static str, citation: &'static str) -> Self {
        Self {
            short,
            citation,
            comparisons: Vec::new(),
            plots: Vec::new(),
        }
    }

    fn compare(
        &mut self,
        result: impl Into<String>,
        paper: &'static str,
        ours: String,
        why: &'static str,
    ) {
        self.comparisons.push(Comparison {
            source: self.short,
            result: result.into(),
            paper,
            ours,
            why,
        });
    }
}

/// Numbers with as many decimals each, between commas.
fn listed(decimals: usize, values: impl IntoIterator<Item = f64>) -> String {
    values
        .into_iter()
        .map(|value| format!("{value:.decimals$}"))
        .collect::<Vec<_>>()
        .join(", ")
}

fn run_all(simulations: impl IntoIterator<Item = Simulation>) -> Result<Vec<Run>> {
    sweep(&Vec::from_iter(simulations), &|_, _| {})
}

fn mean_ms(run: &Run) -> f64 {
    run.response_ms.summary.mean
}

/// `progress` is told how many of how many papers are done.
pub(crate) fn run_experiments(seed: u64, progress: &dyn Fn(u64, u64)) -> Result<Vec<Section>> {
    let papers: [fn(u64) -> Result<Section>; 5] = [
        griffin::run,
        khatib::run,
        hong::run,
        hybrids::run,
        paris::run,
    ];
    let each = (1..)
        .zip(papers)
        .map(|(done, run)| run(seed).inspect(|_| progress(done, papers.len() as u64)));
    each.collect()
}
