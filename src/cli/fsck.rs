//! `memsfs fsck`, and `fsck.memsfs` as fsck(8) calls it.

use std::path::PathBuf;

use clap::Parser;

use super::{
    output::{Output, complain},
    repair::list_damaged,
};
use crate::{
    error::{ErrorKind, Result},
    fs::CheckReport,
    mount::refuse_if_mounted,
    text::show_path,
    units::show_count,
    volume::{check, preen, repair},
};

const REPAIRED: u8 = 1;
const NOT_REPAIRED: u8 = 4;
const FAILED: u8 = 8;
pub(crate) const WRONG_USAGE: u8 = 16;

/// More problems than this are counted, and left to the JSON.
const MAX_LISTED: usize = 100;

/// Check the filesystem of an image that is not mounted
#[derive(Parser)]
#[command(
    version,
    after_help = "Example:\n  memsfs fsck dev.img --repair\n\n\
    The exit status is 0 if it is clean, 1 if it was repaired, 4 if problems remain, and 8 if it cannot be checked."
)]
pub(crate) struct Arguments {
    /// The image
    image: PathBuf,
    /// Mend what can be mended, give up what cannot, and put files without a name in lost+found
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
            complain(&error);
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
        let left = report
            .problems
            .iter()
            .filter(|problem| !problem.repaired)
            .count();
        self.output
            .show(&report, |report| self.describe(report, left, repairs))?;
        Ok(match (left, report.problems.len()) {
            (0, 0) => 0,
            (0, _) => REPAIRED,
            _ => NOT_REPAIRED,
        })
    }

    fn describe(&self, report: &CheckReport, left: usize, repairs: bool) -> String {
        let listed = report.problems.iter().take(MAX_LISTED);
        let lines: String = listed
            .map(|p| {
                format!(
                    "{}{}\n",
                    p.description,
                    if p.repaired { ": repaired" } else { "" }
                )
            })
            .collect();
        let found = show_count(report.problems.len(), "problem");
        let verdict = match left {
            _ if report.problems.is_empty() && !report.damaged_files.is_empty() => {
                format!(
                    "consistent, but data is lost from {}",
                    show_count(report.damaged_files.len(), "file")
                )
            }
            _ if report.problems.is_empty() => "clean".to_owned(),
            0 => format!("{found}, repaired"),
            _ if report.is_beyond_repair => {
                "no file can be recovered; restore a copy, or start again with mkfs-memsfs --force"
                    .to_owned()
            }
            _ if repairs => format!(
                "{found}, of which {left} cannot be repaired (a superblock cannot move off dead tips)"
            ),
            _ => format!("{found}, which --repair may mend"),
        };
        let sizes = match report.blocks {
            0 => "no filesystem".to_owned(),
            all => format!(
                "{}, {} of {all} blocks in use",
                show_count(report.inodes, "file"),
                report.used_blocks
            ),
        };
        format!(
            "{lines}{}: {verdict}; {sizes}\n{}",
            show_path(&self.image),
            list_damaged(&report.damaged_files)
        )
    }
}
