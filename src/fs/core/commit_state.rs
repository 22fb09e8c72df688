//! Which commits are durable, and the freed blocks that wait for them. If the newer superblock slot is
//! lost, a mount uses the older one, so a block can be reused only when neither points at it.

use std::collections::VecDeque;

use crate::{
    error::{Error, Result},
    fs::{error::FsResult, format::block::BlockRange},
};

#[derive(Debug, Clone, Copy)]
struct Slot {
    sequence: u64,
    is_flushed: bool,
}

pub(super) struct CommitState {
    /// The sequence number of the next commit.
    next: u64,
    slots: [Slot; 2],
    /// The first commit that has every change other than times.
    needed_for_data: u64,
    /// The first commit that has every node written so far.
    needed_for_nodes: u64,
    /// Whether every operation so far has been seen durable. A commit may still have work of its own.
    is_synced: bool,
    /// Freed blocks, each with the first commit that does not point at them.
    freed: VecDeque<(u64, BlockRange)>,
    freed_blocks: u64,
    /// After a failed flush nobody knows what the host has, so nothing more is committed.
    failure: Option<Error>,
}

impl CommitState {
    /// The state of a filesystem whose last commit is in `slot`.
    pub fn after(sequence: u64, slot: usize) -> Self {
        let mut slots = [Slot {
            sequence: 0,
            is_flushed: true,
        }; 2];
        slots[slot].sequence = sequence;
        Self {
            next: sequence + 1,
            slots,
            needed_for_data: 0,
            needed_for_nodes: 0,
            is_synced: true,
            freed: VecDeque::new(),
            freed_blocks: 0,
            failure: None,
        }
    }

    pub fn note_change(&mut self) {
        self.needed_for_data = self.next;
    }

    pub fn is_synced(&self) -> bool {
        self.is_synced
    }

    pub fn set_synced(&mut self, is_synced: bool) {
        self.is_synced = is_synced;
    }

    pub fn note_nodes_written(&mut self) {
        self.needed_for_nodes = self.next;
    }

    /// Whether every change is in a durable commit. With `data_only`, times do not count.
    pub fn is_durable(&self, data_only: bool) -> bool {
        let flushed = self.slots.iter().filter(|slot| slot.is_flushed);
        let durable = flushed.map(|slot| slot.sequence).max().unwrap_or(0);
        self.needed_for_data <= durable && (data_only || self.needed_for_nodes <= durable)
    }

    /// Whether both slots have all that has been written.
    pub fn is_in_both_slots(&self) -> bool {
        self.needed_for_nodes <= self.fallback()
    }

    /// The oldest commit that a mount could fall back to.
    fn fallback(&self) -> u64 {
        let [first, second] = self
            .slots
            .map(|slot| if slot.is_flushed { slot.sequence } else { 0 });
        first.min(second)
    }

    pub fn next_sequence(&self) -> u64 {
        self.next
    }

    /// Starts a commit, and returns its sequence number.
    pub fn begin(&mut self) -> u64 {
        self.next += 1;
        self.next - 1
    }

    /// The slot for a commit whose nodes have just been flushed. None if a later commit has overtaken it.
    pub fn choose_slot(&mut self, sequence: u64) -> Option<usize> {
        let older = usize::from(self.slots[1].sequence < self.slots[0].sequence);
        let newer = &mut self.slots[1 - older];
        (newer.sequence < sequence).then(|| {
            // That flush also covered a superblock that an earlier commit did not get to flush.
            newer.is_flushed = true;
            older
        })
    }

    pub fn note_slot_written(&mut self, slot: usize, sequence: u64) {
        self.slots[slot] = Slot {
            sequence,
            is_flushed: false,
        };
    }

    pub fn note_slot_flushed(&mut self, sequence: u64) {
        for slot in &mut self.slots {
            slot.is_flushed |= slot.sequence == sequence;
        }
    }

    /// A flush that found the host full or met an injected error has lost nothing, and can be tried again.
    pub fn note_flush(&mut self, flushed: Result<()>) -> FsResult<()> {
        if let Err(error) = &flushed
            && !error.is_transient()
        {
            self.failure.get_or_insert(error.clone());
        }
        self.check()?;
        Ok(flushed?)
    }

    /// Fails once a flush has failed.
    pub fn check(&self) -> FsResult<()> {
        self.failure
            .clone()
            .map_or(Ok(()), |error| Err(error.into()))
    }

    pub fn free(&mut self, run: BlockRange) {
        self.freed.push_back((self.next, run));
        self.freed_blocks += run.blocks;
    }

    /// Takes freed blocks that no superblock points at any more.
    pub fn pop_reusable(&mut self) -> Option<BlockRange> {
        let fallback = self.fallback();
        let (_, run) = self.freed.pop_front_if(|freed| freed.0 <= fallback)?;
        self.freed_blocks -= run.blocks;
        Some(run)
    }

    pub fn freed_runs(&self) -> usize {
        self.freed.len()
    }

    pub fn freed_blocks(&self) -> u64 {
        self.freed_blocks
    }

    /// Takes back every `free` since there were this many [`Self::freed_runs`].
    pub fn forget_freed_after(&mut self, runs: usize) {
        self.freed_blocks -= self
            .freed
            .drain(runs..)
            .map(|freed| freed.1.blocks)
            .sum::<u64>();
    }
}
