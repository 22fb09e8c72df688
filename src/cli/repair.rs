//! `memsfs scrub`, `rebuild`, `write-back` and `restock`.

use std::path::PathBuf;

use clap::Args;

use super::{
    DATA_LOST,
    output::{Bar, Output},
};
use crate::{
    error::Result, mount::Target, text::printable, units::show_count, view::status::health_line,
    volume::Request,
};

#[derive(Args)]
pub(crate) struct Arguments {
    /// A mount point, or an image that is not mounted
    target: PathBuf,
    #[command(flatten)]
    output: Output,
}

impl Arguments {
    pub fn restock(self, count: usize) -> Result<()> {
        self.output
            .show(&Target::new(self.target).restock(count)?, |status| {
                format!(
                    "added {}; health is {}",
                    show_count(count, "spare member"),
                    health_line(status)
                )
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
        self.output.show(&result, |result| {
            let (corrected, lost) = (
                show_count(result.corrected_sectors, "sector"),
                result.lost_sectors,
            );
            let done = if matches!(request, Request::WriteBack) {
                "everything is on the disk".to_owned()
            } else {
                format!("{corrected} corrected")
            };
            format!(
                "{done}, {lost} lost; health is {}\n{}",
                health_line(&status),
                list_damaged(&result.damaged_files)
            )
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

pub(crate) fn list_damaged(paths: &[String]) -> String {
    paths
        .iter()
        .map(|path| format!("damaged: {}\n", printable(path.as_bytes())))
        .collect()
}
