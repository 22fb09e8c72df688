//! Writing the write buffer back, in batches that are sorted by directory. New data gets its blocks only now,
//! when the size of its file is known.

use std::ops::Range;

use super::Fs;
use crate::{
    device::BlockDevice,
    fs::{
        alloc::placement::PlacementHint,
        block_cache::{KeptFor, MAX_KEPT_FILE_BYTES},
        error::{FsError, FsResult},
        format::{
            block::{BLOCK_BYTES, BlockRange},
            extent::{Extent, ExtentState},
            key::Ino,
        },
        write_buffer::{BufferedRun, Selection},
    },
    timing::{AccessCause, Attribution},
};

/// Closed files wait until they have this many blocks, 4 MiB. The seeks of such a batch take a fiftieth of its time.
const BATCH_BLOCKS: u64 = 1024;

/// The kernel reads such a file in long requests once it has dropped its pages, so those can be told from a reread.
const MIN_REREAD_FILE_BYTES: u64 = 128 << 10;

impl BufferedRun {
    fn indexes(&self) -> Range<u64> {
        self.first..self.first + self.data.len() as u64 / BLOCK_BYTES
    }

    /// Where a block starts in the data.
    fn offset_of(&self, index: u64) -> usize {
        ((index - self.first) * BLOCK_BYTES) as usize
    }
}

impl<D: BlockDevice + 'static> Fs<D> {
    /// Writes a file's buffered blocks. Those that the device refuses for now stay buffered.
    pub fn write_back(&mut self, ino: Ino) -> FsResult<()> {
        let attribution = Attribution {
            cause: AccessCause::Data,
            file: ino.0,
            pid: self.write_buffer.writer(ino),
        };
        self.attributing(attribution, |fs| fs.write_back_runs(ino))
    }

    fn write_back_runs(&mut self, ino: Ino) -> FsResult<()> {
        while self.writable
            && let Some(run) = self.write_buffer.first_run(ino)
        {
            match self.write_back_run(ino, &run) {
                Err(error @ FsError::Damaged(_)) => {
                    log::error!("cannot write back inode {}: {error}", ino.0);
                    self.abandon_buffer(ino);
                }
                written => written.inspect_err(|_| self.write_buffer.set_stalled(true))?,
            }
        }
        Ok(())
    }

    fn write_back_run(&mut self, ino: Ino, run: &BufferedRun) -> FsResult<()> {
        let inode = self.inode(ino)?;
        let hint = PlacementHint {
            size: inode.size,
            growing: !self.write_buffer.is_closed(ino),
        };
        let mut rest = run.indexes();
        while !rest.is_empty() {
            let end = rest.start + self.write_back_extent(ino, run, rest.clone(), hint)?;
            self.write_buffer.remove(ino, rest.start..end);
            rest.start = end;
        }
        if !hint.growing {
            self.release_window(&inode)?;
        }
        self.keep_copies(ino, run, hint)
    }

    /// Writes as much of `indexes` as lies in one place, and returns how many blocks that were.
    fn write_back_extent(
        &mut self,
        ino: Ino,
        run: &BufferedRun,
        indexes: Range<u64>,
        hint: PlacementHint,
    ) -> FsResult<u64> {
        let mut extent = self.extent_at(ino, indexes)?;
        let is_bad = self.cut_at_bad_block(&mut extent);
        let bytes = run.offset_of(extent.first)..run.offset_of(extent.end());
        let Some(place) = extent.run().filter(|_| !is_bad) else {
            let write = |fs: &mut Self, blocks| fs.write_new(blocks, &run.data[bytes.clone()]);
            return self.map_new_blocks(ino, extent.first..extent.end(), hint, write);
        };
        let filled = extent.with(ExtentState::Written(place.start));
        let written = if extent == filled {
            self.overwrite_dirty_sectors(place, run, bytes)
        } else {
            let written = self.io.write(place.start, &run.data[bytes]);
            written.and_then(|()| self.atomically(|fs| fs.remap(ino, filled)))
        };
        match written {
            // A block has just turned out to be bad, so the next try moves it.
            Err(FsError::Lost) if self.io.has_refused() => Ok(0),
            written => written.map(|()| extent.blocks),
        }
    }

    /// `bytes` is the part of the run that belongs to `place`.
    fn overwrite_dirty_sectors(
        &mut self,
        place: BlockRange,
        run: &BufferedRun,
        bytes: Range<usize>,
    ) -> FsResult<()> {
        let sector = self.io.sector_bytes() as usize;
        let start = bytes.start.max(run.dirty.start / sector * sector);
        let end = bytes.end.min(run.dirty.end.next_multiple_of(sector));
        if start >= end {
            return Ok(());
        }
        let skip = (start - bytes.start) as u64;
        self.io
            .overwrite(place.start, skip, &run.data[start..end], false)
    }

    /// Caches the blocks of a run that would soon be read again, although they have just been in memory.
    fn keep_copies(&mut self, ino: Ino, run: &BufferedRun, hint: PlacementHint) -> FsResult<()> {
        let (pages, _) = run.data.as_chunks();
        let mut extent = Extent::new(0..0, ExtentState::Lost);
        for (nth, index) in run.indexes().enumerate() {
            let kept_for = if run.is_piecemeal[nth] && hint.size >= MIN_REREAD_FILE_BYTES {
                KeptFor::Reread
            } else if hint.size <= MAX_KEPT_FILE_BYTES || nth == 0 || nth == pages.len() - 1 {
                // In a long file, a program tends to come back to a header, or to append.
                KeptFor::Update
            } else {
                continue;
            };
            if index >= extent.end() {
                extent = self.extent_at(ino, index..run.indexes().end)?;
            }
            if let ExtentState::Written(start) = extent.state {
                let block = start + (index - extent.first);
                self.io.cache.insert(block, &pages[nth], kept_for);
            }
        }
        Ok(())
    }

    /// Gives up on buffered blocks that a damaged tree cannot map. They must not read as what was there before.
    fn abandon_buffer(&mut self, ino: Ino) {
        for index in self.write_buffer.indexes(ino) {
            // Where this fails, readers fail on the same node.
            let _ = self
                .atomically(|fs| fs.remap(ino, Extent::new(index..index + 1, ExtentState::Lost)));
        }
        self.write_buffer.note_loss(ino);
    }

    /// Writes whole files back until that makes `enough` blocks, and returns how many it made.
    pub(super) fn write_back_some(&mut self, selection: Selection, enough: u64) -> FsResult<u64> {
        let mut blocks = 0;
        self.io.plan.sort();
        for ino in self.write_buffer.files(selection) {
            if blocks >= enough {
                break;
            }
            blocks += self.write_buffer.totals_of(ino).blocks;
            self.write_back(ino)?;
        }
        Ok(blocks)
    }

    pub fn write_back_all(&mut self) -> FsResult<()> {
        self.write_back_some(Selection::All, u64::MAX)?;
        self.write_buffer.set_stalled(false);
        Ok(())
    }

    /// A writer has closed the file, so its size is known, unless the writer only `appended` to it.
    pub fn close(&mut self, ino: Ino, appended: bool) -> FsResult<()> {
        let inode = self.inode(ino)?;
        if appended {
            return Ok(());
        }
        self.release_window(&inode)?;
        self.write_buffer
            .describe(ino, inode.parent, inode.links > 0);
        if self.write_buffer.closed_blocks() >= BATCH_BLOCKS {
            self.in_background(|fs| fs.write_back_some(Selection::Closed, u64::MAX))?;
        }
        Ok(())
    }

    /// Reports once that a file has lost data on its way to the device.
    pub fn take_write_failure(&mut self, ino: Ino) -> FsResult<()> {
        if self.write_buffer.take_loss(ino) {
            Err(FsError::Lost)
        } else {
            Ok(())
        }
    }

    /// The files whose loss of data no `fsync` has reported yet.
    pub fn failed_files(&self) -> Vec<Ino> {
        self.write_buffer.files_with_loss().collect()
    }

    /// The files that have data in memory only.
    pub fn buffered_files(&self) -> Vec<Ino> {
        self.write_buffer.files(Selection::Unlogged)
    }
}
