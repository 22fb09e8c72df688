//! Making sure that an operation, and the commit after it, will find the blocks they need.

use std::ops::Range;

use super::Fs;
use crate::{
    device::BlockDevice,
    fs::{
        alloc::{
            reserve::Purpose,
            zones::{Zone, Zones},
        },
        error::{FsError, FsResult},
        format::{
            bitmap::BLOCKS_PER_CHUNK,
            block::{BLOCK_BYTES, Block, BlockRange},
            extent::{Extent, MAX_EXTENT_BLOCKS},
            key::Ino,
        },
    },
};

/// Of too many dirty nodes, only this many are written at a time. The others may change again, which then costs no further write.
const SPILLED_LEAVES: usize = 256;

/// What a buffered block may need: a block of its own, and nodes in case it becomes a new extent.
const CLAIM_PER_BUFFERED_BLOCK: u64 = 7;

/// The sizes of two items in a node, with their keys.
const EXTENT_ITEM_BYTES: u64 = 32;
const BITMAP_ITEM_BYTES: u64 = 147;

/// A discard takes time for its length, which a commit that frees fewer runs than this is spared.
const MIN_RUNS_TO_CROSS_GAPS: usize = 64;

/// The figures of `statfs`.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Capacity {
    pub blocks: u64,
    pub free_blocks: u64,
    /// What one file can get of them. The rest would hold its extents and the bitmap.
    pub available_blocks: u64,
    pub inodes: u64,
    pub free_inodes: u64,
}

impl<D: BlockDevice + 'static> Fs<D> {
    /// The blocks that can be spent on `purpose` right now, if it is affordable at all.
    pub(in crate::fs) fn available_blocks(&self, purpose: Purpose) -> Option<u64> {
        let promised = 2 * self.tree.dirty_nodes() as u64
            + CLAIM_PER_BUFFERED_BLOCK * self.write_buffer.totals().blocks;
        self.allocator
            .free_blocks()
            .checked_sub(promised + purpose.reserved_blocks(self.io.blocks()))
    }

    /// Whether these blocks can go into the write buffer, with the certainty that they will find space.
    pub(in crate::fs) fn can_buffer(&self, ino: Ino, blocks: u64) -> bool {
        self.write_buffer.has_room(ino, blocks)
            && self
                .available_blocks(Purpose::Grow)
                .is_some_and(|available| available >= blocks * CLAIM_PER_BUFFERED_BLOCK)
    }

    /// How many blocks a run has before the first one that the device can no longer store.
    pub(super) fn good_blocks(&mut self, run: BlockRange) -> u64 {
        self.allocator.notice_bad_blocks(&mut self.io);
        self.allocator.good_blocks(run)
    }

    /// Cuts an extent short: before its first bad block, or after it if it starts with one. Says
    /// whether it does.
    pub(in crate::fs) fn cut_at_bad_block(&mut self, extent: &mut Extent) -> bool {
        let Some(good) = extent.run().map(|run| self.good_blocks(run)) else {
            return false;
        };
        extent.blocks = good.max(1);
        good == 0
    }

    /// Whether data can move to new blocks in this zone, or without one in any.
    pub(in crate::fs) fn has_room_in(&mut self, zone: Option<Zone>, blocks: u64) -> bool {
        self.available_blocks(Purpose::Grow) >= Some(blocks)
            && zone.is_none_or(|zone| self.allocator.make_room_in(zone, blocks))
    }

    /// Lets the next `blocks` blocks of small files lie side by side, if there is such a place.
    pub(in crate::fs) fn start_group(&mut self, blocks: u64, has_center: bool) -> bool {
        self.allocator.start_group(blocks, has_center)
    }

    pub(in crate::fs) fn zones(&self) -> &Zones {
        self.allocator.zones()
    }

    /// Comes before every change. It may commit, so the tree must be consistent.
    pub(in crate::fs) fn reserve_space(&mut self, blocks: u64, purpose: Purpose) -> FsResult<()> {
        if !self.is_writable() {
            return Err(FsError::ReadOnly);
        }
        self.commit_state.check()?;
        self.allocator.notice_bad_blocks(&mut self.io);
        let fits = |fs: &Self| {
            fs.available_blocks(purpose)
                .is_some_and(|available| available >= blocks)
        };
        if self.tree.has_too_many_dirty_nodes() {
            self.in_background(|fs| {
                fs.write_nodes(|tree, io, allocator| {
                    tree.write_oldest(io, allocator, SPILLED_LEAVES)
                })
            })?;
        }
        if !fits(self) {
            self.in_background(Self::write_back_all)?;
        }
        if !fits(self) {
            self.commit_until_clean()?;
        }
        self.commit_state.set_synced(false);
        fits(self).then_some(()).ok_or(FsError::NoSpace)
    }

    /// Gives the allocator the freed blocks that no superblock points at any more.
    pub(super) fn reuse_freed_blocks(&mut self) -> FsResult<()> {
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

    /// The blocks that the tree would need if all free space went to files: an extent for each free
    /// run and the bitmap, in two copies of nodes that may be only half full.
    fn metadata_for_free_space(&self) -> u64 {
        let free = self.allocator.free_blocks() + self.commit_state.freed_blocks();
        let runs = self.allocator.count_free_runs() + self.commit_state.freed_runs() as u64;
        let extents = (runs + free / MAX_EXTENT_BLOCKS) * EXTENT_ITEM_BYTES;
        let bitmap = free.div_ceil(BLOCKS_PER_CHUNK) * BITMAP_ITEM_BYTES;
        4 * ((extents + bitmap) / BLOCK_BYTES)
    }

    /// Tells the device of every free run that has at least `min_blocks` blocks within `range`, after
    /// the commits that free what has been deleted. Returns how many blocks that were.
    pub fn trim(&mut self, range: Range<u64>, min_blocks: u64) -> FsResult<u64> {
        if range.start >= self.io.blocks() {
            return Err(FsError::Invalid);
        }
        self.reserve_space(0, Purpose::Delete)?;
        self.commit_until_clean()?;
        let within = BlockRange::between(Block(range.start), Block(range.end));
        let mut trimmed = 0;
        for run in self
            .allocator
            .free_runs()
            .into_iter()
            .map(|run| run.overlap(within))
        {
            if run.blocks >= min_blocks.max(1) {
                self.io.discard(run)?;
                trimmed += run.blocks;
            }
        }
        Ok(trimmed)
    }

    /// Counts the log and the blocks that only wait for a commit as free, and leaves the reserve and the bad blocks out.
    pub fn capacity(&mut self) -> Capacity {
        self.allocator.notice_bad_blocks(&mut self.io);
        let log_blocks = self.log.area().map_or(0, |area| 2 * area.frames.len());
        let coming =
            self.commit_state.freed_blocks() + (self.tree.retired().len() + log_blocks) as u64;
        let going = 2 * self.tree.dirty_nodes() as u64 + self.write_buffer.totals().new_blocks;
        let reserve = Purpose::Grow.reserved_blocks(self.io.blocks());
        let free_blocks = (self.allocator.free_blocks() + coming).saturating_sub(going + reserve);
        // An empty file takes about this much of the tree's two copies.
        let free_inodes = free_blocks * (BLOCK_BYTES / 512);
        Capacity {
            blocks: self
                .io
                .blocks()
                .saturating_sub(reserve + self.allocator.bad_blocks()),
            free_blocks,
            available_blocks: free_blocks.saturating_sub(self.metadata_for_free_space()),
            inodes: self.counters.inodes + free_inodes,
            free_inodes,
        }
    }
}
