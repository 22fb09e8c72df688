//! Making a mounted volume read-only, and writable again.

use rustc_hash::FxHashMap;

use super::{
    contents::{Contents, VolumeFs},
    losses::report_failed_files,
    open::Volume,
};
use crate::{
    device::BlockDevice,
    error::{Error, Result},
    fs::Ino,
    host_interface::power_error,
    media::Mode,
    timing::Plan,
};

/// Closes the image and opens it again in `mode`, so that a read-only volume changes no byte of it and
/// holds only a shared lock. If it cannot become writable, it stays read-only. If it cannot be opened at all,
/// it stays closed.
pub(crate) fn remount(volume: &Volume, mode: Mode) -> Result<()> {
    volume.halt.check_running()?;
    let _no_other_commit = volume.exclude_commits();
    volume.with(|contents| {
        let is_writable = mode != Mode::ReadOnly;
        if is_writable == volume.is_writable() {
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
        let interface = std::mem::take(&mut contents.device()?.interface);
        let closed = contents.device()?.close();
        let pins = contents
            .files()
            .map(VolumeFs::take_pins)
            .unwrap_or_default();
        let mut reopen = |mode| {
            *contents = Contents::Closed(Err(Error::failed("the image could not be opened again")));
            *contents = open_again(volume, mode, pins.clone())?;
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

fn open_again(volume: &Volume, mode: Mode, pins: FxHashMap<Ino, u64>) -> Result<Contents> {
    volume.image.reopen(mode, |device| {
        let mut contents = Contents::new(device, volume.label, true);
        if let Ok(fs) = contents.files() {
            fs.set_pins(pins);
        }
        contents.start(volume.label, mode != Mode::ReadOnly)?;
        Ok(contents)
    })
}
