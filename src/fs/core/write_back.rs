//! Giving file data its place: delayed until the file's size is known, and by that size.

use std::{collections::BTreeMap, ops::Range};

use super::{Fs, space::Purpose};
use crate::{
    device::BlockDevice,
    fs::{
        alloc::allocator::AllocRequest,
        error::{FsError, FsResult},
        format::{
            block::{BLOCK_BYTES, BlockRange, Page},
            extent::{END_INDEX, Extent, ExtentState, MAX_EXTENT_BLOCKS},
            key::Ino,
        },
    },
};

/// A file's blocks that have no place yet, by their index.
pub(in crate::fs) type Buffer = BTreeMap<u64, Box<Page>>;

pub(in crate::fs) const MAX_BUFFERED_PER_FILE: u64 = 2048;
pub(in crate::fs) const MAX_BUFFERED: u64 = 8192;

/// The room that a growing file is given follows its size, within these blocks.
const ROOM_TO_GROW: Range<u64> = 256..16_384;

/// What is known of a file when it needs blocks.
#[derive(Debug, Clone, Copy)]
pub(in crate::fs) struct PlacementHint {
    pub size: u64,
    pub growing: bool,
}

impl<D: BlockDevice + 'static> Fs<D> {
    /// Finds blocks for the start of `indexes`, or all of them.
    fn allocate(
        &mut self,
        ino: Ino,
        indexes: Range<u64>,
        hint: PlacementHint,
    ) -> FsResult<BlockRange> {
        let large = hint.size > self.parameters.small_file_limit;
        let previous = indexes
            .start
            .checked_sub(1)
            .map(|before| self.extent_at(ino, before..indexes.start));
        let headroom = (hint.size / BLOCK_BYTES).clamp(ROOM_TO_GROW.start, ROOM_TO_GROW.end);
        self.allocator.allocate(AllocRequest {
            blocks: (indexes.end - indexes.start).min(MAX_EXTENT_BLOCKS),
            large,
            goal: previous
                .transpose()?
                .and_then(Extent::run)
                .map(BlockRange::end),
            headroom: if large && hint.growing { headroom } else { 0 },
        })
    }

    /// Gives new blocks to the start of `indexes`, which lie within one extent or hole. `fill` gets
    /// to write them and says what they hold. If the device refuses them, it gets others. Returns how
    /// many they were.
    pub(in crate::fs) fn map_new_blocks(
        &mut self,
        ino: Ino,
        indexes: Range<u64>,
        hint: PlacementHint,
        mut fill: impl FnMut(&mut Self, BlockRange) -> FsResult<ExtentState>,
    ) -> FsResult<u64> {
        loop {
            self.allocator.notice_bad_blocks(&mut self.io);
            let run = self.allocate(ino, indexes.clone(), hint)?;
            let mapped = self.atomically(|fs| {
                let state = fill(fs, run)?;
                fs.remap(
                    ino,
                    Extent::new(indexes.start..indexes.start + run.blocks, state),
                )
            });
            let Err(error) = mapped else {
                return Ok(run.blocks);
            };
            self.allocator.release(run);
            self.io.discard(run)?;
            if error != FsError::Lost || self.io.refused.is_empty() {
                return Err(error);
            }
        }
    }

    /// Writes as much of `data` as fits to new blocks.
    pub(in crate::fs) fn write_new(
        &mut self,
        run: BlockRange,
        data: &[u8],
    ) -> FsResult<ExtentState> {
        let data = &data[..(run.blocks * BLOCK_BYTES) as usize];
        self.io
            .write(run.start, data)
            .map(|()| ExtentState::Written(run.start))
    }

    pub(in crate::fs) fn buffered(&self, ino: Ino) -> u64 {
        self.buffers
            .get(&ino)
            .map_or(0, |buffer| buffer.len() as u64)
    }

    pub(in crate::fs) fn buffered_page(&mut self, ino: Ino, index: u64) -> &mut Page {
        self.buffers
            .entry(ino)
            .or_default()
            .entry(index)
            .or_insert_with(|| {
                self.buffered_blocks += 1;
                Box::new([0; _])
            })
    }

    pub(in crate::fs) fn drop_buffered(&mut self, ino: Ino, indexes: Range<u64>) {
        if let Some(buffer) = self.buffers.get_mut(&ino).filter(|_| !indexes.is_empty()) {
            self.buffered_blocks -= buffer.extract_if(indexes, |_, _| true).count() as u64;
            if buffer.is_empty() {
                self.buffers.remove(&ino);
            }
        }
    }

    /// Writes a file's buffered blocks. Those that the device refuses for now stay buffered.
    pub(in crate::fs) fn write_back(&mut self, ino: Ino, growing: bool) -> FsResult<()> {
        while let Some(buffer) = self.buffers.get(&ino) {
            let first = buffer.keys().next().copied().unwrap_or_default();
            let pages = buffer
                .iter()
                .zip(first..)
                .take_while(|(page, index)| page.0 == index);
            let data = pages
                .map(|(page, _)| &page.1[..])
                .collect::<Vec<_>>()
                .concat();
            match self.write_back_pages(ino, first, &data, growing) {
                Err(error @ FsError::Damaged(_)) => {
                    log::error!("cannot write back inode {}: {error}", ino.0);
                    self.abandon_buffer(ino);
                }
                placed => placed.inspect_err(|_| self.writes_through = true)?,
            }
        }
        Ok(())
    }

    fn write_back_pages(
        &mut self,
        ino: Ino,
        mut first: u64,
        mut data: &[u8],
        growing: bool,
    ) -> FsResult<()> {
        let hint = PlacementHint {
            size: self.inode(ino)?.size,
            growing,
        };
        while !data.is_empty() {
            let indexes = first..first + data.len() as u64 / BLOCK_BYTES;
            let blocks =
                self.map_new_blocks(ino, indexes, hint, |fs, run| fs.write_new(run, data))?;
            self.drop_buffered(ino, first..first + blocks);
            (first, data) = (first + blocks, &data[(blocks * BLOCK_BYTES) as usize..]);
        }
        Ok(())
    }

    /// Gives up on buffered blocks that a damaged tree cannot map. They must not read as holes.
    fn abandon_buffer(&mut self, ino: Ino) {
        let indexes: Vec<u64> = self
            .buffers
            .get(&ino)
            .into_iter()
            .flat_map(Buffer::keys)
            .copied()
            .collect();
        for index in indexes {
            // Where this fails, readers fail on the same node.
            let _ = self
                .atomically(|fs| fs.remap(ino, Extent::new(index..index + 1, ExtentState::Lost)));
        }
        self.drop_buffered(ino, 0..END_INDEX);
        self.failed_writes.insert(ino);
    }

    pub(in crate::fs) fn write_back_all(&mut self) -> FsResult<()> {
        while let Some(&ino) = self.buffers.keys().next() {
            self.write_back(ino, true)?;
        }
        self.writes_through = false;
        Ok(())
    }

    /// A writer has closed the file, so its size is known.
    pub fn close(&mut self, ino: Ino) -> FsResult<()> {
        if self.buffered(ino) == 0 || self.inode(ino)?.links == 0 {
            return Ok(());
        }
        self.in_background(|fs| fs.write_back(ino, false))
    }

    /// Moves a file that is growing past the limit out of the center. That is only a preference, so
    /// what cannot be moved stays.
    pub(in crate::fs) fn move_to_outer_zone(&mut self, ino: Ino, size: u64) {
        let (mut index, end) = (0, self.parameters.small_file_limit.div_ceil(BLOCK_BYTES));
        while let Ok(Some(next)) = self.next_extent(ino, index)
            && next.first.max(index) < end
        {
            let extent = next.clip(index..end);
            index = extent.first + self.move_extent(ino, extent, size).unwrap_or(extent.blocks);
        }
    }

    fn move_extent(&mut self, ino: Ino, extent: Extent, size: u64) -> FsResult<u64> {
        let affordable = self
            .available_blocks(Purpose::Grow)
            .is_some_and(|available| available >= extent.blocks);
        let Some(old) = extent
            .run()
            .filter(|&run| affordable && self.allocator.should_move_out(run))
        else {
            return Ok(extent.blocks);
        };
        self.map_new_blocks(
            ino,
            extent.first..extent.end(),
            PlacementHint {
                size,
                growing: true,
            },
            |fs, run| {
                if extent.state == ExtentState::Unwritten(old.start) {
                    return Ok(ExtentState::Unwritten(run.start));
                }
                let mut data = vec![0; (run.blocks * BLOCK_BYTES) as usize];
                fs.io.read(old.start, 0, &mut data)?;
                fs.io.plan.then();
                fs.write_new(run, &data)
            },
        )
    }
}
