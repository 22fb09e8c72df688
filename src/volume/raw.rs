//! A device without a filesystem, as the one file of a raw mount.

use std::ops::Range;

use super::{open::Volume, shrink::shrink};
use crate::{
    device::{BlockDevice, Written, read_bytes, write_bytes},
    error::Result,
    fs::{FsError, FsResult, IoMode},
    timing::{Plan, Priority},
};

pub(crate) fn raw_bytes(volume: &Volume) -> Result<u64> {
    volume.with_device(|device| Ok(device.sectors() * device.sector_bytes() as u64))
}

pub(crate) fn read_raw(
    volume: &Volume,
    offset: u64,
    bytes: usize,
    plan: &mut Plan,
) -> FsResult<Vec<u8>> {
    let mut data = vec![0; raw_bytes(volume,)?.saturating_sub(offset).min(bytes as u64) as usize];
    let read = data.is_empty()
        || volume.with_device(|device| read_bytes(device, offset, &mut data, plan))?;
    read.then_some(data).ok_or(FsError::Lost)
}

/// Like a disk, it takes what fits before its end.
pub(crate) fn write_raw(
    volume: &Volume,
    offset: u64,
    data: &[u8],
    io_mode: IoMode,
    plan: &mut Plan,
) -> FsResult<usize> {
    let room = raw_bytes(volume)?
        .checked_sub(offset)
        .filter(|&room| room > 0)
        .ok_or(FsError::NoSpace)?;
    let data = &data[..room.min(data.len() as u64) as usize];
    if io_mode == IoMode::Buffered {
        plan.switch_to(Priority::WriteBack);
        plan.throttle();
    }
    let written = volume.with_device(|device| write_bytes(device, offset, data, false, plan))?;
    (written == Written::All)
        .then_some(data.len())
        .ok_or(FsError::Lost)
}

pub(crate) fn discard_raw(volume: &Volume, bytes: Range<u64>, plan: &mut Plan) -> FsResult<()> {
    let end = raw_bytes(volume)?;
    let bytes = bytes.start.min(end)..bytes.end.min(end);
    volume.with_device(|device| device.discard_bytes(bytes.clone(), plan))?;
    shrink(volume, bytes.end - bytes.start);
    Ok(())
}
