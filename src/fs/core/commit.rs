//! Commits.
//!
//! A commit writes the tree, flushes, writes a superblock, and flushes again. It comes in three
//! steps so that a caller can let go of the filesystem during the flushes. At most one such commit
//! may be under way; a whole [`Fs::commit`] may overtake it.

use super::Fs;
use crate::{
    device::BlockDevice,
    error::Result,
    fs::{
        alloc::allocator::Allocator,
        block_io::BlockIo,
        error::FsResult,
        format::{block::BlockRange, superblock::Superblock},
        tree::Tree,
    },
    media::Flush,
    timing::Priority,
};

/// Writing these takes about as long as the device does to serve a small request.
const LEAVES_PER_STEP: usize = 8;

/// A discard takes time for its length, which a commit that frees fewer runs than this is spared.
const MIN_RUNS_TO_CROSS_GAPS: usize = 64;

/// A commit that is under way.
pub(crate) struct Commit(Superblock);

impl<D: BlockDevice + 'static> Fs<D> {
    /// Whether a crash now would lose anything. With `data_only`, times do not count.
    pub fn is_dirty(&self, data_only: bool) -> bool {
        !self.commit_state.is_durable(data_only)
            || self.write_buffer.blocks() > 0
            || (!data_only && self.tree.dirty_nodes() > 0)
    }

    /// Whether a commit would save anything, or bring freed blocks nearer to their reuse.
    pub fn needs_commit(&self) -> bool {
        self.writable && (self.is_dirty(false) || !self.commit_state.is_in_both_slots())
    }

    /// The blocks that have been freed, and that the device has not been told to discard yet.
    pub fn held_back_blocks(&self) -> u64 {
        self.commit_state.freed_blocks()
    }

    /// Does `work` as write-back: no reply waits for it, unless there is too much of it.
    pub fn in_background<T>(&mut self, work: impl FnOnce(&mut Self) -> T) -> T {
        let priority = self.io.plan.switch_to(Priority::WriteBack);
        let result = work(self);
        self.io.plan.switch_to(priority);
        self.io.plan.throttle();
        result
    }

    /// Runs `write`, which stores dirty nodes. They count from the next commit on.
    pub(super) fn write_nodes<T>(
        &mut self,
        write: impl FnOnce(&mut Tree, &mut BlockIo, &mut Allocator) -> FsResult<T>,
    ) -> FsResult<T> {
        if self.tree.dirty_nodes() > 0 {
            self.commit_state.note_nodes_written();
        }
        let written = write(&mut self.tree, &mut self.io, &mut self.allocator);
        for block in self.tree.take_retired() {
            self.commit_state.free(BlockRange::one(block));
        }
        written
    }

    /// About how many calls of [`Self::prepare_commit`] would leave little for the commit to write.
    pub fn steps_to_commit(&self) -> usize {
        self.write_buffer.files().count() + self.tree.dirty_nodes() / LEAVES_PER_STEP
    }

    /// Writes a little of what the next commit has to, so that a caller can let go of the filesystem
    /// in between.
    pub fn prepare_commit(&mut self) -> FsResult<()> {
        self.commit_state.check()?;
        match self.write_buffer.first_file() {
            Some(ino) => self.write_back(ino, true),
            None if self.tree.dirty_nodes() < 2 * LEAVES_PER_STEP => Ok(()),
            None => self.write_nodes(|tree, io, allocator| {
                tree.write_oldest(io, allocator, LEAVES_PER_STEP)
            }),
        }
    }

    /// Writes everything but the superblock. The flush must run before [`Self::publish`].
    pub fn begin_commit(&mut self) -> FsResult<(Commit, Flush)> {
        self.commit_state.check()?;
        self.write_back_all()?;
        let root = self.write_nodes(Tree::write)?;
        let superblock = Superblock::new(self.commit_state.begin(), root, self.counters);
        Ok((Commit(superblock), self.io.device.flush()))
    }

    /// Writes the superblock over the older one. The flush must run before [`Self::end_commit`].
    pub fn publish(&mut self, commit: &Commit, flushed: Result<()>) -> FsResult<Flush> {
        self.note_flush(flushed)?;
        let sequence = commit.0.sequence.get();
        if let Some(slot) = self.commit_state.choose_slot(sequence) {
            self.io.plan.then();
            commit.0.write(&mut self.io, self.parameters.slots[slot])?;
            self.io.plan.then();
            self.commit_state.note_slot_written(slot, sequence);
        }
        Ok(self.io.device.flush())
    }

    /// Reuses the blocks that no superblock points at any more.
    pub fn end_commit(&mut self, commit: &Commit, flushed: Result<()>) -> FsResult<()> {
        self.note_flush(flushed)?;
        self.commit_state.note_slot_flushed(commit.0.sequence.get());
        let freed = Vec::from_iter(std::iter::from_fn(|| self.commit_state.pop_reusable()));
        freed.iter().for_each(|&run| self.allocator.release(run));
        self.discard_joined(freed)
    }

    /// Discards free runs together with the free gaps between them. A hybrid's disk punches a hole
    /// for each discard, and an enclosure frees parity only for a discard of whole stripes.
    fn discard_joined(&mut self, mut runs: Vec<BlockRange>) -> FsResult<()> {
        runs.sort_unstable_by_key(|run| run.start);
        let crosses_gaps = runs.len() >= MIN_RUNS_TO_CROSS_GAPS;
        let can_join = |run: &BlockRange, next: &BlockRange| {
            let gap = BlockRange::between(run.end(), next.start);
            gap.blocks == 0 || (crosses_gaps && self.allocator.is_free(gap))
        };
        runs.chunk_by(can_join).try_for_each(|joined| {
            let end = joined[joined.len() - 1].end();
            self.io.discard(BlockRange::between(joined[0].start, end))
        })
    }

    /// Takes the result of a flush. A failure that is not transient stops all commits.
    pub fn note_flush(&mut self, flushed: Result<()>) -> FsResult<()> {
        self.commit_state.note_flush(flushed)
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
