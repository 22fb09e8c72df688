//! Reading files, and finding their holes.

use crate::{
    device::BlockDevice,
    fs::{
        core::Fs,
        error::{FsError, FsResult},
        format::{
            block::{BLOCK_BYTES, indexes_of},
            extent::{Extent, ExtentState},
            key::Ino,
        },
    },
};

/// Whether a transfer may use the buffer and leave the device to catch up.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum IoMode {
    Buffered,
    Direct,
}

impl<D: BlockDevice + 'static> Fs<D> {
    /// Fails as a whole if any of it is lost, because a short read would mean the end of the file.
    pub fn read(
        &mut self,
        ino: Ino,
        offset: u64,
        bytes: usize,
        io_mode: IoMode,
    ) -> FsResult<Vec<u8>> {
        let size = self.regular_file(ino)?.size;
        if io_mode == IoMode::Direct && self.write_buffer.blocks_of(ino) > 0 {
            self.write_back(ino, true)?;
            self.io.plan.then();
        }
        let mut data = vec![0; size.saturating_sub(offset).min(bytes as u64) as usize];
        let (mut at, end) = (offset, offset + data.len() as u64);
        while at < end {
            let extent = self.extent_at(ino, indexes_of(at..end))?;
            let until = end.min(extent.end() * BLOCK_BYTES);
            let part = &mut data[(at - offset) as usize..(until - offset) as usize];
            match extent.state {
                ExtentState::Written(start) => self.io.read(start, at % BLOCK_BYTES, part)?,
                ExtentState::Lost => return Err(FsError::Lost),
                ExtentState::Hole => self.write_buffer.read(ino, at, part),
                ExtentState::Unwritten(_) => {}
            }
            at = until;
        }
        Ok(data)
    }

    /// The first byte of data, or else of a hole, at or after `offset`. The file's end is a hole.
    pub fn seek(&mut self, ino: Ino, offset: u64, data: bool) -> FsResult<u64> {
        let size = self.regular_file(ino)?.size;
        let mut at = offset;
        while at < size {
            let extent = self.extent_at(ino, indexes_of(at..size))?;
            let (holds_data, end) = match extent.state {
                ExtentState::Written(_) | ExtentState::Lost => (true, extent.end()),
                ExtentState::Unwritten(_) => (false, extent.end()),
                ExtentState::Hole => self.look_into_hole(ino, extent),
            };
            if holds_data == data {
                return Ok(at);
            }
            at = end * BLOCK_BYTES;
        }
        if data || offset >= size {
            Err(FsError::PastTheEnd)
        } else {
            Ok(size)
        }
    }

    /// Whether a hole starts with a buffered block, and an index up to which that stays so.
    fn look_into_hole(&self, ino: Ino, hole: Extent) -> (bool, u64) {
        match self.write_buffer.first_index(ino, hole.first..hole.end()) {
            Some(index) if index == hole.first => (true, index + 1),
            Some(index) => (false, index),
            None => (false, hole.end()),
        }
    }
}
