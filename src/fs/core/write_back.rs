//! Writing the write buffer back. A file's data gets its blocks only now, when its size is known.

use super::Fs;
use crate::{
    device::BlockDevice,
    fs::{
        alloc::placement::PlacementHint,
        error::{FsError, FsResult},
        format::{
            block::BLOCK_BYTES,
            extent::{Extent, ExtentState},
            key::Ino,
        },
    },
};

impl<D: BlockDevice + 'static> Fs<D> {
    /// Writes a file's buffered blocks. Those that the device refuses for now stay buffered.
    pub(in crate::fs) fn write_back(&mut self, ino: Ino, growing: bool) -> FsResult<()> {
        while let Some((first, data)) = self.write_buffer.first_run(ino) {
            match self.write_back_pages(ino, first, &data, growing) {
                Err(error @ FsError::Damaged(_)) => {
                    log::error!("cannot write back inode {}: {error}", ino.0);
                    self.abandon_buffer(ino);
                }
                written => written.inspect_err(|_| self.write_buffer.set_stalled(true))?,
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
            self.write_buffer.remove(ino, first..first + blocks);
            (first, data) = (first + blocks, &data[(blocks * BLOCK_BYTES) as usize..]);
        }
        Ok(())
    }

    /// Gives up on buffered blocks that a damaged tree cannot map. They must not read as holes.
    fn abandon_buffer(&mut self, ino: Ino) {
        for index in self.write_buffer.indexes(ino) {
            // Where this fails, readers fail on the same node.
            let _ = self
                .atomically(|fs| fs.remap(ino, Extent::new(index..index + 1, ExtentState::Lost)));
        }
        self.write_buffer.note_loss(ino);
    }

    pub(in crate::fs) fn write_back_all(&mut self) -> FsResult<()> {
        while let Some(ino) = self.write_buffer.first_file() {
            self.write_back(ino, true)?;
        }
        self.write_buffer.set_stalled(false);
        Ok(())
    }

    /// Gives blocks to the data that a file has in memory only. That commits nothing.
    pub fn place_buffered(&mut self, ino: Ino) -> FsResult<()> {
        self.write_back(ino, true)
    }

    /// A writer has closed the file, so its size is known, unless the writer only `appended` to it.
    pub fn close(&mut self, ino: Ino, appended: bool) -> FsResult<()> {
        let inode = self.inode(ino)?;
        if self.write_buffer.blocks_of(ino) > 0 && inode.links > 0 {
            self.in_background(|fs| fs.write_back(ino, appended))?;
        }
        if !appended {
            self.release_window(&inode)?;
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
        self.write_buffer.files().collect()
    }
}
