//! Taking a mount out of the mount table.

use std::{
    path::Path,
    time::{Duration, Instant},
};

use nix::{
    errno::Errno,
    mount::{MntFlags, umount2},
};

use super::{fusermount, table::Mounted};
use crate::{
    error::{Error, ErrorKind, Result},
    text::show_path,
};

/// A file that was just closed, or a process that was just killed, keeps a mount busy for a moment.
const BUSY_TIMEOUT: Duration = Duration::from_secs(1);

/// Fails while the mount is in use. `prepare` runs before each try.
pub(in crate::mount) fn detach(mounted: &Mounted, mut prepare: impl FnMut()) -> Result<()> {
    let mut deadline = None;
    loop {
        prepare();
        let deadline = *deadline.get_or_insert(Instant::now() + BUSY_TIMEOUT);
        match try_detach(mounted, false) {
            Err(error) if error.kind() == ErrorKind::InUse && Instant::now() < deadline => {}
            result => return result,
        }
        std::thread::sleep(Duration::from_millis(20));
    }
}

/// Succeeds while the mount is in use.
pub(in crate::mount) fn detach_lazily(mounted: &Mounted) -> Result<()> {
    try_detach(mounted, true)
}

/// For a mount of any filesystem, whose maker may be dead. The mount table tells whether it has gone.
pub(crate) fn abandon(directory: &Path) {
    if umount2(directory, MntFlags::UMOUNT_NOFOLLOW | MntFlags::MNT_DETACH) == Err(Errno::EPERM) {
        let _ = fusermount::unmount(directory, true);
    }
}

fn try_detach(mounted: &Mounted, lazy: bool) -> Result<()> {
    // The kernel unmounts by path, so the path must still lead to this mount.
    drop(mounted.open()?);
    let name = show_path(&mounted.directory);
    let busy = || {
        Error::new(
            ErrorKind::InUse,
            format!(
                "{name} is busy; close its files and leave it, which `fuser -vm` can help with"
            ),
        )
    };
    let mut flags = MntFlags::UMOUNT_NOFOLLOW;
    flags.set(MntFlags::MNT_DETACH, lazy);
    match umount2(&mounted.directory, flags) {
        Err(Errno::EBUSY) => return Err(busy().caused_by(Errno::EBUSY)),
        Err(Errno::EINVAL) => {
            return Err(Error::failed(format!(
                "cannot unmount {name}: it belongs to another mount namespace; run this there, as with nsenter")).caused_by(Errno::EINVAL));
        }
        Err(Errno::EPERM) => {}
        result => {
            return result.map_err(|cause| Error::io(format!("cannot unmount {name}"), cause));
        }
    }
    match fusermount::unmount(&mounted.directory, lazy)? {
        complaint if complaint.ends_with("busy") => Err(busy()),
        complaint if complaint.contains("not found in") => Err(Error::failed(format!(
            "cannot unmount {name}: another user mounted it; run this as that user, or as root"
        ))),
        _ if !mounted.is_listed() => Ok(()),
        complaint => Err(Error::failed(format!("cannot unmount {name}: {complaint}"))),
    }
}
