//! Opening an image, or the members of an array.

use std::path::Path;

use super::{
    backing_device::BackingDevice,
    device_kind::DeviceKind,
    directory::{ArrayConfig, ArrayDirectory, Manifest},
    enclosure::RaidDevice,
    files::is_array,
    hybrid::HybridDevice,
    plain_disk::PlainDisk,
};
use crate::{
    device::{Controller, DiskImage},
    error::{Error, Result},
    media::{ImageLayout, Mode, Nvram, check_features},
    text::show_path,
};

impl BackingDevice {
    /// `accepts_loss` is the user's consent to go on with an array whose data is gone or cannot be checked.
    pub fn open(path: &Path, mode: Mode, accepts_loss: bool) -> Result<Self> {
        if path.is_dir() {
            Self::open_array(path, mode, accepts_loss)
        } else {
            Controller::open(path, mode).map(Self::from)
        }
    }

    pub(super) fn open_array(path: &Path, mode: Mode, accepts_loss: bool) -> Result<Self> {
        if !is_array(path) {
            return Err(Error::bad_image(format!(
                "{} is a directory without {}, which an enclosure or a hybrid needs; put it back, rebuild it with `memsfs fsck --repair`, or name an image",
                show_path(path),
                Nvram::FILE
            )).naming_repair());
        }
        let nvram = Nvram::open(path, mode)?;
        check_features(&nvram.header()?)
            .map_err(|lack| Error::bad_image(format!("{} {lack}", show_path(path))))?;
        let manifest: Manifest = nvram.header()?;
        let geometry = ImageLayout::new(&manifest.parameters)
            .map_err(|_| nvram.damaged())?
            .geometry;
        let mut directory = ArrayDirectory::open(path, mode, manifest, nvram.backlog())?;
        let mut members = directory.find_members(path)?;
        let device = match directory.manifest.config {
            ArrayConfig::Enclosure(shape) => {
                for member in members.iter_mut().flatten() {
                    member.share_backlog(nvram.backlog())?;
                }
                RaidDevice::open(&shape, geometry, members, nvram, accepts_loss)
                    .map(DeviceKind::Enclosure)
            }
            ArrayConfig::Disk(parameters) => {
                parameters.check().map_err(|_| nvram.damaged())?;
                PlainDisk::open(&directory.find_disk(path), mode, &directory.manifest, nvram)
                    .map(DeviceKind::Disk)
            }
            ArrayConfig::Hybrid(shape) => {
                let disk =
                    DiskImage::open(&directory.find_disk(path), mode, directory.manifest.id)?;
                HybridDevice::open(
                    &shape,
                    geometry.sectors(),
                    members.first_mut().and_then(Option::take),
                    disk,
                    Some(nvram),
                    accepts_loss,
                )
                .map(DeviceKind::Hybrid)
            }
        };
        let mut backing_device = Self {
            interface: Default::default(),
            device: device.map_err(|error| error.about(show_path(path)))?,
            directory: None,
        };
        let controllers = backing_device.device.controllers();
        for (&index, name) in &directory.names {
            if controllers.get(index).is_some_and(Option::is_none) {
                directory.warnings.push(format!(
                    "{name} is not used: it is damaged, has missed writes, or is from another copy"
                ));
            }
        }
        backing_device.directory = Some(directory);
        Ok(backing_device)
    }
}
