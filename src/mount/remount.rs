//! `-o remount`, from the caller's side: the kernel and the daemon each have to be told.

use std::path::Path;

use nix::{errno::Errno, mount::MsFlags};

use super::{
    control::{Client, Command, Daemon},
    generic_options::GenericOptions,
    kernel::table::{self, Mounted},
    live_options::Remount,
    options::MountOptions,
};
use crate::{
    array::lock_file,
    error::{Error, ErrorKind, Result},
    media::{file_id, path_of},
    text::show_path,
};

/// Changes the options that `options` names, and leaves the others as they are. `repeats_table` says that
/// they include what the mount table lists, as when mount(8) calls.
pub(crate) fn remount(
    options: &MountOptions,
    image: &Path,
    directory: &Path,
    repeats_table: bool,
) -> Result<()> {
    let name = show_path(directory);
    let mounted = table::at(directory).ok_or_else(|| {
        Error::failed(format!(
            "no image is mounted at {name}, so it cannot be remounted"
        ))
    })?;
    let lock = Daemon::of(&mounted)?.lock_file();
    if lock != file_id(&lock_file(image)) && table::resolve(image).path != mounted.image {
        return Err(Error::invalid(format!(
            "{name} is a mount of {}, not of {}",
            show_path(&mounted.image),
            show_path(image)
        )));
    }
    let mut remount = options.for_remount();
    if repeats_table && mounted.options.split(',').any(|own| own == "allow_other") {
        // The table shows `allow_root` so too.
        remount.fixed.retain(|option| option != "allow-other");
    }
    let before = GenericOptions::of_mount(&mounted.options);
    let after = remount.generic.over(&before);
    // The table does not show every option, so the daemon hears only of those that are named.
    remount
        .generic
        .set(MsFlags::MS_RDONLY, after.has(MsFlags::MS_RDONLY));
    // The daemon must take every write that the kernel lets through. So it becomes read-only last, and
    // writable first.
    if after.has(MsFlags::MS_RDONLY) {
        tell_kernel(&mounted, &after)?;
        let told = tell_daemon(&mounted, remount);
        return told
            .map(drop)
            .inspect_err(|_| _ = tell_kernel(&mounted, &before));
    }
    let undo = Remount {
        generic: tell_daemon(&mounted, remount)?.unwrap_or(before),
        fixed: Vec::new(),
    };
    tell_kernel(&mounted, &after).inspect_err(|_| _ = tell_daemon(&mounted, undo))
}

/// Returns the options that would undo it. A daemon of release 0.2 does not say.
fn tell_daemon(mounted: &Mounted, remount: Remount) -> Result<Option<GenericOptions>> {
    Client::connect(mounted)?.ask(&Command::Remount(remount), &mut |_, _| true)
}

fn tell_kernel(mounted: &Mounted, options: &GenericOptions) -> Result<()> {
    let root = mounted.open()?;
    let flags = options.flags() | MsFlags::MS_REMOUNT;
    let attempt = format!("cannot remount {}", show_path(&mounted.directory));
    nix::mount::mount(
        None::<&str>,
        &path_of(&root),
        None::<&str>,
        flags,
        None::<&str>,
    )
    .map_err(|cause| {
        match cause {
            Errno::EBUSY => Error::new(
                ErrorKind::InUse,
                format!(
                    "{attempt}: it is busy; close the files that are open for writing or deleted"
                ),
            ),
            Errno::EPERM => Error::failed(format!(
                "{attempt}: only root may; unmount it, and mount it again"
            )),
            _ => Error::io(attempt, cause),
        }
        .caused_by(cause)
    })
}
