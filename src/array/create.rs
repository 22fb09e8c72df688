//! Making the files of an array.

use std::{
    fs::File,
    os::unix::fs::PermissionsExt,
    path::{Path, PathBuf},
};

use super::{
    backing_device::BackingDevice,
    directory::{ArrayConfig, Manifest},
    enclosure::RaidDevice,
    files::{DISK_FILE, MEMS_FILE, files_in, is_array_file, member_file},
    hybrid::HybridDevice,
};
use crate::{
    device::{Controller, DiskImage},
    error::{Error, Result},
    media::{ImageLayout, Mode, Nvram, copy_access, directory_of},
    model::Parameters,
    text::show_path,
};

/// The map of this much always fits the nonvolatile memory.
const MAX_MEMS_BYTES: u64 = 1 << 30;

/// An array under a temporary name, which disappears unless it is finished.
pub(crate) struct NewArray {
    temporary: tempfile::TempDir,
    path: PathBuf,
}

impl NewArray {
    /// Gives each new file the mode and the owner of the one that it replaces, or else of any old one.
    fn copy_access(&self) -> Result<()> {
        let is_old = |file: &PathBuf| file.is_file() && is_array_file(file);
        let any_old = files_in(&self.path)
            .unwrap_or_default()
            .into_iter()
            .find(is_old);
        let Some(any_old) = any_old.or(self.path.is_file().then(|| self.path.clone())) else {
            return Ok(());
        };
        for new in files_in(self.temporary.path()).unwrap_or_default() {
            let namesake = self.path.join(new.file_name().unwrap_or_default());
            copy_access(
                if namesake.is_file() {
                    &namesake
                } else {
                    &any_old
                },
                &new,
            )?;
        }
        if self.path.is_file() {
            copy_access(&self.path, self.temporary.path())?;
        }
        Ok(())
    }

    /// Of a directory that exists, only the files that an earlier array had are replaced.
    pub fn finish(self) -> Result<()> {
        self.copy_access()?;
        let move_in = || {
            if self.path.is_file() {
                std::fs::remove_file(&self.path)?;
            }
            if !self.path.is_dir() {
                return std::fs::rename(&self.temporary, &self.path);
            }
            let name = |file: &Path| file.file_name().unwrap_or_default().to_owned();
            files_in(&self.path)?
                .iter()
                .filter(|file| is_array_file(file))
                .try_for_each(std::fs::remove_file)?;
            files_in(self.temporary.path())?
                .iter()
                .rev()
                .try_for_each(|file| std::fs::rename(file, self.path.join(name(file))))
        };
        move_in().map_err(|cause| {
            Error::io(format!("cannot create {}", show_path(&self.path)), cause)
        })?;
        let _ = [&self.path, &self.path.join("..")]
            .map(|directory| File::open(directory).and_then(|directory| directory.sync_all()));
        Ok(())
    }
}

impl BackingDevice {
    pub fn create_array(
        path: &Path,
        parameters: &Parameters,
        config: ArrayConfig,
    ) -> Result<(Self, NewArray)> {
        let geometry = ImageLayout::new(parameters)?.geometry;
        let beside = if path.is_dir() {
            path
        } else {
            directory_of(path)
        };
        let temporary = tempfile::Builder::new()
            .prefix(".memsfs-")
            .permissions(PermissionsExt::from_mode(if path.exists() {
                0o700
            } else {
                0o777
            }))
            .tempdir_in(beside);
        let temporary = temporary.map_err(|cause| Error::cannot_create(show_path(path), cause))?;
        let manifest = Manifest::new(config, parameters);
        let at = temporary.path();
        let mut nvram = Nvram::create(temporary.path())?;
        nvram.set_header(&manifest)?;
        match config {
            ArrayConfig::Enclosure(shape) => {
                let members = (0..shape.files()?)
                    .map(|index| manifest.make_member(&at.join(member_file(index)), index));
                RaidDevice::new(
                    &shape,
                    geometry,
                    members.collect::<Result<_>>()?,
                    Some(nvram),
                )?;
            }
            ArrayConfig::Disk(_) => {
                DiskImage::create(&at.join(DISK_FILE), manifest.id)?;
                nvram.set_state(&())?;
                drop(nvram);
            }
            ArrayConfig::Hybrid(shape) if shape.mems_bytes > MAX_MEMS_BYTES => {
                return Err(Error::invalid_option(format!(
                    "--mems-size {} is out of range; an image takes at most 1G",
                    shape.mems_bytes
                )));
            }
            ArrayConfig::Hybrid(shape) => {
                shape.slots(geometry.sector_bytes, geometry.sectors())?;
                manifest.make_member(&at.join(MEMS_FILE), 0)?;
                DiskImage::create(&at.join(DISK_FILE), manifest.id)?;
                HybridDevice::<Controller, DiskImage>::format(&mut nvram)?;
            }
        }
        Ok((
            Self::open_array(at, Mode::ReadWrite { host_sync: true }, false)?,
            NewArray {
                temporary,
                path: path.to_owned(),
            },
        ))
    }
}
