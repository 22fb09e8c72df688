//! `memsfs locate`.

use std::path::PathBuf;

use clap::Args;

use super::output::Output;
use crate::{error::Result, mount::Target, view};

/// Show where one sector lies, on the sled and in the image file
#[derive(Args)]
#[command(after_help = "Example:\n  memsfs locate dev.img 3375000")]
pub(super) struct Arguments {
    /// A mount point, or an image that is not mounted
    target: PathBuf,
    /// The sector's number
    lbn: u64,
    #[command(flatten)]
    output: Output,
}

impl Arguments {
    pub fn run(self) -> Result<()> {
        let location = Target::new(self.target).locate(self.lbn)?;
        self.output
            .show(&location, |at| view::device::location(self.lbn, at))
    }
}
