//! `memsfs status`.

use std::path::PathBuf;

use clap::{Args, ValueEnum};
use serde::Serialize;

use super::output::Output;
use crate::{
    error::Result,
    mount::Target,
    timing::{CostOfCause, CostOfFile},
    view,
    volume::{Status, StatusWithCosts},
};

/// The text lists so many files, and the JSON all that the mount keeps.
const FILES_LISTED: usize = 20;

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum Breakdown {
    File,
    Cause,
}

/// Show the device's health, its errors, and the time and energy that it has spent
#[derive(Args)]
#[command(after_help = "Example:\n  memsfs status mnt --reset")]
pub(super) struct Arguments {
    /// A mount point, or an image that is not mounted
    target: PathBuf,
    /// Start the counts of requests and energy from zero afterward
    #[arg(long)]
    reset: bool,
    /// List where a mount's busy time has gone
    #[arg(
        long,
        value_name = "file|cause",
        ignore_case = true,
        hide_possible_values = true
    )]
    by: Option<Breakdown>,
    #[command(flatten)]
    output: Output,
}

#[derive(Serialize)]
struct Report {
    #[serde(flatten)]
    status: Status,
    #[serde(skip_serializing_if = "Option::is_none")]
    by_file: Option<Vec<CostOfFile>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    by_cause: Option<Vec<CostOfCause>>,
}

impl Arguments {
    pub fn run(self) -> Result<()> {
        let target = Target::new(self.target);
        let Some(by) = self.by else {
            let status = match self.reset {
                true => target.status_and_reset()?,
                false => target.status()?,
            };
            return self.output.show(&status, view::status::describe);
        };
        let most_files = if self.output.json {
            usize::MAX
        } else {
            FILES_LISTED
        };
        let StatusWithCosts { status, costs } = target.costs(self.reset, most_files)?;
        let report = Report {
            status,
            by_file: (by == Breakdown::File).then(|| costs.by_file.clone()),
            by_cause: (by == Breakdown::Cause).then(|| costs.by_cause.clone()),
        };
        self.output.show(&report, |report| match by {
            Breakdown::File => view::costs::by_file(&report.status, &costs.by_file),
            Breakdown::Cause => view::costs::by_cause(&report.status, &costs.by_cause),
        })
    }
}
