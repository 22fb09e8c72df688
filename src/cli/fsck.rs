//! `memsfs fsck`, and `fsck.memsfs` as fsck(8) calls it.

use std::path::PathBuf;

use clap::Parser;

use super::output::{Output, complain};
use crate::{
    error::{ErrorKind, Result},
    mount::refuse_if_mounted,
    view,
    volume::{check, preen, repair},
};

const REPAIRED: u8 = 1;
const NOT_REPAIRED: u8 = 4;
const FAILED: u8 = 8;

/// Check the filesystem of an image that is not mounted
#[derive(Parser)]
#[command(
    version,
    after_help = "Example:\n  memsfs fsck dev.img --repair\n\n\
    The exit status is 0 if it is clean, 1 if it was repaired, 4 if problems remain, and 8 if it cannot be checked."
)]
pub(super) struct Arguments {
    /// The image
    image: PathBuf,
    /// Repair the filesystem: drop what cannot be read, and put files without a name in lost+found
    #[arg(long, short = 'y', short_alias = 'r', overrides_with_all = ["repair", "preen"])]
    repair: bool,
    /// Make only repairs that lose nothing, as at boot. -a is the same
    #[arg(short = 'p', short_alias = 'a', overrides_with_all = ["repair", "preen"])]
    preen: bool,
    /// Change nothing, whatever else is given
    #[arg(short = 'n')]
    only_look: bool,
    /// Accepted and ignored: the check is always complete
    #[arg(short = 'f', short_alias = 'v', action = clap::ArgAction::Count)]
    _force: u8,
    #[command(flatten)]
    output: Output,
}

impl Arguments {
    pub fn run(self) -> u8 {
        self.examine().unwrap_or_else(|error| {
            complain(&error.for_command());
            if self.preen && error.kind() == ErrorKind::DataLost {
                NOT_REPAIRED
            } else {
                FAILED
            }
        })
    }

    fn examine(&self) -> Result<u8> {
        let repairs = self.repair && !self.only_look;
        let preens = self.preen && !self.only_look;
        refuse_if_mounted(&self.image, repairs || preens)?;
        let report = match (repairs, preens) {
            (true, _) => repair(&self.image),
            (_, true) => preen(&self.image),
            _ => check(&self.image),
        }?;
        self.output.show(&report, |report| {
            view::damage::check(&self.image, report, repairs)
        })?;
        Ok(match (report.unrepaired(), report.problems.len()) {
            (0, 0) => 0,
            (0, _) => REPAIRED,
            _ => NOT_REPAIRED,
        })
    }
}
