//! Taking a mount away, and waiting for its daemon to put everything into the image.

use std::{
    path::Path,
    process::Command,
    time::{Duration, Instant},
};

use nix::{
    errno::Errno,
    mount::{MntFlags, umount2},
};

use super::{control::Client, table};
use crate::{
    Error, ErrorKind, Result,
    text::{printable, show_path},
    volume::Request,
};

/// A file that was just closed, or a process that was just killed, keeps a mount busy for a moment.
const BUSY_PATIENCE: Duration = Duration::from_secs(1);

/// If the kernel has not let go of the daemon by then, the filesystem is mounted elsewhere too.
const RELEASE_PATIENCE: Duration = Duration::from_secs(10);

/// Unmounts a directory, and returns when everything is in the image and the image can be opened
/// again. It also clears the mount point of a daemon that was killed.
pub fn unmount(directory: impl AsRef<Path>) -> Result<()> {
    let (path, name) = (directory.as_ref(), show_path(directory.as_ref()));
    let Some(mounted) = table::at(path).or_else(|| table::of_image(path)) else {
        return Err(Error::failed(format!(
            "no image is mounted at {name}; `findmnt -t fuse.memsfs` lists the mounts"
        )));
    };
    let Ok(client) = Client::connect(&mounted) else {
        return detach(&mounted.directory, !mounted.is_alive());
    };
    let mut detached: Option<Result<Instant>> = None;
    let closed = client.ask(&Request::AwaitClose, &mut |_, _| {
        let detached = detached
            .get_or_insert_with(|| detach(&mounted.directory, false).map(|()| Instant::now()));
        detached
            .as_ref()
            .is_ok_and(|since| since.elapsed() < RELEASE_PATIENCE)
    });
    match (detached, closed) {
        (Some(Err(error)), _) => Err(error),
        (Some(Ok(since)), Err(_))
            if since.elapsed() >= RELEASE_PATIENCE && table::of_image(&mounted.image).is_some() =>
        {
            let message = format!(
                "{name} is unmounted, but its image is still mounted elsewhere; unmount that too"
            );
            Err(Error::new(ErrorKind::InUse, message))
        }
        // The daemon was on its way out already.
        (None, Err(_)) if table::at(&mounted.directory).is_some() => {
            detach(&mounted.directory, true)
        }
        (_, closed) => closed
            .map(drop)
            .map_err(|error| error.about(format!("{name} is unmounted, but may not be flushed"))),
    }
}

/// A `lazy` one succeeds while the mount is in use.
pub(super) fn detach(directory: &Path, lazy: bool) -> Result<()> {
    let deadline = Instant::now() + BUSY_PATIENCE;
    loop {
        match try_detach(directory, lazy) {
            Err(error) if error.kind() == ErrorKind::InUse && Instant::now() < deadline => {}
            result => return result,
        }
        std::thread::sleep(Duration::from_millis(20));
    }
}

fn try_detach(directory: &Path, lazy: bool) -> Result<()> {
    let name = show_path(directory);
    let busy = || {
        Error::new(
            ErrorKind::InUse,
            format!(
                "{name} is busy; close its files and leave it, which `fuser -vm` can help with"
            ),
        )
    };
    match umount2(
        directory,
        if lazy {
            MntFlags::MNT_DETACH
        } else {
            MntFlags::empty()
        },
    ) {
        Err(Errno::EBUSY) => return Err(busy()),
        Err(Errno::EPERM) => {}
        result => {
            return result.map_err(|cause| Error::io(format!("cannot unmount {name}"), cause));
        }
    }
    let run = |helper: &str| {
        let flag = if lazy { "-uz" } else { "-u" };
        Command::new(helper)
            .env("LC_ALL", "C")
            .args([flag, "--"])
            .arg(directory)
            .output()
    };
    // Mounting looks beyond the PATH too.
    let output = run("fusermount3")
        .or_else(|_| run("/bin/fusermount3"))
        .or_else(|_| run("/sbin/fusermount3"));
    let output = output.map_err(|cause| {
        Error::io("cannot run fusermount3", cause).advise("install the package fuse3")
    })?;
    match printable(output.stderr.trim_ascii()) {
        _ if output.status.success() => Ok(()),
        complaint if complaint.ends_with("busy") => Err(busy()),
        complaint if complaint.contains("not found in") => Err(Error::failed(format!(
            "cannot unmount {name}: another user mounted it; run this as that user, or as root"
        ))),
        complaint => Err(Error::failed(format!("cannot unmount {name}: {complaint}"))),
    }
}
