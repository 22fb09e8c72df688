//! What an open volume holds: a filesystem, only a device, or nothing any more.

use crate::{
    array::BackingDevice,
    error::{Error, Result},
    fs::{Fs, FsError, FsResult},
};

pub(crate) type VolumeFs = Fs<BackingDevice>;

pub(super) enum Contents {
    Files(Box<VolumeFs>),
    /// With the reason why there are no files.
    DeviceOnly(Box<BackingDevice>, FsError),
    Closed(Result<()>),
}

impl Contents {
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
