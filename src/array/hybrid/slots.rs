//! The slots on the MEMS device, and when a freed one may be used again.

use std::{collections::VecDeque, sync::atomic::Ordering};

use super::{checkpoint_state::Checkpoints, tiers::Tiers};
use crate::{
    device::Member,
    error::{Error, Result},
    model::{Lbn, Span},
};

/// The places for segments or logs on the MEMS device.
pub(super) struct Slots {
    pub first: Lbn,
    pub sectors: u64,
    pub count: u64,
    pub free: VecDeque<u64>,
    /// Each with the first version of the map that does not point at it.
    quarantine: VecDeque<(u64, u64)>,
}

impl Slots {
    pub fn new(first: Lbn, sectors: u64, count: u64) -> Self {
        Self {
            first,
            sectors,
            count,
            free: (0..count).collect(),
            quarantine: VecDeque::new(),
        }
    }

    pub fn start_of(&self, slot: u64) -> Lbn {
        self.first + slot * self.sectors
    }

    pub fn slot_of(&self, lbn: Lbn) -> u64 {
        (lbn - self.first) / self.sectors
    }

    /// Takes the slots that a saved map points at off the free list. `held` is sorted by slot.
    pub fn claim(&mut self, held: &[(u64, Span)]) {
        self.free
            .retain(|slot| held.binary_search_by_key(slot, |entry| entry.0).is_err());
    }

    /// `was_dirty` says that a saved map may point at it.
    pub fn release(&mut self, slot: u64, was_dirty: bool, checkpoints: &mut Checkpoints) {
        if was_dirty {
            checkpoints.note_change();
            self.quarantine.push_back((checkpoints.version, slot));
        } else {
            self.free.push_back(slot);
        }
    }

    /// The policies never use all slots, so one is free or can be freed.
    pub fn allocate<M: Member, D: Member>(&mut self, tiers: &mut Tiers<M, D>) -> Result<u64> {
        let saved = |tiers: &Tiers<M, D>| tiers.checkpoints.saved.load(Ordering::Acquire);
        if self.free.is_empty()
            && self
                .quarantine
                .front()
                .is_some_and(|held| held.0 > saved(tiers))
        {
            tiers.checkpoint(false)()?;
        }
        while let Some((_, slot)) = self.quarantine.pop_front_if(|held| held.0 <= saved(tiers)) {
            self.free.push_back(slot);
        }
        self.free.pop_front().ok_or_else(|| {
            Error::failed("the hybrid's map uses every slot; run `memsfs write-back`")
        })
    }
}
