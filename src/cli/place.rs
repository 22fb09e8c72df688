//! `memsfs place`.

use std::path::PathBuf;

use clap::Args;

use super::{output::Output, progress::Bar};
use crate::{error::Result, fs::ZoneChoice, mount::Target, view};

/// Choose the zone of files and directories, and move them there
#[derive(Args)]
#[command(after_help = "Example:\n  memsfs place mnt hot.db --zone center\n\n\
    The exit status is 1 if the files do not all fit in the zone.")]
pub(super) struct Arguments {
    /// A mount point, or an image that is not mounted
    target: PathBuf,
    /// Files or directories, from the filesystem's root or below the mount point. A directory stands for all that is below it, and passes the choice on to new files
    #[arg(value_name = "PATH", required = true)]
    paths: Vec<PathBuf>,
    /// center or outer: there, whatever the size; auto: by size, and with each directory's small files side by side again
    #[arg(long, value_name = "center|outer|auto")]
    zone: ZoneChoice,
    #[command(flatten)]
    output: Output,
}

impl Arguments {
    pub fn run(self) -> Result<()> {
        let bar = Bar::new("placing");
        let mut progress = |done, all| {
            bar.show(done, all);
            true
        };
        let placed =
            Target::new(self.target).place_with_progress(&self.paths, self.zone, &mut progress);
        drop(bar);
        self.output.show(&placed?, view::map::placed)
    }
}
