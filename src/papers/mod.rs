//! `memsfs reproduce`: the papers' experiments that need no private trace, run now.

mod griffin;
mod hong;
mod hybrids;
mod khatib;
mod paris;

use std::path::PathBuf;

use clap::Args;
use serde::Serialize;

use crate::{
    cli::{Bar, Output, refuse_to_overwrite, row, save, table},
    error::{Error, Result},
    sim::{Run, Simulation, sweep},
    text::show_path,
    view::{self, plot::Plot},
};

/// Run the experiments of the five papers, and write their results beside ours as a web page
#[derive(Args)]
#[command(after_help = "Example:\n  memsfs reproduce --out results")]
pub(crate) struct Arguments {
    /// The directory for index.html and the CSV files
    #[arg(long, value_name = "DIR", default_value = "memsfs-results")]
    pub out: PathBuf,
    /// The seed of the synthetic workloads
    #[arg(long, value_name = "N", default_value_t = 1)]
    pub seed: u64,
    #[command(flatten)]
    pub output: Output,
}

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

impl Arguments {
    pub fn run(self) -> Result<()> {
        let files = ["index.html", "results.csv", "plots.csv"].map(|name| self.out.join(name));
        refuse_to_overwrite(None, &files)?;
        std::fs::create_dir_all(&self.out)
            .map_err(|cause| Error::cannot_create(show_path(&self.out), cause))?;
        let papers: [fn(u64) -> Result<Section>; 5] = [
            griffin::run,
            khatib::run,
            hong::run,
            hybrids::run,
            paris::run,
        ];
        let sections = Bar::while_doing("reproducing", |progress| {
            let each = (1..)
                .zip(papers)
                .map(|(done, run)| run(self.seed).inspect(|_| progress(done, papers.len() as u64)));
            each.collect::<Result<Vec<_>>>()
        })?;
        let [page, results, plots] = files;
        let comparisons = Vec::from_iter(sections.iter().flat_map(|section| &section.comparisons));
        save(&page, &view::papers::html(&sections, self.seed)?)?;
        save(&results, &view::papers::csv(&comparisons)?)?;
        save(&plots, &view::papers::csv(view::papers::points(&sections))?)?;
        self.output.show(&serde_json::json!({ "seed": self.seed, "page": show_path(&page), "results": comparisons }), |_| {
            let rows = comparisons.iter().flat_map(|one| [row![one.source, one.result], row!["", format!("  paper: {}", one.paper)], row!["", format!("  ours:  {}", one.ours)]]);
            format!("{}\nThe plots and the reasons for the differences are in {} (seed {})", table("<<", rows), show_path(&page), self.seed)
        })
    }
}
