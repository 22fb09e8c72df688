//! What only the checker may do: change a tree whose record of free space cannot be trusted.

use super::Fs;
use crate::{
    device::BlockDevice,
    fs::{
        error::FsResult,
        format::{
            block::{Block, BlockRange},
            key::Ino,
            superblock::{Counters, Superblock},
        },
        tree::{Bounds, WalkDepth},
    },
};

impl<D: BlockDevice + 'static> Fs<D> {
    pub(in crate::fs) fn counters(&self) -> Counters {
        self.counters
    }

    /// Prepares for changes, with the blocks that the checker has found in use.
    pub(in crate::fs) fn begin_repair(
        &mut self,
        used: impl Iterator<Item = Block>,
    ) -> FsResult<()> {
        used.for_each(|block| self.allocator.claim(BlockRange::one(block)));
        self.take_over_slots()
    }

    /// Cuts off a subtree that cannot be read.
    pub(in crate::fs) fn prune_tree(&mut self, unreadable: Bounds) -> FsResult<()> {
        self.commit_state.note_change();
        self.tree.prune(&mut self.io, unreadable)
    }

    pub(in crate::fs) fn set_counters(&mut self, counters: Counters) -> FsResult<()> {
        self.counters = counters;
        // Only a changed tree makes a commit due.
        self.update_inode(Ino::ROOT, |_| {}).map(drop)
    }

    /// Commits without freeing any block, because a damaged image may have had one in use twice.
    pub(in crate::fs) fn end_repair(&mut self) -> FsResult<()> {
        self.tree.take_retired();
        self.commit_state.forget_freed_after(0);
        self.commit_until_clean()
    }

    /// Whether one copy of a superblock can be read.
    pub(in crate::fs) fn is_sound_superblock(&mut self, block: Block) -> FsResult<bool> {
        Ok(Superblock::read(&mut self.io, block)?.is_some())
    }

    /// Rewrites the damaged copies of nodes and superblocks from their sound ones.
    pub fn repair_copies(&mut self) -> FsResult<()> {
        self.walk_tree(WalkDepth::Copies, &mut |_| {})?;
        Superblock::repair(&mut self.io, self.parameters.slots)
    }
}
