//! The way to a volume's image, and how it is open: writable or not, and for which time.

use std::{
    fs::File,
    path::Path,
    sync::atomic::{AtomicBool, AtomicU64, Ordering},
};

use parking_lot::Mutex;

use super::contents::unmounted;
use crate::{
    array::BackingDevice,
    error::{Error, Result},
    media::{Mode, is_deleted, open_path, path_of},
};

/// It changes only while the volume's contents are locked.
pub(super) struct OpenImage {
    /// Leads to the image whatever becomes of its path. None once it is closed.
    file: Mutex<Option<File>>,
    is_writable: AtomicBool,
    reopens: AtomicU64,
}

impl OpenImage {
    pub fn new(path: &Path, mode: Mode) -> Self {
        Self {
            file: Mutex::new(open_path(path).ok()),
            is_writable: AtomicBool::new(mode != Mode::ReadOnly),
            reopens: AtomicU64::new(0),
        }
    }

    pub fn is_writable(&self) -> bool {
        self.is_writable.load(Ordering::Relaxed)
    }

    /// For each step of a command that changes the image, with the lock held. A read-only image would
    /// take the step's writes into a private copy, and the command would seem to succeed.
    pub fn check_still_writable(&self) -> Result<()> {
        if self.is_writable() {
            Ok(())
        } else {
            Err(Error::failed("the image has been remounted read-only"))
        }
    }

    pub fn is_deleted(&self) -> bool {
        self.file.lock().as_ref().is_some_and(is_deleted)
    }

    /// What a command has left in the device's memory is gone once this number has changed.
    pub fn reopens(&self) -> u64 {
        self.reopens.load(Ordering::Relaxed)
    }

    /// Opens the device again, and lets `start` get it ready. The old one must be closed.
    pub fn reopen<T>(
        &self,
        mode: Mode,
        start: impl FnOnce(BackingDevice) -> Result<T>,
    ) -> Result<T> {
        self.reopens.fetch_add(1, Ordering::Relaxed);
        let file = self.file.lock();
        let path = path_of(file.as_ref().ok_or_else(unmounted)?);
        let device = BackingDevice::open(&path, mode, false)?;
        device.check_usable()?;
        let started = start(device)?;
        self.is_writable
            .store(mode != Mode::ReadOnly, Ordering::Relaxed);
        Ok(started)
    }

    pub fn close(&self) {
        self.file.lock().take();
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::volume::Format;

    #[test]
    fn it_follows_a_renamed_image_and_takes_a_mode_only_from_a_reopen_that_works() {
        let directory = tempfile::tempdir().unwrap();
        let [path, renamed] = ["a", "b"].map(|name| directory.path().join(name));
        Format::new().raw(true).create(&path).unwrap();
        let image = OpenImage::new(&path, Mode::ReadOnly);
        std::fs::rename(path, &renamed).unwrap();
        let writable = Mode::ReadWrite { host_sync: false };
        let refused = image.reopen(writable, |_| Err::<(), _>(Error::failed("no")));
        assert!(refused.is_err() && image.check_still_writable().is_err());
        assert_eq!(image.reopen(writable, |_| Ok(())), Ok(()));
        assert_eq!((image.check_still_writable(), image.reopens()), (Ok(()), 2));
        assert!(!image.is_deleted());
        std::fs::remove_file(renamed).unwrap();
        assert!(image.is_deleted());
        image.close();
        assert_eq!(image.reopen(writable, |_| Ok(())), Err(unmounted()));
    }
}
