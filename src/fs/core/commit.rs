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
        error::{FsError, FsResult},
        format::{block::BlockRange, key::Ino, superblock::Superblock},
        tree::Pointer,
    },
    media::Flush,
    timing::Priority,
};

pub(in crate::fs) struct CommitState {
    /// The sequence number of the next commit.
    next: u64,
    /// The commits in the two slots, and whether each has been flushed.
    slots: [(u64, bool); 2],
    /// The first commit that has every change other than times.
    needed_for_data: u64,
    /// The first commit that has every node written so far.
    needed_for_nodes: u64,
    /// Freed blocks, each with the first commit that does not point at them.
    freed: VecDeque<(u64, BlockRange)>,
    freed_blocks: u64,
    /// After a failed flush nobody knows what the host has, so nothing more is committed.
    failure: Option<Error>,
}

impl CommitState {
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

    pub fn free(&mut self, run: BlockRange) {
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

    pub fn check(&self) -> FsResult<()> {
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
        let durable = self.commit_state.durable();
        let times = self.tree.dirty_nodes() > 0 || self.commit_state.needed_for_nodes > durable;
        self.commit_state.needed_for_data > durable
            || self.buffered_blocks > 0
            || (times && !data_only)
    }

    /// Whether a commit would save anything, or bring freed blocks nearer to their reuse.
    pub fn needs_commit(&self) -> bool {
        self.writable
            && (self.is_dirty(false)
                || self.commit_state.fallback() < self.commit_state.needed_for_nodes)
    }

    /// Whether blocks have been freed that the device has not been told to discard yet.
    pub fn holds_back_blocks(&self) -> bool {
        self.commit_state.freed_blocks > 0
    }

    /// Says once that a file has lost data on its way to the device.
    pub fn take_write_failure(&mut self, ino: Ino) -> FsResult<()> {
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
    pub fn in_background<T>(&mut self, work: impl FnOnce(&mut Self) -> T) -> T {
        let priority = self.io.plan.switch_to(Priority::WriteBack);
        let result = work(self);
        self.io.plan.switch_to(priority);
        self.io.plan.throttle();
        result
    }

    /// Stores the dirty nodes. They count from the next commit on.
    pub(in crate::fs) fn write_tree(&mut self) -> FsResult<Pointer> {
        if self.tree.dirty_nodes() > 0 {
            self.commit_state.needed_for_nodes = self.commit_state.next;
        }
        let root = self.tree.write(&mut self.io, &mut self.allocator);
        for block in self.tree.take_retired() {
            self.commit_state.free(BlockRange::one(block));
        }
        root
    }

    /// Writes everything but the superblock. The flush must run before [`Self::publish`].
    pub fn begin_commit(&mut self) -> FsResult<(Commit, Flush)> {
        self.commit_state.check()?;
        self.write_back_all()?;
        let root = self.write_tree()?;
        let superblock = Superblock::new(
            self.commit_state.next,
            root,
            self.counters.next_ino,
            self.counters.inodes,
        );
        self.commit_state.next += 1;
        Ok((Commit(superblock), self.io.device.flush()))
    }

    /// Writes the superblock over the older one. The flush must run before [`Self::end_commit`].
    pub fn publish(&mut self, commit: &Commit, flushed: Result<()>) -> FsResult<Flush> {
        self.note_flush(flushed)?;
        // That flush also covered a superblock that an earlier commit did not get to flush.
        let (sequence, slots) = (commit.0.sequence.get(), &mut self.commit_state.slots);
        if slots.iter().all(|slot| slot.0 < sequence) {
            let older = usize::from(slots[1].0 < slots[0].0);
            slots[1 - older].1 = true;
            self.io.plan.then();
            commit.0.write(&mut self.io, self.parameters.slots[older])?;
            self.io.plan.then();
            self.commit_state.slots[older] = (sequence, false);
        }
        Ok(self.io.device.flush())
    }

    /// Reuses the blocks that no superblock points at any more.
    pub fn end_commit(&mut self, commit: &Commit, flushed: Result<()>) -> FsResult<()> {
        self.note_flush(flushed)?;
        for slot in &mut self.commit_state.slots {
            slot.1 |= slot.0 == commit.0.sequence.get();
        }
        let fallback = self.commit_state.fallback();
        while let Some((_, run)) = self
            .commit_state
            .freed
            .pop_front_if(|freed| freed.0 <= fallback)
        {
            self.commit_state.freed_blocks -= run.blocks;
            self.allocator.release(run);
            self.io.discard(run)?;
        }
        Ok(())
    }

    /// A flush that found the host full has lost nothing, and can be tried again.
    pub fn note_flush(&mut self, flushed: Result<()>) -> FsResult<()> {
        if let Err(error) = &flushed
            && error.kind() != ErrorKind::HostFull
        {
            self.commit_state.failure.get_or_insert(error.clone());
        }
        self.commit_state.check()?;
        Ok(flushed?)
    }

    /// A whole commit, flushes and all.
    pub fn commit(&mut self) -> FsResult<()> {
        let (commit, flush) = self.begin_commit()?;
        let flush = self.publish(&commit, flush())?;
        self.end_commit(&commit, flush())
    }

    /// Commits until both slots have everything, and every freed block can be used again.
    pub fn commit_until_clean(&mut self) -> FsResult<()> {
        while self.needs_commit() {
            self.commit()?;
        }
        Ok(())
    }
}
