//! Reading files, and finding their holes.

use std::ops::Range;

use crate::{
    device::BlockDevice,
    error::ErrorKind,
    fs::{
        block_cache::{KeptFor, MAX_KEPT_FILE_BYTES},
        core::Fs,
        error::{FsError, FsResult},
        format::{
            block::{BLOCK_BYTES, indexes_of},
            extent::{Extent, ExtentState},
            key::Ino,
        },
    },
};

/// A kernel that has dropped a file's pages reads at least twice as much at its start, so that reaches the device.
const MAX_REREAD_BYTES: u64 = 2 * BLOCK_BYTES;

/// A program that reads little at a time tends to change a part of it.
const MAX_KEPT_READ_BYTES: u64 = 64 << 10;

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
        let inode = self.regular_file(ino)?;
        let size = inode.size;
        match io_mode {
            IoMode::Direct if self.write_buffer.totals_of(ino).blocks > 0 => {
                match self.write_back(ino) {
                    // What a full host does not take is read from the buffer.
                    Err(FsError::Device(error)) if error.kind() == ErrorKind::HostFull => {}
                    written => written?,
                }
                self.io.plan.then();
            }
            IoMode::Buffered if offset == 0 && size > 0 => self.read_directory_ahead(&inode)?,
            _ => {}
        }
        let is_worth_keeping = size <= MAX_KEPT_FILE_BYTES || bytes as u64 <= MAX_KEPT_READ_BYTES;
        let cached: &[KeptFor] = if bytes as u64 <= MAX_REREAD_BYTES {
            &[KeptFor::Read, KeptFor::Reread, KeptFor::Update]
        } else if is_worth_keeping {
            &[KeptFor::Read, KeptFor::Update]
        } else {
            &[KeptFor::Read]
        };
        let mut data = vec![0; size.saturating_sub(offset).min(bytes as u64) as usize];
        let mut at = offset;
        let end = offset + data.len() as u64;
        while at < end {
            let (extent, is_buffered) = self.next_part(ino, indexes_of(at..end))?;
            let until = end.min(extent.end() * BLOCK_BYTES);
            let part = &mut data[(at - offset) as usize..(until - offset) as usize];
            match extent.state {
                _ if is_buffered => self.write_buffer.read(ino, at, part),
                ExtentState::Written(start) if io_mode == IoMode::Direct => {
                    self.io.read(start, at % BLOCK_BYTES, part)?
                }
                ExtentState::Written(start) => {
                    self.io.read_cached(start, at % BLOCK_BYTES, part, cached)?
                }
                ExtentState::Lost => return Err(FsError::Lost),
                ExtentState::Hole | ExtentState::Unwritten(_) => {}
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
            let (extent, is_buffered) = self.next_part(ino, indexes_of(at..size))?;
            let holds_data =
                is_buffered || matches!(extent.state, ExtentState::Written(_) | ExtentState::Lost);
            if holds_data == data {
                return Ok(at);
            }
            at = extent.end() * BLOCK_BYTES;
        }
        if data || offset >= size {
            Err(FsError::PastTheEnd)
        } else {
            Ok(size)
        }
    }

    /// The start of `indexes`, as far as it lies in one extent or hole and is all buffered or all not.
    fn next_part(&mut self, ino: Ino, indexes: Range<u64>) -> FsResult<(Extent, bool)> {
        let extent = self.extent_at(ino, indexes)?;
        let (is_buffered, end) = self.write_buffer.look_at(ino, extent.first..extent.end());
        Ok((extent.clip(extent.first..end), is_buffered))
    }
}
