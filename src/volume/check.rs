//! Checking and repairing the filesystem of an image that is not mounted.

use std::path::Path;

use super::{open::Volume, options::OpenOptions};
use crate::{
    array::{has_lost_nvram, rebuild_nvram},
    error::Result,
    fs::{CheckReport, FsError, Problem},
    media::{Mode, Nvram},
    text::unicode,
};

/// Checks every node in both copies, the extents against the free space, the link counts and that
/// every file can be reached. No byte of the image changes.
pub fn check(image: impl AsRef<Path>) -> Result<CheckReport> {
    examine(image.as_ref(), Repairs::None).map(|found| found.0)
}

/// Checks, and repairs what can be repaired. Files without a name go to `lost+found`.
pub fn repair(image: impl AsRef<Path>) -> Result<CheckReport> {
    examine(image.as_ref(), Repairs::All).map(|found| found.0)
}

/// Makes only the repairs that lose nothing, because nobody is there to consent to a loss.
pub(crate) fn preen(image: &Path) -> Result<CheckReport> {
    match examine(image, Repairs::None)? {
        (report, needs_consent) if needs_consent || report.problems.is_empty() => Ok(report),
        _ => examine(image, Repairs::WithoutLoss).map(|found| found.0),
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Repairs {
    None,
    WithoutLoss,
    All,
}

/// Also says whether the device itself cannot be changed without the user's consent.
fn examine(image: &Path, allowed: Repairs) -> Result<(CheckReport, bool)> {
    if !has_lost_nvram(image) {
        return examine_volume(image, allowed);
    }
    let lost = format!("{} is missing or damaged", Nvram::FILE);
    if allowed != Repairs::All {
        let problems = vec![Problem {
            description: format!("{lost}, so nothing else can be checked"),
            repaired: false,
        }];
        return Ok((
            CheckReport {
                problems,
                ..CheckReport::default()
            },
            true,
        ));
    }
    let warnings = rebuild_nvram(image)?;
    let (mut report, needs_consent) = examine_volume(image, allowed)?;
    let description = format!("{lost}, and was rebuilt from the other files");
    report.problems.insert(
        0,
        Problem {
            description,
            repaired: true,
        },
    );
    report.warnings = warnings;
    Ok((report, needs_consent))
}

fn examine_volume(image: &Path, allowed: Repairs) -> Result<(CheckReport, bool)> {
    let repairs = allowed != Repairs::None;
    let mode = if repairs {
        Mode::ReadWrite { host_sync: true }
    } else {
        Mode::ReadOnly
    };
    let volume = Volume::open(
        image,
        &OpenOptions {
            accepts_loss: allowed == Repairs::All,
            ..OpenOptions::offline(mode, true)
        },
    )?;
    let records = volume.with_device(|device| device.repair_records())?;
    let mut report = volume.with(|contents| match contents.files() {
        Ok(fs) => {
            let mut report = match allowed {
                Repairs::None => fs.check(),
                Repairs::WithoutLoss => fs.repair_without_loss(),
                Repairs::All => fs.repair(),
            }?;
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
    let refusal = volume.with_device(|device| Ok(device.consent_needed()))?;
    report
        .problems
        .extend(refusal.iter().map(|refusal| Problem {
            description: refusal.for_command().to_owned(),
            repaired: false,
        }));
    volume.close().map(|()| (report, refusal.is_some()))
}
