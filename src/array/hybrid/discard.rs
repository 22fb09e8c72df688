//! Passing discards on to the MEMS device. That waits until no saved map points at the sectors, because
//! a crash would bring them back as zeros.

use std::sync::atomic::Ordering;

use super::tiers::Tiers;
use crate::{device::Member, error::Result, model::Span};

/// Fewer sectors than this wait for the next save of the map, instead of causing one.
const SECTORS_WORTH_A_SAVE: u64 = 2048;

impl<M: Member, D: Member> Tiers<M, D> {
    pub(super) fn discard(&mut self, whole: Span) -> Result<()> {
        self.disk.discard(whole)?;
        let held = self.held(whole);
        self.forget(whole);
        for (part, held) in held.into_iter().filter(|_| self.checkpoints.log.is_some()) {
            self.discarded
                .insert(held.places(part).range(), self.checkpoints.version);
        }
        Ok(())
    }

    /// Discards on the MEMS device what no saved map points at any more. If much waits, it saves the map first.
    pub fn pass_on_discards(&mut self) -> Result<()> {
        let sectors: u64 = self
            .discarded
            .iter()
            .map(|run| Span::of_range(run.0).sectors)
            .sum();
        if sectors >= SECTORS_WORTH_A_SAVE {
            self.checkpoint(false)()?;
        }
        let saved = self.checkpoints.saved.load(Ordering::Acquire);
        let due = self.discarded.iter().filter(|run| *run.1 <= saved);
        for run in Vec::from_iter(due.map(|run| run.0.clone())) {
            self.mems
                .iter_mut()
                .try_for_each(|mems| mems.discard(Span::of_range(&run)))?;
            self.discarded.remove(run);
        }
        Ok(())
    }

    /// Discards all that the map does not point at, such as sectors that were evicted or written again.
    pub fn discard_unused_slots(&mut self) -> Result<()> {
        self.checkpoints.note_change();
        self.checkpoint(false)()?;
        let used = self
            .map
            .iter()
            .map(|(sectors, held)| held.places(Span::of_range(sectors)).range());
        let used = rangemap::RangeSet::from_iter(used);
        let Some(mems) = &mut self.mems else {
            return Ok(());
        };
        used.gaps(&mems.everything().range())
            .try_for_each(|gap| mems.discard(Span::of_range(&gap)))
    }
}
