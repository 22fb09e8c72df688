//! Writing files: into the write buffer, or straight to the device if the write is direct or a long overwrite.
//!
//! What a file's last block holds past the file's end means nothing. Growing the file zeroes it.

use std::{borrow::Cow, ops::Range};

use itertools::Itertools;

use super::read::IoMode;
use crate::{
    device::BlockDevice,
    fs::{
        alloc::{placement::PlacementHint, reserve::Purpose},
        block_cache::KeptFor,
        core::Fs,
        error::{FsError, FsResult},
        format::{
            block::{BLOCK_BYTES, Block, BlockRange, Page, indexes_of},
            extent::{Extent, ExtentState},
            inode::{Inode, MAX_FILE_BYTES},
            key::Ino,
            log_record::Backing,
        },
    },
};

/// An overwrite of this length pays for its own seek.
const LONG_OVERWRITE_BYTES: usize = 128 << 10;

/// Small overwrites that follow each other read so many of the old blocks at once.
const UPDATE_READ_AHEAD_BLOCKS: u64 = 32;

/// Some bytes on their way into a file.
#[derive(Clone, Copy)]
struct WriteRange<'a> {
    ino: Ino,
    offset: u64,
    data: &'a [u8],
}

impl<'a> WriteRange<'a> {
    fn end(self) -> u64 {
        self.offset + self.data.len() as u64
    }

    fn indexes(self) -> Range<u64> {
        indexes_of(self.offset..self.end())
    }

    /// The part before the block at `index`.
    fn before(self, index: u64) -> Self {
        let bytes = (index * BLOCK_BYTES)
            .min(self.end())
            .saturating_sub(self.offset);
        Self {
            data: &self.data[..bytes as usize],
            ..self
        }
    }

    /// The bytes, with zeros around them that make whole blocks.
    fn padded(self) -> Cow<'a, [u8]> {
        let bytes = self.indexes().count() * BLOCK_BYTES as usize;
        if bytes == self.data.len() {
            return Cow::Borrowed(self.data);
        }
        let mut blocks = vec![0; bytes];
        blocks[(self.offset % BLOCK_BYTES) as usize..][..self.data.len()]
            .copy_from_slice(self.data);
        Cow::Owned(blocks)
    }
}

impl<D: BlockDevice + 'static> Fs<D> {
    /// Returns how many bytes were written, which is fewer than all if the rest failed.
    pub(in crate::fs) fn write(
        &mut self,
        ino: Ino,
        offset: u64,
        data: &[u8],
        io_mode: IoMode,
    ) -> FsResult<usize> {
        offset
            .checked_add(data.len() as u64)
            .filter(|&end| end <= MAX_FILE_BYTES)
            .ok_or(FsError::FileTooLarge)?;
        let whole = WriteRange { ino, offset, data };
        match io_mode {
            IoMode::Direct => self.write_all(whole, io_mode),
            IoMode::Buffered => self.in_background(|fs| fs.write_all(whole, io_mode)),
        }
    }

    fn write_all(&mut self, whole: WriteRange<'_>, io_mode: IoMode) -> FsResult<usize> {
        self.reserve_space(0, Purpose::Modify)?;
        let inode = self.regular_file(whole.ino)?;
        inode.check_may_append()?;
        if whole.end() > inode.size && !whole.data.is_empty() {
            self.prepare_to_grow(&inode, whole.offset, whole.end())?;
        }
        let mut done = 0;
        while done < whole.data.len() {
            let rest = WriteRange {
                offset: whole.offset + done as u64,
                data: &whole.data[done..],
                ..whole
            };
            match self.write_some(rest, io_mode) {
                Ok(bytes) => done += bytes,
                Err(error) if done == 0 => return Err(error),
                Err(_) => break,
            }
        }
        Ok(done)
    }

    /// Writes as far as the extent or the hole at the start of `rest` goes.
    fn write_some(&mut self, rest: WriteRange<'_>, io_mode: IoMode) -> FsResult<usize> {
        self.reserve_space(0, Purpose::Modify)?;
        let ino = rest.ino;
        let mut extent = self.extent_at(ino, rest.indexes())?;
        let mut backing = self.backing_to_buffer(rest.before(extent.end()), extent, io_mode);
        if let Some(wanted) = backing
            && self.can_buffer(ino, extent.blocks)
        {
            let range = rest.before(extent.end());
            if wanted != Backing::Written || self.load_partial_blocks(range, extent)? {
                return self.write_buffered(range, wanted);
            }
            backing = None;
        }
        let is_in_the_way = match extent.run() {
            Some(_) if backing.is_none() => {
                self.write_buffer.has_any(ino, extent.first..extent.end())
            }
            _ => self.write_buffer.totals_of(ino).blocks > 0,
        };
        if is_in_the_way {
            // Placing changes the extents, and may leave room to buffer again.
            return self.write_back(ino).map(|()| 0);
        }
        if backing.is_some() && self.write_buffer.totals().blocks > 0 {
            return self.write_back_all().map(|()| 0);
        }
        if extent.run().is_none() {
            self.reserve_space(1, Purpose::Grow)?;
            extent.blocks = extent
                .blocks
                .min(self.available_blocks(Purpose::Grow).unwrap_or(1));
        }
        let is_bad = self.cut_at_bad_block(&mut extent);
        let range = rest.before(extent.end());
        let size = self.inode(ino)?.size;
        let skip = (range.offset % BLOCK_BYTES) as usize;
        if is_bad && self.move_bad_block(ino, extent, skip, range.data)? {
            return self
                .atomically(|fs| fs.note_write(range))
                .map(|_| range.data.len());
        }
        let Some(run) = extent.run() else {
            let written = self.write_to_new_blocks(range, extent, size, rest.end())?;
            return Ok(written.data.len());
        };
        match self.write_in_place(range, extent, run.start, size) {
            // A block has just turned out to be bad, so the next try moves it.
            Err(FsError::Lost) if !is_bad && self.io.has_refused() => Ok(0),
            written => written.map(|()| range.data.len()),
        }
    }

    fn write_in_place(
        &mut self,
        range: WriteRange<'_>,
        extent: Extent,
        start: Block,
        size: u64,
    ) -> FsResult<()> {
        let written = extent.with(ExtentState::Written(start));
        if extent == written {
            let skip = range.offset % BLOCK_BYTES;
            let is_last = range.end() >= size;
            self.io.overwrite(start, skip, range.data, is_last)?;
            return self.atomically(|fs| fs.note_write(range)).map(drop);
        }
        self.io.write(start, &range.padded())?;
        self.atomically(|fs| {
            fs.remap(range.ino, written)?;
            fs.note_write(range).map(drop)
        })
    }

    /// What the range lies on, if it should go into the buffer.
    fn backing_to_buffer(
        &self,
        range: WriteRange<'_>,
        extent: Extent,
        io_mode: IoMode,
    ) -> Option<Backing> {
        match extent.state {
            _ if io_mode == IoMode::Direct => None,
            ExtentState::Hole => Some(Backing::Hole),
            _ if !self.buffers_overwrites => None,
            _ if range.data.len() >= LONG_OVERWRITE_BYTES || self.write_buffer.is_stalled() => None,
            ExtentState::Written(_) => Some(Backing::Written),
            ExtentState::Unwritten(_) => Some(Backing::Unwritten),
            ExtentState::Lost => None,
        }
    }

    /// Buffers the blocks at either end of the range, if it leaves some of their bytes as they are. If one has lost
    /// a sector, it buffers neither and returns false: the other would be in the way of the write that follows.
    fn load_partial_blocks(&mut self, range: WriteRange<'_>, extent: Extent) -> FsResult<bool> {
        let size = self.inode(range.ino)?.size;
        let mut pages = Vec::new();
        for index in [extent.first, extent.end() - 1].into_iter().dedup() {
            let used = index * BLOCK_BYTES..size.min((index + 1) * BLOCK_BYTES);
            let is_partial = range.offset > used.start || range.end() < used.end;
            if is_partial && !self.write_buffer.has_any(range.ino, index..index + 1) {
                let Some(page) = self.read_for_update(range.ino, index)? else {
                    return Ok(false);
                };
                pages.push((index, page));
            }
        }
        for (index, page) in pages {
            self.write_buffer.load(range.ino, index, page);
        }
        Ok(true)
    }

    fn read_for_update(&mut self, ino: Ino, index: u64) -> FsResult<Option<Box<Page>>> {
        let is_sequential = self
            .write_buffer
            .has_any(ino, index.saturating_sub(1)..index);
        let blocks = if is_sequential {
            UPDATE_READ_AHEAD_BLOCKS
        } else {
            1
        };
        let Some(run) = self.extent_at(ino, index..index + blocks)?.run() else {
            return Ok(None);
        };
        if let Some(page) = self.io.cache.take(run.start) {
            return Ok(Some(page));
        }
        let (_, unbuffered_end) = self.write_buffer.look_at(ino, index..index + run.blocks);
        let missing = run
            .each()
            .take_while(|&block| !self.io.cache.has_for_update(block));
        let blocks = (missing.count() as u64).min(unbuffered_end - index);
        self.io.read_into_cache(
            vec![(BlockRange::new(run.start, blocks), ino)],
            KeptFor::Update,
        )?;
        Ok(self.io.cache.take(run.start))
    }

    fn write_buffered(&mut self, range: WriteRange<'_>, backing: Backing) -> FsResult<usize> {
        let inode = self.atomically(|fs| fs.note_write(range))?;
        self.write_buffer
            .write(range.ino, range.offset, range.data, backing);
        self.write_buffer.describe(range.ino, inode.parent, false);
        self.write_buffer
            .note_writer(range.ino, self.io.plan.attribution.pid);
        Ok(range.data.len())
    }

    fn write_to_new_blocks<'a>(
        &mut self,
        mut range: WriteRange<'a>,
        old: Extent,
        size: u64,
        end: u64,
    ) -> FsResult<WriteRange<'a>> {
        // Zeros around the new bytes would pass for what was lost.
        if old.state == ExtentState::Lost {
            if range.end() < size {
                range = range.before(range.end() / BLOCK_BYTES);
            }
            if range.data.is_empty() || !range.offset.is_multiple_of(BLOCK_BYTES) {
                return Err(FsError::Lost);
            }
        }
        let hint = PlacementHint {
            size: size.max(end),
            growing: end > size,
        };
        let blocks = self.map_new_blocks(range.ino, range.indexes(), hint, |fs, run| {
            let range = range.before(old.first + run.blocks);
            fs.note_write(range)?;
            fs.write_new(run, &range.padded())
        })?;
        Ok(range.before(old.first + blocks))
    }

    fn note_write(&mut self, range: WriteRange<'_>) -> FsResult<Inode> {
        let mut inode = self.inode(range.ino)?;
        inode.mark_modified();
        if range.end() <= inode.size {
            self.store_inode_times(&inode)?;
        } else {
            inode.size = range.end();
            self.store_inode(&inode)?;
        }
        Ok(inode)
    }

    /// Comes before a file grows to `new_size`, of which the bytes before `zeros_end` are not written.
    pub(in crate::fs) fn prepare_to_grow(
        &mut self,
        inode: &Inode,
        zeros_end: u64,
        new_size: u64,
    ) -> FsResult<()> {
        if inode.links > 0 && self.is_orphan(inode.ino)? {
            self.finish_orphan(inode.ino)?;
        }
        let block_end = inode.size.next_multiple_of(BLOCK_BYTES);
        self.zero_within_block(inode.ino, inode.size..zeros_end.min(block_end))?;
        if (inode.size..new_size).contains(&self.parameters().small_file_limit) {
            self.in_background(|fs| fs.move_to_outer_zone(inode.ino, new_size));
        }
        Ok(())
    }

    /// Zeroes some bytes of one block. Those that are lost stay lost.
    pub(in crate::fs) fn zero_within_block(&mut self, ino: Ino, bytes: Range<u64>) -> FsResult<()> {
        if bytes.is_empty() {
            return Ok(());
        }
        let index = bytes.start / BLOCK_BYTES;
        let skip = bytes.start % BLOCK_BYTES;
        let zeros = vec![0; bytes.clone().count()];
        if self.write_buffer.has_any(ino, index..index + 1) {
            self.write_buffer.zero(ino, bytes);
            return Ok(());
        }
        let mut extent = self.extent_at(ino, index..index + 1)?;
        let ExtentState::Written(block) = extent.state else {
            return Ok(());
        };
        if !self.cut_at_bad_block(&mut extent) {
            self.io.zero(block, skip, zeros.len() as u64)?;
            // The device may have found out only now.
            if !self.cut_at_bad_block(&mut extent) {
                return Ok(());
            }
        }
        if self.move_bad_block(ino, extent, skip as usize, &zeros)? {
            return Ok(());
        }
        self.io.zero(block, skip, zeros.len() as u64)
    }
}
