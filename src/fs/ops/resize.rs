//! Changing which blocks a file has without writing them: truncating, punching and preallocating.

use std::ops::Range;

use crate::{
    device::BlockDevice,
    fs::{
        alloc::{placement::PlacementHint, reserve::Purpose},
        block_io::false_if_lost,
        core::Fs,
        error::{FsError, FsResult},
        format::{
            block::{BLOCK_BYTES, Page, indexes_of},
            extent::{END_INDEX, Extent, ExtentState, MAX_EXTENT_BLOCKS},
            inode::{Inode, MAX_FILE_BYTES},
            key::Ino,
            log_record::Backing,
        },
    },
};

/// One step of unmapping ends when it has dirtied this many nodes.
const NODES_PER_STEP: usize = 8;

/// What `fallocate` can do to a range.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Fallocate {
    Reserve { keep_size: bool },
    Zero { keep_size: bool },
    Punch,
}

impl<D: BlockDevice + 'static> Fs<D> {
    /// Unmaps the first few extents in `indexes`, and says whether that was all of them.
    pub(in crate::fs) fn unmap_some(&mut self, ino: Ino, indexes: Range<u64>) -> FsResult<bool> {
        let limit = self.dirty_nodes() + NODES_PER_STEP;
        while let Some(next) = self.next_extent(ino, indexes.start)?
            && let part = next.clip(indexes.clone())
            && part.blocks > 0
        {
            if self.dirty_nodes() >= limit {
                return Ok(false);
            }
            self.remap(ino, part.with(ExtentState::Hole))?;
        }
        Ok(true)
    }

    pub(in crate::fs) fn unmap(&mut self, ino: Ino, indexes: Range<u64>) -> FsResult<()> {
        self.write_buffer.remove(ino, indexes.clone());
        loop {
            self.reserve_space(0, Purpose::Delete)?;
            if self.atomically(|fs| fs.unmap_some(ino, indexes.clone()))? {
                return Ok(());
            }
        }
    }

    pub(in crate::fs) fn resize(&mut self, ino: Ino, size: u64) -> FsResult<()> {
        if size > MAX_FILE_BYTES {
            return Err(FsError::FileTooLarge);
        }
        let grows = size > self.regular_file(ino)?.size;
        // The block that is cut in two is read from the device.
        if self.is_writable() && !grows && !size.is_multiple_of(BLOCK_BYTES) {
            self.write_back_placed(ino)?;
        }
        self.reserve_space(
            0,
            if grows {
                Purpose::Modify
            } else {
                Purpose::Delete
            },
        )?;
        let inode = self.inode(ino)?;
        if !grows {
            return self.shrink(&inode, size);
        }
        self.prepare_to_grow(&inode, size, size)?;
        self.atomically(|fs| fs.set_size(ino, size))
    }

    /// Leaves the buffer with nothing of the file but blocks that the tree has as holes.
    fn write_back_placed(&mut self, ino: Ino) -> FsResult<()> {
        if self.write_buffer.has_placed_blocks(ino) {
            self.in_background(|fs| fs.write_back(ino))?;
        }
        Ok(())
    }

    fn set_size(&mut self, ino: Ino, size: u64) -> FsResult<()> {
        let change = |inode: &mut Inode| {
            inode.size = size;
            inode.mark_modified();
        };
        self.update_inode(ino, change).map(drop)
    }

    /// A block that is cut in two gets a new place, because a later write to its old one would
    /// change bytes that the last commit still has.
    fn shrink(&mut self, inode: &Inode, size: u64) -> FsResult<()> {
        let ino = inode.ino;
        let kept = (size % BLOCK_BYTES) as usize;
        let beyond = size.div_ceil(BLOCK_BYTES);
        let last = self.extent_at(ino, size / BLOCK_BYTES..beyond)?;
        let mut page: Page = [0; _];
        let cut = match last.state {
            ExtentState::Written(block) if kept > 0 && size < inode.size => {
                let read = false_if_lost(self.io.read(block, 0, &mut page[..kept]))?;
                Some(last.with(if read {
                    ExtentState::Hole
                } else {
                    ExtentState::Lost
                }))
            }
            _ => None,
        };
        let done = self.atomically(|fs| {
            fs.set_size(ino, size)?;
            cut.map_or(Ok(()), |cut| fs.remap(ino, cut))?;
            // The list of orphans finishes the job after a crash.
            Ok(fs.unmap_some(ino, beyond..END_INDEX)? || fs.list_orphan(ino).map(|()| false)?)
        })?;
        self.write_buffer.remove(ino, beyond..END_INDEX);
        if cut.is_some_and(|cut| cut.state == ExtentState::Hole) {
            self.write_buffer
                .write(ino, last.first * BLOCK_BYTES, &page, Backing::Hole);
        } else if last.state == ExtentState::Hole {
            self.zero_within_block(ino, size..beyond * BLOCK_BYTES)?;
        }
        match (done, inode.links) {
            (true, _) => Ok(()),
            (false, 0) => self.unmap(ino, beyond..END_INDEX),
            (false, _) => self.finish_orphan(ino),
        }
    }

    pub(in crate::fs) fn fallocate(
        &mut self,
        ino: Ino,
        offset: u64,
        bytes: u64,
        how: Fallocate,
    ) -> FsResult<()> {
        let end = offset
            .checked_add(bytes)
            .filter(|&end| end <= MAX_FILE_BYTES)
            .ok_or(FsError::FileTooLarge)?;
        self.reserve_space(
            0,
            if how == Fallocate::Punch {
                Purpose::Delete
            } else {
                Purpose::Modify
            },
        )?;
        let inode = self.regular_file(ino)?;
        match how {
            Fallocate::Reserve { .. } => inode.check_may_append()?,
            Fallocate::Zero { .. } | Fallocate::Punch => inode.check_may_change()?,
        }
        let (Fallocate::Reserve { keep_size } | Fallocate::Zero { keep_size }) = how else {
            return self.punch(ino, offset..end);
        };
        self.write_back(ino)?;
        // A refusal that is certain comes first, and leaves the file as it is.
        let missing = self.unallocated(ino, indexes_of(offset..end))?;
        if missing > self.capacity().free_blocks {
            return Err(FsError::NoSpace);
        }
        if end > inode.size {
            self.prepare_to_grow(&inode, end, end)?;
        }
        self.preallocate(ino, indexes_of(offset..end), end.max(inode.size))?;
        if matches!(how, Fallocate::Zero { .. }) {
            self.zero(ino, offset..end)?;
        }
        self.reserve_space(0, Purpose::Modify)?;
        self.atomically(|fs| {
            fs.set_size(
                ino,
                if keep_size {
                    inode.size
                } else {
                    end.max(inode.size)
                },
            )
        })
    }

    fn unallocated(&mut self, ino: Ino, mut indexes: Range<u64>) -> FsResult<u64> {
        let mut blocks = 0;
        while !indexes.is_empty() {
            let extent = self.extent_at(ino, indexes.clone())?;
            blocks += if extent.state == ExtentState::Hole {
                extent.blocks
            } else {
                0
            };
            indexes.start = extent.end();
        }
        Ok(blocks)
    }

    fn preallocate(&mut self, ino: Ino, mut indexes: Range<u64>, size: u64) -> FsResult<()> {
        let hint = PlacementHint {
            size,
            growing: false,
        };
        while !indexes.is_empty() {
            let extent = self.extent_at(ino, indexes.clone())?;
            if extent.state != ExtentState::Hole {
                indexes.start = extent.end();
                continue;
            }
            self.reserve_space(1, Purpose::Grow)?;
            let wanted = extent.first
                ..extent
                    .end()
                    .min(extent.first + self.available_blocks(Purpose::Grow).unwrap_or(1));
            let hint = PlacementHint {
                growing: extent.blocks > MAX_EXTENT_BLOCKS,
                ..hint
            };
            indexes.start += self.map_new_blocks(ino, wanted, hint, |_, run| {
                Ok(ExtentState::Unwritten(run.start))
            })?;
        }
        Ok(())
    }

    /// Zeroes the partial blocks at both ends, and returns the whole ones between them.
    fn zero_ends(&mut self, ino: Ino, bytes: Range<u64>) -> FsResult<Range<u64>> {
        let whole = bytes.start.div_ceil(BLOCK_BYTES)..bytes.end / BLOCK_BYTES;
        let head_end = (whole.start * BLOCK_BYTES).min(bytes.end);
        self.zero_within_block(ino, bytes.start..head_end)?;
        self.zero_within_block(ino, (whole.end * BLOCK_BYTES).max(head_end)..bytes.end)?;
        Ok(whole)
    }

    fn punch(&mut self, ino: Ino, bytes: Range<u64>) -> FsResult<()> {
        // Otherwise a commit halfway would show the bytes from before a buffered overwrite.
        self.write_back_placed(ino)?;
        self.atomically(|fs| fs.update_inode(ino, Inode::mark_modified))?;
        let whole = self.zero_ends(ino, bytes)?;
        self.unmap(ino, whole)
    }

    /// Zeroes bytes and keeps their place.
    fn zero(&mut self, ino: Ino, bytes: Range<u64>) -> FsResult<()> {
        let mut whole = self.zero_ends(ino, bytes)?;
        while !whole.is_empty() {
            self.reserve_space(0, Purpose::Modify)?;
            let extent: Extent = self.extent_at(ino, whole.clone())?;
            let zeros = extent
                .run()
                .map_or(ExtentState::Hole, |run| ExtentState::Unwritten(run.start));
            if zeros != extent.state {
                self.atomically(|fs| fs.remap(ino, extent.with(zeros)))?;
            }
            whole.start = extent.end();
        }
        Ok(())
    }
}
