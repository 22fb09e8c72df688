//! Making sure that an operation, and the commit after it, will find the blocks they need.

use super::Fs;
use crate::{
    device::BlockDevice,
    fs::{
        alloc::{reserve::Purpose, zones::Zones},
        error::{FsError, FsResult},
        format::{
            block::{BLOCK_BYTES, BlockRange},
            key::Ino,
        },
    },
};

/// Dirty nodes are written out beyond this many, to bound memory.
const MAX_DIRTY_NODES: usize = 8192;

/// What a buffered block may need: a block of its own, and nodes in case it becomes a new extent.
const CLAIM_PER_BUFFERED_BLOCK: u64 = 7;

/// The figures of `statfs`.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Capacity {
    pub blocks: u64,
    pub free_blocks: u64,
    pub inodes: u64,
    pub free_inodes: u64,
}

impl<D: BlockDevice + 'static> Fs<D> {
    /// The blocks that can be spent on `purpose` right now, if it is affordable at all.
    pub(in crate::fs) fn available_blocks(&self, purpose: Purpose) -> Option<u64> {
        let promised = 2 * self.tree.dirty_nodes() as u64
            + CLAIM_PER_BUFFERED_BLOCK * self.write_buffer.blocks();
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
    pub(in crate::fs) fn good_blocks(&mut self, run: BlockRange) -> u64 {
        self.allocator.notice_bad_blocks(&mut self.io);
        self.allocator.good_blocks(run)
    }

    pub(in crate::fs) fn zones(&self) -> &Zones {
        self.allocator.zones()
    }

    /// Comes before every change. It may commit, so the tree must be consistent.
    pub(in crate::fs) fn reserve_space(&mut self, blocks: u64, purpose: Purpose) -> FsResult<()> {
        if !self.writable {
            return Err(FsError::ReadOnly);
        }
        self.commit_state.check()?;
        self.allocator.notice_bad_blocks(&mut self.io);
        let fits = |fs: &Self| {
            fs.available_blocks(purpose)
                .is_some_and(|available| available >= blocks)
        };
        if self.tree.dirty_nodes() > MAX_DIRTY_NODES {
            self.in_background(Self::write_tree)?;
        }
        if !fits(self) {
            self.in_background(Self::write_back_all)?;
        }
        if !fits(self) {
            self.commit_until_clean()?;
        }
        fits(self).then_some(()).ok_or(FsError::NoSpace)
    }

    /// Counts blocks that only wait for a commit as free, and leaves the reserve and the bad blocks out.
    pub fn capacity(&mut self) -> Capacity {
        self.allocator.notice_bad_blocks(&mut self.io);
        let coming = self.commit_state.freed_blocks() + self.tree.retired_blocks() as u64;
        let going = 2 * self.tree.dirty_nodes() as u64 + self.write_buffer.blocks();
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
            inodes: self.counters.inodes + free_inodes,
            free_inodes,
        }
    }
}
