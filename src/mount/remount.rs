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

/// Changes the options that `options` names, and leaves the others as they are.
pub(crate) fn remount(options: &MountOptions, image: &Path, directory: &Path) -> Result<()> {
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
    let before = GenericOptions::of_mount(&mounted.options);
    let Remount { generic, fixed } = options.for_remount();
    let after = generic.over(&before);
    let tell_daemon = |generic: &GenericOptions| {
        let command = Command::Remount(Remount {
            generic: generic.clone(),
            fixed: fixed.clone(),
        });
        Client::connect(&mounted)?.ask::<()>(&command, &mut |_, _| true)
    };
    // The daemon must take every write that the kernel lets through. So it becomes read-only last, and
    // writable first.
    if after.has(MsFlags::MS_RDONLY) {
        tell_kernel(&mounted, &after)?;
        tell_daemon(&after).inspect_err(|_| _ = tell_kernel(&mounted, &before))
    } else {
        tell_daemon(&after)?;
        tell_kernel(&mounted, &after).inspect_err(|_| _ = tell_daemon(&before))
    }
}

fn tell_kernel(mounted: &Mounted, options: &GenericOptions) -> Result<()> {
    let (root, flags) = (mounted.open()?, options.flags() | MsFlags::MS_REMOUNT);
    let attempt = format!("cannot remount {}", show_path(&mounted.directory));
    nix::mount::mount(
        None::<&str>,
        &path_of(&root),
        None::<&str>,
        flags,
        None::<&str>,
    )
    .map_err(|cause| match cause {
        Errno::EBUSY => Error::new(
            ErrorKind::InUse,
            format!("{attempt}: it is busy; close the files that are open for writing or deleted"),
        ),
        Errno::EPERM => Error::failed(format!(
            "{attempt}: only root may; unmount it, and mount it again"
        )),
        _ => Error::io(attempt, cause),
    })
}
