//! Which member holds which column of which stripe.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};

use super::shape::{Enclosure, MAX_FILES, Sparing, Striping};

/// A member, and the stripe below which it really holds the column.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Seat(pub usize, pub u64);

#[derive(Debug, Clone, Serialize, Deserialize)]
pub(super) struct Roster {
    /// The members that it has ever had.
    pub files: usize,
    /// Those that have missed a write, or whose columns have gone to others. They never come back.
    pub replaced: BTreeSet<usize>,
    /// The stripes take turns at these. A member that is not in a row is spare space there.
    pub rows: Vec<Vec<Seat>>,
    /// While the enclosure is being written, the host's boot id.
    pub boot: Option<String>,
    /// The members' stamps when that writing began, which were on the host's disk.
    pub floors: Vec<u64>,
    /// Where the stamps of that writing start.
    pub first_stamp: u64,
    /// The sectors that were computed from the other members, over its life.
    pub restored_sectors: u64,
}

impl Roster {
    pub fn new(shape: &Enclosure, striping: &Striping) -> Self {
        let files = shape.members + shape.spare_members;
        let width = if shape.sparing == Sparing::Distributed {
            files
        } else {
            shape.members
        };
        let row = |turn: usize| {
            (0..shape.members)
                .map(|column| Seat((column + width - turn) % width, striping.stripes))
                .collect()
        };
        Self {
            files,
            replaced: BTreeSet::new(),
            rows: (0..width).map(row).collect(),
            boot: None,
            floors: Vec::new(),
            first_stamp: 0,
            restored_sectors: 0,
        }
    }

    /// Whether one that was read from a file refers only to things that the enclosure has.
    pub fn fits(&self, striping: &Striping) -> bool {
        let is_sound = |row: &Vec<Seat>| {
            let members: BTreeSet<usize> = row.iter().map(|seat| seat.0).collect();
            row.len() == striping.columns
                && members.len() == row.len()
                && row
                    .iter()
                    .all(|seat| seat.0 < self.files && seat.1 <= striping.stripes)
        };
        self.files <= MAX_FILES
            && (1..=MAX_FILES).contains(&self.rows.len())
            && self.rows.iter().all(is_sound)
    }

    pub fn row(&self, stripe: u64) -> &[Seat] {
        &self.rows[(stripe % self.rows.len() as u64) as usize]
    }

    /// Gives each column of a dead member to a live one that has no other column of that stripe.
    pub fn reassign(&mut self, alive: &[bool]) {
        for row in &mut self.rows {
            for column in 0..row.len() {
                // The next ones in the rotation, so that distributed spare space fills evenly.
                let after = row.last().map_or(0, |seat| seat.0);
                let mut candidates = (1..=alive.len()).map(|step| (after + step) % alive.len());
                if !alive[row[column].0]
                    && let Some(spare) = candidates
                        .find(|&member| alive[member] && row.iter().all(|seat| seat.0 != member))
                {
                    self.replaced
                        .insert(std::mem::replace(&mut row[column], Seat(spare, 0)).0);
                }
            }
        }
    }
}
