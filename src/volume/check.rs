//! Checking and repairing the filesystem of an image that is not mounted.

use std::path::Path;

use super::{Opening, Volume};
use crate::{CheckReport, Problem, Result, fs::FsError, media::Mode, text::unicode};

/// Checks every node in both copies, the extents against the free space, the link counts and that
/// every file can be reached. No byte of the image changes.
pub fn check(image: impl AsRef<Path>) -> Result<CheckReport> {
    examine(image.as_ref(), false)
}

/// Checks, and mends what can be mended. Files without a name go to `lost+found`.
pub fn repair(image: impl AsRef<Path>) -> Result<CheckReport> {
    examine(image.as_ref(), true)
}

fn examine(image: &Path, repairs: bool) -> Result<CheckReport> {
    let mode = if repairs {
        Mode::Change { host_sync: true }
    } else {
        Mode::Look
    };
    let volume = Volume::open(
        image,
        &Opening {
            accepts_loss: repairs,
            ..Opening::offline(mode, true)
        },
    )?;
    let records = volume.with_device(|device| device.mend_records())?;
    let mut report = volume.with(|contents| match contents.files() {
        Ok(fs) => {
            let mut report = if repairs { fs.repair() } else { fs.check() }?;
            let lost = fs.device().lost_runs();
            report.damaged_files = fs
                .damaged_paths(&lost)?
                .iter()
                .map(|path| unicode(path))
                .collect();
            Ok(report)
        }
        Err(FsError::Damaged(description)) => Ok(CheckReport {
            problems: vec![Problem {
                description,
                repaired: false,
            }],
            is_beyond_repair: true,
            ..CheckReport::default()
        }),
        Err(_) if volume.is_raw() => Ok(CheckReport::default()),
        Err(error) => Err(error),
    })?;
    if records > 0 {
        let description = format!("the image's own tables have damaged copies: {records}");
        report.problems.insert(
            0,
            Problem {
                description,
                repaired: repairs,
            },
        );
    }
    volume.close().map(|()| report)
}
