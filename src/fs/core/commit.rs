//! Commits, and the freed blocks that wait for them.
//!
//! A commit writes the tree, flushes, writes a superblock, and flushes again. It comes in three
//! steps so that a caller can let go of the filesystem during the flushes. At most one such commit
//! may be under way; a whole [`Fs::commit`] may overtake it.

use std::collections::VecDeque;

use super::Fs;
use crate::{
    device::BlockDevice,
    error::{Error, ErrorKind, Result},
    fs::{
        error::{FsError, Outcome},
        format::{block::Run, key::Ino, superblock::Superblock},
        tree::Pointer,
    },
    media::Flush,
    timing::Lane,
};

pub(in crate::fs) struct Ledger {
    /// The sequence number of the next commit.
    next: u64,
    /// The commits in the two slots, and whether each has been flushed.
    slots: [(u64, bool); 2],
    /// The first commit that has every change other than times.
    needed_for_data: u64,
    /// The first commit that has every node written so far.
    needed_for_nodes: u64,
    /// Freed blocks, each with the first commit that does not point at them.
    freed: VecDeque<(u64, Run)>,
    freed_blocks: u64,
    /// After a failed flush nobody knows what the host has, so nothing more is committed.
    failure: Option<Error>,
}

impl Ledger {
    /// The ledger of a filesystem whose last commit is in `slot`.
    pub fn after(sequence: u64, slot: usize) -> Self {
        let mut slots = [(0, true); 2];
        slots[slot].0 = sequence;
        Self {
            next: sequence + 1,
            slots,
            needed_for_data: 0,
            needed_for_nodes: 0,
            freed: VecDeque::new(),
            freed_blocks: 0,
            failure: None,
        }
    }

    pub fn note_change(&mut self) {
        self.needed_for_data = self.next;
    }

    pub fn free(&mut self, run: Run) {
        self.freed.push_back((self.next, run));
        self.freed_blocks += run.blocks;
    }

    pub fn freed_runs(&self) -> usize {
        self.freed.len()
    }

    pub fn freed_blocks(&self) -> u64 {
        self.freed_blocks
    }

    pub fn forget_freed_after(&mut self, runs: usize) {
        self.freed_blocks -= self
            .freed
            .drain(runs..)
            .map(|freed| freed.1.blocks)
            .sum::<u64>();
    }

    pub fn check(&self) -> Outcome<()> {
        self.failure
            .clone()
            .map_or(Ok(()), |error| Err(error.into()))
    }

    fn durable(&self) -> u64 {
        self.slots
            .iter()
            .filter(|slot| slot.1)
            .map(|slot| slot.0)
            .max()
            .unwrap_or(0)
    }

    /// The oldest commit that a mount could fall back to.
    fn fallback(&self) -> u64 {
        self.slots
            .iter()
            .map(|&(sequence, flushed)| if flushed { sequence } else { 0 })
            .min()
            .unwrap_or(0)
    }
}

/// A commit that is under way.
pub(crate) struct Commit(Superblock);

impl<D: BlockDevice + 'static> Fs<D> {
    /// Whether a crash now would lose anything. With `data_only`, times do not count.
    pub fn is_dirty(&self, data_only: bool) -> bool {
        let durable = self.ledger.durable();
        let times = self.tree.dirty_nodes() > 0 || self.ledger.needed_for_nodes > durable;
        self.ledger.needed_for_data > durable || self.buffered_blocks > 0 || (times && !data_only)
    }

    /// Whether a commit would save anything, or bring freed blocks nearer to their reuse.
    pub fn is_unsettled(&self) -> bool {
        self.writable
            && (self.is_dirty(false) || self.ledger.fallback() < self.ledger.needed_for_nodes)
    }

    /// Whether blocks have been freed that the device has not been told to discard yet.
    pub fn holds_back_blocks(&self) -> bool {
        self.ledger.freed_blocks > 0
    }

    /// Says once that a file has lost data on its way to the device.
    pub fn take_write_failure(&mut self, ino: Ino) -> Outcome<()> {
        if self.failed_writes.remove(&ino) {
            Err(FsError::Lost)
        } else {
            Ok(())
        }
    }

    /// The files whose loss of data no `fsync` has reported yet.
    pub fn failed_files(&self) -> Vec<Ino> {
        self.failed_writes.iter().copied().collect()
    }

    /// The files that have data in memory only.
    pub fn buffered_files(&self) -> Vec<Ino> {
        self.buffers.keys().copied().collect()
    }

    /// Does `work` as write-back: no reply waits for it, unless there is too much of it.
    pub fn behind<T>(&mut self, work: impl FnOnce(&mut Self) -> T) -> T {
        let lane = self.disk.plan.switch_to(Lane::Behind);
        let result = work(self);
        self.disk.plan.switch_to(lane);
        self.disk.plan.throttle();
        result
    }

    /// Stores the dirty nodes. They count from the next commit on.
    pub(in crate::fs) fn write_tree(&mut self) -> Outcome<Pointer> {
        if self.tree.dirty_nodes() > 0 {
            self.ledger.needed_for_nodes = self.ledger.next;
        }
        let root = self.tree.write(&mut self.disk, &mut self.space);
        for block in self.tree.take_retired() {
            self.ledger.free(Run::one(block));
        }
        root
    }

    /// Writes everything but the superblock. The flush must run before [`Self::publish`].
    pub fn begin_commit(&mut self) -> Outcome<(Commit, Flush)> {
        self.ledger.check()?;
        self.place_everything()?;
        let root = self.write_tree()?;
        let superblock = Superblock::new(
            self.ledger.next,
            root,
            self.tally.next_ino,
            self.tally.inodes,
        );
        self.ledger.next += 1;
        Ok((Commit(superblock), self.disk.device.flush()))
    }

    /// Writes the superblock over the older one. The flush must run before [`Self::end_commit`].
    pub fn publish(&mut self, commit: &Commit, flushed: Result<()>) -> Outcome<Flush> {
        self.note_flush(flushed)?;
        // That flush also covered a superblock that an earlier commit did not get to flush.
        let (sequence, slots) = (commit.0.sequence.get(), &mut self.ledger.slots);
        if slots.iter().all(|slot| slot.0 < sequence) {
            let older = usize::from(slots[1].0 < slots[0].0);
            slots[1 - older].1 = true;
            self.disk.plan.then();
            commit.0.write(&mut self.disk, self.charter.slots[older])?;
            self.disk.plan.then();
            self.ledger.slots[older] = (sequence, false);
        }
        Ok(self.disk.device.flush())
    }

    /// Reuses the blocks that no superblock points at any more.
    pub fn end_commit(&mut self, commit: &Commit, flushed: Result<()>) -> Outcome<()> {
        self.note_flush(flushed)?;
        for slot in &mut self.ledger.slots {
            slot.1 |= slot.0 == commit.0.sequence.get();
        }
        let fallback = self.ledger.fallback();
        while let Some((_, run)) = self.ledger.freed.pop_front_if(|freed| freed.0 <= fallback) {
            self.ledger.freed_blocks -= run.blocks;
            self.space.give(run);
            self.disk.discard(run)?;
        }
        Ok(())
    }

    /// A flush that found the host full has lost nothing, and can be tried again.
    pub fn note_flush(&mut self, flushed: Result<()>) -> Outcome<()> {
        if let Err(error) = &flushed
            && error.kind() != ErrorKind::HostFull
        {
            self.ledger.failure.get_or_insert(error.clone());
        }
        self.ledger.check()?;
        Ok(flushed?)
    }

    /// A whole commit, flushes and all.
    pub fn commit(&mut self) -> Outcome<()> {
        let (commit, flush) = self.begin_commit()?;
        let flush = self.publish(&commit, flush())?;
        self.end_commit(&commit, flush())
    }

    /// Commits until both slots have everything, and every freed block can be used again.
    pub fn settle(&mut self) -> Outcome<()> {
        while self.is_unsettled() {
            self.commit()?;
        }
        Ok(())
    }
}
