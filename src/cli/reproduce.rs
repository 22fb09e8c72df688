//! `memsfs reproduce`.

use std::path::PathBuf;

use clap::Args;
use serde::Serialize;

use super::{
    output::{Output, refuse_to_overwrite, save},
    progress::Bar,
};
use crate::{
    error::{Error, Result},
    papers::{Comparison, Tally, run_experiments, tallies},
    text::show_path,
    view,
};

/// Run the experiments of the five papers, and write their results beside ours as a web page
#[derive(Args)]
#[command(after_help = "Example:\n  memsfs reproduce --out results")]
pub(super) struct Arguments {
    /// The directory for index.html and the CSV files
    #[arg(long, value_name = "DIR", default_value = "memsfs-results")]
    out: PathBuf,
    /// Use the real traces in this directory in place of their stand-ins. memsfs knows hplajw, which comes with DiskSim
    #[arg(long, value_name = "DIR")]
    traces: Option<PathBuf>,
    /// The seed of the synthetic workloads
    #[arg(long, value_name = "N", default_value_t = 1)]
    seed: u64,
    #[command(flatten)]
    output: Output,
}

#[derive(Serialize)]
struct Report<'a> {
    seed: u64,
    page: String,
    summary: Vec<Tally>,
    results: Vec<&'a Comparison>,
}

impl Arguments {
    pub fn run(self) -> Result<()> {
        let files = ["index.html", "results.csv", "plots.csv"].map(|name| self.out.join(name));
        refuse_to_overwrite(&[], &files)?;
        std::fs::create_dir_all(&self.out)
            .map_err(|cause| Error::cannot_create(show_path(&self.out), cause))?;
        let sections = Bar::while_doing("reproducing", |progress| {
            run_experiments(self.seed, self.traces.as_deref(), progress)
        })?;
        let [page, results, plots] = files;
        let comparisons = Vec::from_iter(sections.iter().flat_map(|section| &section.comparisons));
        save(&page, &view::papers::html(&sections, self.seed)?)?;
        save(&results, &view::papers::csv(&comparisons)?)?;
        save(&plots, &view::papers::csv(view::papers::points(&sections))?)?;
        let report = Report {
            seed: self.seed,
            page: show_path(&page),
            summary: tallies(&sections),
            results: comparisons,
        };
        self.output.show(&report, |report| {
            view::papers::describe(&report.results, &report.summary, &report.page, report.seed)
        })
    }
}
