//! The library's access to the sectors of a raw image.

use std::path::Path;

use super::{open::Volume, options::OpenOptions};
use crate::{
    device::BlockDevice,
    error::{Error, ErrorKind, Result},
    media::Mode,
    model::{Lbn, Span},
    timing::Plan,
};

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
