//! `memsfs scrub`, `rebuild`, `write-back` and `restock`.

use std::path::PathBuf;

use clap::Args;

use super::{DATA_LOST, output::Output, progress::Bar};
use crate::{error::Result, mount::Target, view, volume::Request};

#[derive(Args)]
pub(super) struct Arguments {
    /// A mount point, or an image that is not mounted
    target: PathBuf,
    #[command(flatten)]
    output: Output,
}

impl Arguments {
    pub fn restock(self, count: usize) -> Result<()> {
        self.output
            .show(&Target::new(self.target).restock(count)?, |status| {
                view::status::restocked(count, status)
            })
    }

    pub fn run(self, request: &Request) -> Result<u8> {
        let target = Target::new(self.target);
        let bar = Bar::new(match request {
            Request::Scrub => "scrubbing",
            Request::Rebuild => "rebuilding",
            _ => "writing back",
        });
        let result = target.repair(request, &mut |done, all| {
            bar.show(done, all);
            true
        })?;
        drop(bar);
        let status = target.status()?;
        let is_write_back = matches!(request, Request::WriteBack);
        self.output.show(&result, |result| {
            view::damage::maintenance(result, &status, is_write_back)
        })?;
        Ok(
            if result.lost_sectors > 0 || !result.damaged_files.is_empty() {
                DATA_LOST
            } else {
                0
            },
        )
    }
}
