//! A device without a filesystem: as one file for a mount, and as sectors for a program.

use std::{ops::Range, path::Path};

use super::open::{OpenOptions, Volume};
use crate::{
    device::{BlockDevice, Written, read_bytes, write_bytes, zero_bytes},
    error::{Error, ErrorKind, Result},
    fs::{FsError, FsResult, IoMode},
    media::Mode,
    model::{Lbn, Span},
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
        self.with_device(|device| zero_bytes(device, bytes, true, plan))?;
        self.shrink();
        Ok(())
    }
}

/// The sectors of a raw image that is not mounted. Nothing waits for the sled.
///
/// ```
/// # let directory = tempfile::tempdir().unwrap();
/// # let image = directory.path().join("dev.img");
/// memsfs::Format::new().raw(true).create(&image)?;
/// let device = memsfs::RawDevice::open(&image)?;
/// device.write(7, &[1; 512])?;
/// let mut sector = [0; 512];
/// device.read(7, &mut sector)?;
/// assert_eq!(sector, [1; 512]);
/// # Ok::<(), memsfs::Error>(())
/// ```
pub struct RawDevice(Volume);

impl RawDevice {
    /// Opens an image that was formatted raw, and holds it until this is dropped.
    pub fn open(image: impl AsRef<Path>) -> Result<Self> {
        let volume = Volume::open(
            image.as_ref(),
            &OpenOptions::offline(Mode::ReadWrite { host_sync: true }, false),
        )?;
        volume.with_device(|device| device.check_usable())?;
        if !volume.is_raw() {
            return Err(Error::invalid(format!(
                "{} holds a filesystem; mount it, or format it raw",
                volume.name
            )));
        }
        volume.start().map(|()| Self(volume))
    }

    /// The bytes in a sector.
    pub fn sector_bytes(&self) -> usize {
        self.0
            .with_device(|device| Ok(device.sector_bytes()))
            .unwrap_or_default()
    }

    /// The number of sectors.
    pub fn sectors(&self) -> u64 {
        self.0
            .with_device(|device| Ok(device.sectors()))
            .unwrap_or_default()
    }

    /// Reads whole sectors from `lbn` on. Those never written are zeros. If any is damaged beyond
    /// the codes, the error is [`ErrorKind::DataLost`].
    pub fn read(&self, lbn: u64, data: &mut [u8]) -> Result<()> {
        self.0
            .with_device(|device| device.read(Lbn(lbn), data, &mut Plan::default()))
            .and_then(none_lost)
    }

    /// Writes whole sectors from `lbn` on, each all or nothing.
    pub fn write(&self, lbn: u64, data: &[u8]) -> Result<()> {
        self.0
            .with_device(|device| device.write(Lbn(lbn), data, &mut Plan::default()))
            .and_then(none_lost)
    }

    /// Makes sectors unwritten again.
    pub fn discard(&self, lbn: u64, sectors: u64) -> Result<()> {
        self.0
            .with_device(|device| device.discard(Span::new(Lbn(lbn), sectors)))
    }

    /// Returns when all that was written is on the host's disk.
    pub fn flush(&self) -> Result<()> {
        Ok(self.0.flush()?)
    }
}

impl Drop for RawDevice {
    fn drop(&mut self) {
        self.0
            .close()
            .unwrap_or_else(|error| log::error!("{error}"));
    }
}

fn none_lost(lost: Vec<Lbn>) -> Result<()> {
    lost.first().map_or(Ok(()), |first| {
        Err(Error::new(
            ErrorKind::DataLost,
            format!("sector {} is damaged beyond the codes", first.0),
        ))
    })
}
