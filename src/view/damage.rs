//! What a fault has damaged, and what a check, a scrub or a rebuild has found.

use std::path::Path;

use super::status::health_line;
use crate::{
    fs::CheckReport,
    text::{printable, show_path},
    units::show_count,
    volume::{Injection, Mended, Status},
};

/// More problems than this are counted, and left to the JSON.
const MAX_LISTED: usize = 100;

pub(crate) fn injection(done: &Injection, shows_seed: bool) -> String {
    let seed = shows_seed.then(|| format!(" (seed {})", done.seed));
    let line = done.description.clone() + &seed.unwrap_or_default();
    match done.lost_sectors {
        0 => line,
        lost => format!(
            "{line}\n{} lost in all; `memsfs scrub` names the files",
            show_count(lost, "sector")
        ),
    }
}

/// The result of a scrub, a rebuild or a write-back.
pub(crate) fn maintenance(result: &Mended, status: &Status, is_write_back: bool) -> String {
    let done = if is_write_back {
        "everything is on the disk".to_owned()
    } else {
        format!(
            "{} corrected",
            show_count(result.corrected_sectors, "sector")
        )
    };
    format!(
        "{done}, {} lost; health is {}\n{}",
        result.lost_sectors,
        health_line(status),
        list_damaged(&result.damaged_files)
    )
}

/// `repairs` says that the user asked for a repair.
pub(crate) fn check(image: &Path, report: &CheckReport, repairs: bool) -> String {
    let left = report.unrepaired();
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
    let summary = match left {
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
        _ => format!("{found}, which --repair may fix"),
    };
    let sizes = match report.blocks {
        0 if left > 0 => String::new(),
        0 => "; no filesystem".to_owned(),
        all => format!(
            "; {}, {} of {all} blocks in use",
            show_count(report.inodes, "file"),
            report.used_blocks
        ),
    };
    let warnings = String::from_iter(
        report
            .warnings
            .iter()
            .map(|text| format!("warning: {text}\n")),
    );
    format!(
        "{lines}{warnings}{}: {summary}{sizes}\n{}",
        show_path(image),
        list_damaged(&report.damaged_files)
    )
}

pub(super) fn list_damaged(paths: &[String]) -> String {
    paths
        .iter()
        .map(|path| format!("damaged: {}\n", printable(path.as_bytes())))
        .collect()
}
