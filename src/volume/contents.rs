//! What an open volume holds: a filesystem, only a device, or nothing any more.

use std::path::Path;

use super::format::Label;
use crate::{
    array::BackingDevice,
    error::{Error, Result},
    fs::{Fs, FsError, FsResult},
    text::show_path,
};

pub(super) const RAW_HAS_NO_FILES: &str = "a raw device has no files; name a sector instead";

pub(crate) type VolumeFs = Fs<BackingDevice>;

pub(super) enum Contents {
    Files(Box<VolumeFs>),
    /// With the reason why there are no files.
    DeviceOnly(Box<BackingDevice>, FsError),
    Closed(Result<()>),
}

impl Contents {
    /// Without `with_files`, no sector is read.
    pub fn new(device: BackingDevice, label: Label, with_files: bool) -> Self {
        match label {
            Label::Filesystem(parameters) if with_files => match Fs::open(device, parameters) {
                Ok(fs) => Self::Files(Box::new(fs)),
                Err(failure) => Self::DeviceOnly(Box::new(failure.0), failure.1),
            },
            _ => Self::DeviceOnly(Box::new(device), Error::invalid(RAW_HAS_NO_FILES).into()),
        }
    }

    /// Gets ready for users.
    pub fn start(&mut self, label: Label, is_writable: bool) -> FsResult<()> {
        if is_writable {
            self.device()?.repair_records()?;
        }
        match (label, is_writable) {
            (Label::Raw, _) => Ok(()),
            (_, true) => self.files()?.start_writing(),
            (_, false) => {
                // Only `df` needs the figures, and a damaged tree is worth reading without.
                let _ = self.files()?.load_free_space();
                Ok(())
            }
        }
    }

    /// Forgets the filesystem with all that it has not committed, and keeps the device.
    pub fn drop_files(&mut self, reason: Error) {
        *self = match std::mem::replace(self, Self::Closed(Ok(()))) {
            Self::Files(fs) => Self::DeviceOnly(Box::new(fs.into_device()), reason.into()),
            other => other,
        };
    }

    /// For reports and checks, to which read noise and injected errors must not look like damage.
    pub fn without_noise<T>(&mut self, work: impl FnOnce(&mut Self) -> T) -> T {
        let mute = |contents: &mut Self, is_muted| {
            _ = contents.device().map(|device| device.mute_faults(is_muted))
        };
        mute(self, true);
        let result = work(self);
        mute(self, false);
        result
    }

    pub fn device(&mut self) -> Result<&mut BackingDevice> {
        match self {
            Self::Files(fs) => Ok(fs.device()),
            Self::DeviceOnly(device, _) => Ok(device),
            Self::Closed(_) => Err(unmounted()),
        }
    }

    pub fn files(&mut self) -> FsResult<&mut VolumeFs> {
        match self {
            Self::Files(fs) => Ok(fs),
            Self::DeviceOnly(_, reason) => Err(reason.clone()),
            Self::Closed(_) => Err(unmounted().into()),
        }
    }
}

pub(super) fn unmounted() -> Error {
    Error::failed("the image has been unmounted")
}

/// Names the path that an error is about.
pub(super) fn about(path: &Path) -> impl Fn(FsError) -> Error {
    move |error| match error {
        FsError::NotFound => Error::invalid(format!(
            "there is no file {} in the filesystem; give a path from its root, or below the mount point",
            show_path(path)
        )),
        _ => Error::from(error).about(show_path(path)),
    }
}
