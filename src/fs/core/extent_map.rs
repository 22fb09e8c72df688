//! Looking up and changing the map from a file's blocks to the device's.

use std::ops::Range;

use super::Fs;
use crate::{
    device::BlockDevice,
    fs::{
        error::FsResult,
        format::{
            extent::{END_INDEX, Extent, ExtentState},
            key::{Ino, ItemKind},
        },
    },
};

impl<D: BlockDevice + 'static> Fs<D> {
    /// The extent that has the block at `index`, or else the next one.
    pub(in crate::fs) fn next_extent(&mut self, ino: Ino, index: u64) -> FsResult<Option<Extent>> {
        let device_blocks = self.io.blocks();
        self.first_item(ItemKind::EXTENT.from(ino, index), |key, value| {
            Extent::decode(key, value, device_blocks)
        })
    }

    /// The extent or the hole at the start of `indexes`, as far as they go.
    pub(in crate::fs) fn extent_at(&mut self, ino: Ino, indexes: Range<u64>) -> FsResult<Extent> {
        Ok(match self.next_extent(ino, indexes.start)? {
            Some(next) if next.first <= indexes.start => next.clip(indexes),
            Some(next) => Extent::new(
                indexes.start..indexes.end.min(next.first),
                ExtentState::Hole,
            ),
            None => Extent::new(indexes, ExtentState::Hole),
        })
    }

    /// Gives new content to blocks that lie within one extent or one hole.
    /// It also updates the bitmap and the inode's block count, and frees the blocks that it replaces.
    pub(in crate::fs) fn remap(&mut self, ino: Ino, new: Extent) -> FsResult<()> {
        let mut replaced = None;
        if let Some(old) = self
            .next_extent(ino, new.first)?
            .filter(|old| old.first <= new.first)
        {
            replaced = old.clip(new.first..new.end()).run();
            let head = old.clip(0..new.first);
            let tail = old.clip(new.end()..END_INDEX);
            if tail.blocks == 0 {
                self.remove_item(old.key(ino))?;
            }
            for rest in [head, tail].into_iter().filter(|rest| rest.blocks > 0) {
                self.put_item(rest.key(ino), &rest.encode())?;
            }
        }
        if new.state != ExtentState::Hole {
            self.insert_extent(ino, new)?;
        }
        if replaced == new.run() {
            return Ok(());
        }
        if let Some(run) = replaced {
            self.mark_blocks(run, false)?;
            self.commit_state.free(run);
            self.allocator.release_window(run.end());
        }
        new.run()
            .map_or(Ok(()), |run| self.mark_blocks(run, true))?;
        let [lost, gained] = [replaced, new.run()].map(|run| run.map_or(0, |run| run.blocks));
        self.update_inode(ino, |inode| {
            inode.blocks = (inode.blocks + gained).saturating_sub(lost)
        })
        .map(drop)
    }

    fn insert_extent(&mut self, ino: Ino, mut new: Extent) -> FsResult<()> {
        if let Some(before) = new.first.checked_sub(1)
            && let Some(previous) = self.next_extent(ino, before)?
            && let Some(joined) = previous.join(new)
        {
            self.remove_item(previous.key(ino))?;
            new = joined;
        }
        let next = self.next_extent(ino, new.end())?;
        let new = next.and_then(|next| new.join(next)).unwrap_or(new);
        self.put_item(new.key(ino), &new.encode())
    }
}
