//! Making sure that an operation, and the commit after it, will find the blocks they need.

use super::Fs;
use crate::{
    device::BlockDevice,
    fs::{
        error::{FsError, FsResult},
        format::block::BLOCK_BYTES,
    },
};

/// Dirty nodes are written out beyond this many, to bound memory.
const MAX_DIRTY_NODES: usize = 8192;

/// Both copies of the nodes that one step of any operation may dirty.
const STEP_BLOCKS: u64 = 48;

/// A buffered block's own place, and nodes in case it becomes an extent of its own.
pub(in crate::fs) const CLAIM_PER_BUFFERED_BLOCK: u64 = 7;

/// How much of the reserve an operation may use.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(in crate::fs) enum Purpose {
    /// None.
    Grow,
    /// Half.
    Modify,
    /// All.
    Delete,
}

/// The figures of `statfs`.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Capacity {
    pub blocks: u64,
    pub free_blocks: u64,
    pub inodes: u64,
    pub free_inodes: u64,
}

impl<D: BlockDevice + 'static> Fs<D> {
    fn reserved_blocks(&self, purpose: Purpose) -> u64 {
        let reserve = (self.io.blocks() / 256).max(STEP_BLOCKS);
        STEP_BLOCKS
            + match purpose {
                Purpose::Grow => reserve,
                Purpose::Modify => reserve / 2,
                Purpose::Delete => 0,
            }
    }

    /// The blocks that can be spent on `purpose` right now, if it is affordable at all.
    pub(in crate::fs) fn available_blocks(&self, purpose: Purpose) -> Option<u64> {
        let promised =
            2 * self.tree.dirty_nodes() as u64 + CLAIM_PER_BUFFERED_BLOCK * self.buffered_blocks;
        self.allocator
            .free_blocks()
            .checked_sub(promised + self.reserved_blocks(purpose))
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
        let going = 2 * self.tree.dirty_nodes() as u64 + self.buffered_blocks;
        let reserve = self.reserved_blocks(Purpose::Grow);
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
