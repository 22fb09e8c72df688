//! `memsfs status`.

use std::path::PathBuf;

use clap::Args;

use super::output::Output;
use crate::{error::Result, mount::Target, view};

/// Show the device's health, its errors, and the time and energy that it has spent
#[derive(Args)]
#[command(after_help = "Example:\n  memsfs status mnt --reset")]
pub(super) struct Arguments {
    /// A mount point, or an image that is not mounted
    target: PathBuf,
    /// Start the counts of requests and energy from zero afterward
    #[arg(long)]
    reset: bool,
    #[command(flatten)]
    output: Output,
}

impl Arguments {
    pub fn run(self) -> Result<()> {
        let target = Target::new(self.target);
        self.output.show(
            &if self.reset {
                target.status_and_reset()
            } else {
                target.status()
            }?,
            view::status::describe,
        )
    }
}
