//! Changing the state of a mounted volume: read-only and back, and shutting it down.

use std::sync::atomic::Ordering;

use rustc_hash::FxHashMap;

use super::{
    contents::{Contents, VolumeFs, unmounted},
    discard::Discard,
    losses::{report_failed_files, with_uncommitted},
    open::Volume,
};
use crate::{
    array::{BackingDevice, power_error},
    device::BlockDevice,
    error::{Error, ErrorKind, Result},
    fs::Ino,
    media::{Mode, path_of},
    timing::Plan,
};

impl Volume {
    /// Closes the image and opens it again in `mode`, so that a read-only volume changes no byte of it and
    /// holds only a shared lock. If it cannot become writable, it stays read-only. If it cannot be opened at all,
    /// it stays closed.
    pub fn remount(&self, mode: Mode) -> Result<()> {
        self.check_running()?;
        let _no_other_commit = self.committing.lock();
        self.with(|contents| {
            let is_writable = mode != Mode::ReadOnly;
            if is_writable == self.is_writable() {
                contents
                    .files()
                    .into_iter()
                    .for_each(|fs| fs.refuse_changes(false));
                return Ok(());
            }
            if let Ok(fs) = contents.files() {
                fs.planning(&mut Plan::default(), |fs| {
                    fs.finish_unpinned_orphans()
                        .and_then(|()| fs.commit_for_unmount())
                })?;
                report_failed_files(fs)?;
            }
            contents.device()?.flush()()?;
            if contents.device()?.interface.has_lost_power() {
                return Err(power_error());
            }
            // From here on the open image cannot be used again. Faults and the write cache go on.
            self.reopens.fetch_add(1, Ordering::Relaxed);
            let interface = std::mem::take(&mut contents.device()?.interface);
            let closed = contents.device()?.close();
            let pins = contents
                .files()
                .map(VolumeFs::take_pins)
                .unwrap_or_default();
            let mut reopen = |mode| {
                *contents =
                    Contents::Closed(Err(Error::failed("the image could not be opened again")));
                *contents = self.open_again(mode, pins.clone())?;
                self.writable
                    .store(mode != Mode::ReadOnly, Ordering::Relaxed);
                Ok(())
            };
            let reopened = reopen(mode);
            if reopened.is_err() && is_writable {
                reopen(Mode::ReadOnly)?;
            }
            if let Ok(device) = contents.device() {
                device.interface = interface;
            }
            closed.and(reopened)
        })
    }

    /// What a command has left in the device's memory is gone once this number has changed.
    pub(super) fn reopens(&self) -> u64 {
        self.reopens.load(Ordering::Relaxed)
    }

    /// For each step of a command that changes the image, with the lock held. A read-only image would
    /// take the step's writes into a private copy, and the command would seem to succeed.
    pub(super) fn check_still_writable(&self) -> Result<()> {
        if self.is_writable() {
            Ok(())
        } else {
            Err(Error::failed("the image has been remounted read-only"))
        }
    }

    fn open_again(&self, mode: Mode, pins: FxHashMap<Ino, u64>) -> Result<Contents> {
        let image = self.image.lock();
        let device =
            BackingDevice::open(&path_of(image.as_ref().ok_or_else(unmounted)?), mode, false)?;
        device.check_usable()?;
        let mut contents = Contents::new(device, self.label, true);
        if let Ok(fs) = contents.files() {
            fs.set_pins(pins);
        }
        contents.start(self.label, mode != Mode::ReadOnly)?;
        Ok(contents)
    }

    /// Stops the filesystem dead. What is not committed is lost, and every request fails from now on.
    pub fn shut_down(&self) {
        let _no_other_commit = self.committing.lock();
        self.set_discard(Discard::Never);
        self.with(|contents| {
            self.shut_down.store(true, Ordering::Relaxed);
            if let Ok(fs) = contents.files() {
                let error = with_uncommitted(fs, Error::failed("the filesystem was shut down"));
                *self.shutdown_loss.lock() =
                    Some(error).filter(|error| error.kind() == ErrorKind::DataLost);
            }
            contents.drop_files(shut_down_error());
        });
        self.warn(&shut_down_error());
    }

    /// Fails after [`Self::shut_down`], or a power cut.
    pub fn check_running(&self) -> Result<()> {
        if self.shut_down.load(Ordering::Relaxed) {
            Err(shut_down_error())
        } else {
            self.check_power()
        }
    }
}

fn shut_down_error() -> Error {
    Error::failed("the filesystem has been shut down; unmount it, and mount it again")
}
