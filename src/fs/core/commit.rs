//! Commits.
//!
//! A full commit writes the tree, flushes, writes a superblock, and flushes again. A small one writes a record
//! to the intent log, and flushes. Either comes in three steps so that a caller can let go of the filesystem
//! during the flushes. At most one such commit may be under way; a whole [`Fs::commit`] may overtake it.

use super::{Fs, log_writer::PendingRecord};
use crate::{
    device::BlockDevice,
    error::Result,
    fs::{
        alloc::allocator::Allocator,
        block_io::BlockIo,
        error::FsResult,
        format::{block::BlockRange, superblock::Superblock},
        tree::Tree,
        write_buffer::Selection,
    },
    media::{Feature, Flush},
    timing::Priority,
};

/// Writing these takes about as long as the device does to serve a small request.
const LEAVES_PER_STEP: usize = 8;
const BLOCKS_PER_STEP: u64 = 16;

/// A record carries up to this much data. That is written three times in all, so more is cheaper in its place.
const MAX_LOGGED_BYTES: u64 = 16 << 10;

/// What a commit is for.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum CommitKind {
    /// Making everything durable in the cheapest way. With `data_only`, times do not count.
    Sync { data_only: bool, starts_log: bool },
    /// Folding all changes into the tree.
    Full,
    /// The same, and giving up the intent log.
    Clean,
}

/// A commit that is under way.
pub(crate) struct Commit(Means);

/// What makes it durable.
enum Means {
    /// The device has all that is needed, and only has to flush it.
    Flush,
    Record(PendingRecord),
    Full(Superblock),
}

impl Commit {
    /// Whether it needs no further step, but for [`Fs::note_flush`].
    pub fn is_only_flush(&self) -> bool {
        matches!(self.0, Means::Flush)
    }
}

fn no_flush() -> Flush {
    Box::new(|| Ok(()))
}

impl<D: BlockDevice + 'static> Fs<D> {
    /// Whether a crash now would lose anything. With `data_only`, times do not count.
    pub fn is_dirty(&self, data_only: bool) -> bool {
        let buffered = self.write_buffer.totals();
        let is_buffer_durable = !self.write_buffer.is_outdated_in_log()
            && (buffered.blocks == 0 || (buffered.unlogged_bytes == 0 && self.log.is_ready()));
        self.writable && !(is_buffer_durable && self.is_tree_durable(data_only))
    }

    /// Whether an operation would be lost. Folding the log into the tree loses nothing if it fails halfway.
    pub fn has_unsynced_operations(&self) -> bool {
        !self.commit_state.is_synced() && self.is_dirty(true)
    }

    /// Comes before each step that writes for a commit.
    fn check_may_commit(&mut self) -> FsResult<()> {
        self.commit_state
            .set_synced(!self.has_unsynced_operations());
        self.commit_state.check()
    }

    fn is_tree_durable(&self, data_only: bool) -> bool {
        self.is_tree_stored(data_only) || self.log.has_tree(data_only)
    }

    /// Whether it is durable without the log.
    fn is_tree_stored(&self, data_only: bool) -> bool {
        self.commit_state.is_durable(data_only) && (data_only || self.tree.dirty_nodes() == 0)
    }

    /// Whether a full commit would store anything, or bring freed blocks nearer to their reuse.
    pub fn needs_commit(&self) -> bool {
        let is_stored = self.is_tree_stored(false)
            && self.write_buffer.totals().blocks == 0
            && !self.write_buffer.is_outdated_in_log();
        self.writable && !(is_stored && self.commit_state.is_in_both_slots())
    }

    /// Whether a commit of this kind has anything to do. A sync has at least to flush.
    pub fn is_due(&self, kind: CommitKind) -> bool {
        match kind {
            CommitKind::Sync { .. } => true,
            CommitKind::Full => self.needs_commit(),
            CommitKind::Clean => self.needs_commit() || (self.writable && self.has_log()),
        }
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

    /// The buffered files that a commit writes to their places. None if a record can carry their data.
    fn files_to_write_back(&self, kind: CommitKind) -> Option<Selection> {
        let buffered = self.write_buffer.totals();
        match kind {
            CommitKind::Sync { data_only, .. } if self.can_log() => {
                let needs_no_record =
                    buffered.overwrites == buffered.blocks && self.is_tree_durable(data_only);
                (needs_no_record || buffered.unlogged_bytes > MAX_LOGGED_BYTES)
                    .then_some(Selection::Unlogged)
            }
            _ => self.writable.then_some(Selection::All),
        }
    }

    /// Whether a commit of this kind would write the tree.
    fn writes_tree(&self, kind: CommitKind) -> bool {
        match kind {
            CommitKind::Sync { data_only, .. } => self.is_dirty(data_only) && !self.can_log(),
            _ => self.writable,
        }
    }

    /// About how many calls of [`Self::prepare_commit`] would leave little for the commit to write.
    pub fn steps_to_commit(&self) -> usize {
        let data_steps = self.write_buffer.totals().blocks / BLOCKS_PER_STEP;
        data_steps as usize + self.tree.dirty_nodes() / LEAVES_PER_STEP
    }

    /// Writes a little of what the next commit has to, so that a caller can let go of the filesystem
    /// in between. False if little is left.
    pub fn prepare_commit(&mut self, kind: CommitKind) -> FsResult<bool> {
        self.check_may_commit()?;
        if let Some(selection) = self.files_to_write_back(kind)
            && self.write_back_some(selection, BLOCKS_PER_STEP)? > 0
        {
            return Ok(true);
        }
        if !self.writes_tree(kind) || self.tree.dirty_nodes() < 2 * LEAVES_PER_STEP {
            return Ok(false);
        }
        self.write_nodes(|tree, io, allocator| tree.write_oldest(io, allocator, LEAVES_PER_STEP))?;
        Ok(true)
    }

    /// Writes all that has to be flushed before [`Self::publish`].
    pub fn begin_commit(&mut self, kind: CommitKind) -> FsResult<(Commit, Flush)> {
        self.check_may_commit()?;
        if let CommitKind::Sync { data_only, .. } = kind
            && let Some(begun) = self.begin_small_commit(kind, data_only)?
        {
            return Ok(begun);
        }
        self.write_back_all()?;
        if kind == CommitKind::Clean || self.has_bad_block(self.log_blocks()) {
            self.end_log()?;
        }
        if matches!(kind, CommitKind::Sync { starts_log, .. } if starts_log) {
            self.start_log()?;
        }
        if self.write_buffer.is_outdated_in_log() {
            self.commit_state.note_change();
        }
        self.write_buffer.take_log_entries(|_| {});
        self.log
            .begin_full_commit(self.commit_state.next_sequence());
        let root = self.write_nodes(Tree::write)?;
        let superblock = Superblock::new(self.commit_state.begin(), root, self.counters);
        Ok((Commit(Means::Full(superblock)), self.io.flush()))
    }

    /// None if it takes a full commit.
    fn begin_small_commit(
        &mut self,
        kind: CommitKind,
        data_only: bool,
    ) -> FsResult<Option<(Commit, Flush)>> {
        match self.files_to_write_back(kind) {
            Some(Selection::All) => self.write_back_all()?,
            Some(selection) => _ = self.write_back_some(selection, u64::MAX)?,
            None => {}
        }
        if !self.is_dirty(data_only) {
            return Ok(Some((Commit(Means::Flush), self.io.flush())));
        }
        let record = self.can_log().then(|| self.take_record()).transpose()?;
        let Some(record) = record.flatten() else {
            return Ok(None);
        };
        let is_begun = record.needs_barrier || self.write_record(&record)?;
        Ok(is_begun.then(|| (Commit(Means::Record(record)), self.io.flush())))
    }

    /// Writes what makes the commit count: a record that had to wait, or a superblock over the older one. The
    /// flush must run before [`Self::end_commit`].
    pub fn publish(&mut self, commit: &Commit, flushed: Result<()>) -> FsResult<Flush> {
        self.note_flush(flushed)?;
        match &commit.0 {
            Means::Full(superblock) => {
                let sequence = superblock.sequence.get();
                if let Some(slot) = self.commit_state.choose_slot(sequence) {
                    self.io.plan.then();
                    superblock.write(&mut self.io, self.parameters.slots[slot])?;
                    self.io.plan.then();
                    self.commit_state.note_slot_written(slot, sequence);
                }
            }
            Means::Record(record) if record.needs_barrier => {
                self.io.plan.then();
                // A commit that has overtaken it may have failed, and may have freed the log's blocks.
                if !self.log.follows(record.id.sequence) || !self.write_record(record)? {
                    return self.commit().map(|()| no_flush());
                }
            }
            Means::Record(_) | Means::Flush => return Ok(no_flush()),
        }
        Ok(self.io.flush())
    }

    /// Reuses the blocks that no superblock points at any more.
    pub fn end_commit(&mut self, commit: &Commit, flushed: Result<()>) -> FsResult<()> {
        self.note_flush(flushed)?;
        match &commit.0 {
            Means::Flush => {}
            Means::Record(record) => {
                let next_frame = record.id.first_frame + record.frames.len();
                self.log.continue_at(record.id.sequence, next_frame);
            }
            Means::Full(superblock) => {
                let sequence = superblock.sequence.get();
                self.commit_state.note_slot_flushed(sequence);
                self.log.continue_at(sequence, 0);
                self.reuse_freed_blocks()?;
            }
        }
        Ok(())
    }

    /// Takes the result of a flush. A failure that is not transient stops all commits.
    pub fn note_flush(&mut self, flushed: Result<()>) -> FsResult<()> {
        if flushed.is_err() {
            self.log.note_failure();
        }
        self.commit_state.note_flush(flushed)
    }

    /// A whole commit, flushes and all.
    pub fn commit_as(&mut self, kind: CommitKind) -> FsResult<()> {
        let (commit, flush) = self.begin_commit(kind)?;
        let flush = self.publish(&commit, flush())?;
        self.end_commit(&commit, flush())
    }

    pub fn commit(&mut self) -> FsResult<()> {
        self.commit_as(CommitKind::Full)
    }

    /// Commits until both slots have everything, and every freed block can be used again, the log's too.
    pub fn commit_until_clean(&mut self) -> FsResult<()> {
        if self.is_due(CommitKind::Clean) {
            self.commit_as(CommitKind::Clean)?;
        }
        while self.needs_commit() {
            self.commit()?;
        }
        Ok(())
    }

    /// The last commits of a mount. They let older releases open the image again, if it has nothing that is new to them.
    pub fn commit_for_unmount(&mut self) -> FsResult<()> {
        self.commit_until_clean()?;
        for (feature, is_used) in [
            (Feature::IntentLog, self.has_log_item()),
            (Feature::ZoneChoices, self.has_zone_choices()),
        ] {
            if self.writable && is_used == Ok(false) {
                let _ = self.io.device.set_feature(feature, false);
            }
        }
        Ok(())
    }
}
