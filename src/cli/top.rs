//! `memsfs top`.

use std::{io::IsTerminal, path::PathBuf};

use clap::Args;

use crate::{
    error::{Error, Result},
    mount::Target,
    text::show_path,
    view,
};

/// Watch a mount: the sled, the tips, requests, latency and power. q quits
#[derive(Args)]
#[command(after_help = "Example:\n  memsfs top mnt")]
pub(super) struct Arguments {
    /// The mount point
    #[arg(value_name = "DIR")]
    directory: PathBuf,
}

impl Arguments {
    pub fn run(self) -> Result<()> {
        let target = Target::new(&self.directory);
        let first = target.snapshot(true)?;
        if first.status.pid.is_none() {
            return Err(Error::invalid(format!(
                "{} is not mounted; mount it and name the mount point, or use `memsfs map`",
                show_path(&self.directory)
            )));
        }
        if !std::io::stdout().is_terminal() {
            return Err(Error::failed(
                "top needs a terminal; in a script, use `memsfs status --json`",
            ));
        }
        view::top::show(first, |with_fill| target.snapshot(with_fill))
    }
}
