//! A device without a filesystem, as the one file of a raw mount.

use std::ops::Range;

use super::open::Volume;
use crate::{
    device::{BlockDevice, Written, read_bytes, write_bytes},
    error::Result,
    fs::{FsError, FsResult, IoMode},
    timing::{Plan, Priority},
};

impl Volume {
    pub fn raw_bytes(&self) -> Result<u64> {
        self.with_device(|device| Ok(device.sectors() * device.sector_bytes() as u64))
    }

    pub fn read_raw(&self, offset: u64, bytes: usize, plan: &mut Plan) -> FsResult<Vec<u8>> {
        let mut data = vec![0; self.raw_bytes()?.saturating_sub(offset).min(bytes as u64) as usize];
        let read = data.is_empty()
            || self.with_device(|device| read_bytes(device, offset, &mut data, plan))?;
        read.then_some(data).ok_or(FsError::Lost)
    }

    /// Like a disk, it takes what fits before its end.
    pub fn write_raw(
        &self,
        offset: u64,
        data: &[u8],
        io_mode: IoMode,
        plan: &mut Plan,
    ) -> FsResult<usize> {
        let room = self
            .raw_bytes()?
            .checked_sub(offset)
            .filter(|&room| room > 0)
            .ok_or(FsError::NoSpace)?;
        let data = &data[..room.min(data.len() as u64) as usize];
        if io_mode == IoMode::Buffered {
            plan.switch_to(Priority::WriteBack);
            plan.throttle();
        }
        let written = self.with_device(|device| write_bytes(device, offset, data, false, plan))?;
        (written == Written::All)
            .then_some(data.len())
            .ok_or(FsError::Lost)
    }

    pub fn discard_raw(&self, bytes: Range<u64>, plan: &mut Plan) -> FsResult<()> {
        let end = self.raw_bytes()?;
        let bytes = bytes.start.min(end)..bytes.end.min(end);
        self.with_device(|device| device.discard_bytes(bytes.clone(), plan))?;
        self.shrink_after_discard(bytes.end - bytes.start);
        Ok(())
    }
}
