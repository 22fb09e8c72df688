//! The membership table: which member holds which column of which stripe, and what of that is current.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};

use super::{
    lost_sectors::LostSectors,
    shape::{Enclosure, MAX_FILES, Sparing, Striping},
};

/// The member that one column is assigned to. It is stored as a pair.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(from = "(usize, u64)", into = "(usize, u64)")]
pub(super) struct Assignment {
    pub member: usize,
    /// The member holds the column in the stripes below this one. The rebuild fills in the rest.
    pub rebuilt_stripes: u64,
}

impl From<(usize, u64)> for Assignment {
    fn from((member, rebuilt_stripes): (usize, u64)) -> Self {
        Self {
            member,
            rebuilt_stripes,
        }
    }
}

impl From<Assignment> for (usize, u64) {
    fn from(assignment: Assignment) -> Self {
        (assignment.member, assignment.rebuilt_stripes)
    }
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub(super) struct Membership {
    /// The members that it has ever had.
    pub files: usize,
    /// Those that have missed a write, or whose columns have gone to others. They never come back.
    pub replaced: BTreeSet<usize>,
    /// The stripes rotate through these rows. A member that is not in a row is spare space there.
    pub rows: Vec<Vec<Assignment>>,
    /// While the enclosure is being written, the host's boot id.
    pub boot: Option<String>,
    /// The members' generation numbers as flushed to the host's disk before the session's first write.
    #[serde(rename = "floors")]
    pub flushed_generations: Vec<u64>,
    /// The first generation number of that session.
    #[serde(rename = "first_stamp")]
    pub first_generation: u64,
    /// The sectors that were computed from the other members, over its life.
    pub restored_sectors: u64,
    /// Counts the backups in the members.
    #[serde(default)]
    pub backup_sequence: u64,
    #[serde(default, skip_serializing_if = "LostSectors::is_empty")]
    pub lost: LostSectors,
}

impl Membership {
    pub fn new(shape: &Enclosure, striping: &Striping) -> Self {
        let files = shape.members + shape.spare_members;
        let width = if shape.sparing == Sparing::Distributed {
            files
        } else {
            shape.members
        };
        let row = |turn: usize| {
            (0..shape.members)
                .map(|column| Assignment {
                    member: (column + width - turn) % width,
                    rebuilt_stripes: striping.stripes,
                })
                .collect()
        };
        Self {
            files,
            replaced: BTreeSet::new(),
            rows: (0..width).map(row).collect(),
            boot: None,
            flushed_generations: Vec::new(),
            first_generation: 0,
            restored_sectors: 0,
            backup_sequence: 0,
            lost: LostSectors::default(),
        }
    }

    /// Whether one that was read from a file refers only to things that the enclosure has.
    pub fn fits(&self, striping: &Striping) -> bool {
        let is_sound = |row: &Vec<Assignment>| {
            let members: BTreeSet<usize> = row.iter().map(|assignment| assignment.member).collect();
            row.len() == striping.columns
                && members.len() == row.len()
                && row.iter().all(|assignment| {
                    assignment.member < self.files && assignment.rebuilt_stripes <= striping.stripes
                })
        };
        self.files <= MAX_FILES
            && (1..=MAX_FILES).contains(&self.rows.len())
            && self.rows.iter().all(is_sound)
            && self.lost.are_below(striping.stripes * striping.width())
    }

    pub fn assignments(&self) -> impl Iterator<Item = &Assignment> {
        self.rows.iter().flatten()
    }

    pub fn row(&self, stripe: u64) -> &[Assignment] {
        &self.rows[(stripe % self.rows.len() as u64) as usize]
    }

    /// Gives each column of a dead member to a live one that has no other column of that stripe.
    pub fn reassign(&mut self, alive: &[bool]) {
        for row in &mut self.rows {
            for column in 0..row.len() {
                // The next ones in the rotation, so that distributed spare space fills evenly.
                let after = row.last().map_or(0, |assignment| assignment.member);
                let mut candidates = (1..=alive.len()).map(|step| (after + step) % alive.len());
                if !alive[row[column].member]
                    && let Some(spare) = candidates.find(|&member| {
                        alive[member] && row.iter().all(|assignment| assignment.member != member)
                    })
                {
                    self.replaced.insert(row[column].member);
                    row[column] = Assignment {
                        member: spare,
                        rebuilt_stripes: 0,
                    };
                }
            }
        }
    }
}
