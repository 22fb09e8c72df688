//! What a check finds, the fix for each finding, and the report for the user.

use serde::{Deserialize, Serialize};

use crate::fs::{
    format::{
        extent::{Extent, ExtentState},
        key::{Ino, Key},
        superblock::Counters,
    },
    tree::Bounds,
};

/// One thing that is wrong with a filesystem.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Problem {
    /// What is wrong, in a sentence.
    pub description: String,
    /// Whether a repair has dealt with it.
    pub repaired: bool,
}

/// The result of a check or a repair.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
#[must_use = "it may list problems"]
pub struct CheckReport {
    /// Files of all kinds, directories too.
    pub inodes: u64,
    /// Blocks that hold data or metadata.
    pub used_blocks: u64,
    /// All 4 KiB blocks of the device.
    pub blocks: u64,
    /// Empty if the filesystem is clean.
    pub problems: Vec<Problem>,
    /// Whether the root of the tree or every superblock is lost, so that nothing can be recovered.
    pub is_beyond_repair: bool,
    /// Files that cannot be read in full. That is no fault of the filesystem's structure.
    pub damaged_files: Vec<String>,
    /// What a repair had to leave out, or could not know.
    #[serde(default)]
    pub warnings: Vec<String>,
}

impl CheckReport {
    pub(crate) fn unrepaired(&self) -> usize {
        self.problems
            .iter()
            .filter(|problem| !problem.repaired)
            .count()
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Stage {
    /// Any repair gives up what the intent log has lost.
    Log,
    Tree,
    Items,
    Names,
    Counts,
    /// Copies that cannot be repaired block no other fix.
    Copies,
}

pub(super) enum Fix {
    Prune(Bounds),
    Put(Key, Vec<u8>),
    Remove(Key),
    Reconnect(Ino),
    Recount(Counters),
}

pub(super) struct Finding {
    pub stage: Stage,
    pub description: String,
    pub fixes: Vec<Fix>,
}

impl Finding {
    /// The first three stages give up what is damaged. The later ones only add names, and correct counts
    /// and copies.
    pub fn loses_nothing(&self) -> bool {
        let recounts = |fix: &Fix| matches!(fix, Fix::Recount(_));
        self.stage > Stage::Items || (self.stage == Stage::Items && self.fixes.iter().all(recounts))
    }

    pub fn problem(&self, repaired: bool) -> Problem {
        Problem {
            description: self.description.clone(),
            repaired,
        }
    }
}

/// The fixes that make some blocks of a file read as lost.
pub(super) fn lose(ino: Ino, indexes: std::ops::Range<u64>) -> Vec<Fix> {
    // An item counts its blocks in 32 bits. A sparse file of petabytes loses only their start.
    let starts = indexes.clone().step_by(u32::MAX as usize).take(1024);
    let extents = starts.map(|first| {
        Extent::new(
            first..indexes.end.min(first + u64::from(u32::MAX)),
            ExtentState::Lost,
        )
    });
    extents
        .map(|extent| Fix::Put(extent.key(ino), extent.encode().to_vec()))
        .collect()
}
