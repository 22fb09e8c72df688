//! How far a hybrid's saved map is behind the one in memory.

use std::{
    ops::Range,
    sync::{Arc, atomic::AtomicU64},
};

use parking_lot::Mutex;
use rangemap::RangeSet;

use super::{map_log::MapLog, saved_map::mismatch};
use crate::{device::Member, error::Result};

#[derive(Default)]
pub(super) struct Checkpoints {
    /// A simulation has none.
    pub log: Option<Arc<Mutex<MapLog>>>,
    pub is_read_only: bool,
    /// Rises with each change.
    pub version: u64,
    /// The sectors whose entries have changed since the last checkpoint.
    pub changed: RangeSet<u64>,
    /// The bytes that the log may still grow by before the map is saved in full.
    pub log_room: u64,
    pub saved: Arc<AtomicU64>,
    pub generations: [u64; 2],
    pub next_generation: u64,
    pub boot: String,
}

impl Checkpoints {
    pub fn writable_log(&self) -> Option<Arc<Mutex<MapLog>>> {
        self.log.clone().filter(|_| !self.is_read_only)
    }

    pub fn note_change(&mut self) {
        self.version += 1;
    }

    pub fn note_change_of(&mut self, sectors: Range<u64>) {
        self.note_change();
        if self.log.is_some() {
            self.changed.insert(sectors);
        }
    }

    pub fn check_current(&self, tier: usize, member: &impl Member) -> Result<()> {
        match member.generation()? {
            generation if generation == self.generations[tier] => Ok(()),
            generation => Err(mismatch(tier, generation > self.generations[tier])),
        }
    }

    pub fn raise_generation(&mut self, tier: usize, member: &mut impl Member) -> Result<()> {
        self.check_current(tier, member)?;
        member
            .set_generation(self.next_generation)
            .map(|()| self.generations[tier] = self.next_generation)
    }
}
