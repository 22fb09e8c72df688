//! `memsfs locate`.

use std::path::PathBuf;

use clap::Args;

use super::output::{Output, row, table};
use crate::{error::Result, mount::Target};

/// Show where one sector lies, on the sled and in the image file
#[derive(Args)]
#[command(after_help = "Example:\n  memsfs locate dev.img 3375000")]
pub(crate) struct Arguments {
    /// A mount point, or an image that is not mounted
    target: PathBuf,
    /// The sector's number
    lbn: u64,
    #[command(flatten)]
    output: Output,
}

impl Arguments {
    pub fn run(self) -> Result<()> {
        self.output
            .show(&Target::new(self.target).locate(self.lbn)?, |at| {
                let subsectors = at
                    .subsectors
                    .iter()
                    .enumerate()
                    .map(|(nth, s)| row![nth, s.role, s.tip, s.data_offset]);
                let subsectors = table(
                    "><>>",
                    [row!["subsector", "role", "tip", "offset in the image"]]
                        .into_iter()
                        .chain(subsectors),
                );
                let member = at
                    .member
                    .zip(at.file.as_ref())
                    .map_or(String::new(), |(member, file)| {
                        format!("member {member} ({file}), ")
                    });
                format!(
                    "sector {} is on {member}cylinder {}, track {}, row {}\n\n{subsectors}",
                    self.lbn, at.cylinder, at.track, at.row
                )
            })
    }
}
