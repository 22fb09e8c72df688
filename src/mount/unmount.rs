//! Taking a mount away, and waiting for its daemon to put everything into the image.

use std::path::Path;

use super::{
    control::{Client, Command, Daemon, Unmounted, is_dead},
    kernel::{
        detach, detach_lazily,
        table::{self, Mounted},
    },
};
use crate::{
    array::lock_file,
    error::{Error, ErrorKind, Result},
    media::{await_release, file_id, is_held},
    text::show_path,
};

/// Unmounts a directory, and returns when everything is in the image and the image can be opened
/// again. It also clears the mount point of a daemon that was killed.
///
/// If the filesystem stays mounted elsewhere, as in another mount namespace, everything is committed
/// and the error is [`ErrorKind::InUse`].
pub fn unmount(directory: impl AsRef<Path>) -> Result<()> {
    let warnings = unmount_with_warnings(directory.as_ref(), &|_, _| {})?;
    warnings.iter().for_each(|warning| log::warn!("{warning}"));
    Ok(())
}

/// `path` is the mount point or the image. `progress` is told how much of how much space has gone back to
/// the host.
pub(crate) fn unmount_with_warnings(
    path: &Path,
    progress: &(dyn Fn(u64, u64) + Sync),
) -> Result<Vec<String>> {
    let name = show_path(path);
    let Some(mounted) = table::at(path).or_else(|| mount_of_image(path)) else {
        return Err(Error::failed(format!(
            "no image is mounted at {name}; `findmnt -t fuseblk.memsfs,fuse.memsfs` lists the mounts"
        )));
    };
    let daemon = Daemon::of(&mounted);
    if daemon.is_err() && is_dead(&mounted) {
        return detach_lazily(&mounted).map(|()| Vec::new());
    }
    let daemon = daemon.ok();
    let by_socket = daemon
        .as_ref()
        .and_then(Daemon::connect)
        .and_then(|client| client.unmount(|| detach(&mounted, || {}), progress));
    match by_socket.unwrap_or_else(|| unmount_without_socket(&mounted, daemon.as_ref()))? {
        Ok(Unmounted::Everywhere { warnings }) => Ok(warnings),
        Ok(Unmounted::Elsewhere) => Err(still_mounted(&name, &mounted)),
        Err(error) => Err(error.about(format!(
            "{name} is unmounted, but not everything may be in the image"
        ))),
    }
}

/// An image may have been renamed since it was mounted, and another may have taken its name.
fn mount_of_image(image: &Path) -> Option<Mounted> {
    let path = table::resolve(image).path;
    let lock_file = lock_file(image);
    let id = file_id(&lock_file);
    let (mut candidates, others): (Vec<_>, _) = table::all()
        .into_iter()
        .partition(|mounted| mounted.image == path);
    if is_held(&lock_file) {
        candidates.extend(others);
    }
    candidates
        .into_iter()
        .find(|mounted| match (Daemon::of(mounted), id) {
            (Ok(daemon), Some(_)) => daemon.lock_file() == id,
            _ => mounted.image == path,
        })
}

/// Nothing leads to the daemon after the unmount. So it commits before, and its lock on the image
/// tells when it has ended. The outer error says that the mount is still there.
fn unmount_without_socket(mounted: &Mounted, daemon: Option<&Daemon>) -> Result<Result<Unmounted>> {
    let mut committed = Ok(());
    let mut warnings = Vec::new();
    detach(mounted, || {
        let ask =
            |client: Client| client.ask::<Vec<String>>(&Command::ClosingWarnings, &mut |_, _| true);
        warnings = Client::connect(mounted).and_then(ask).unwrap_or_default();
        committed = Client::connect(mounted)
            .and_then(|client| client.ask::<Unmounted>(&Command::Commit, &mut |_, _| true))
            .map(drop);
    })?;
    let lock_file = lock_file(&mounted.image);
    // A daemon of another version does not name its file, and takes no command.
    let is_visible = daemon.map_or(lock_file.is_file(), |daemon| {
        daemon.lock_file() == file_id(&lock_file)
    });
    if let Err(error) = committed
        && (daemon.is_some() || !is_visible)
    {
        return Ok(Err(error));
    }
    // Others may share the lock of a read-only mount, which has nothing to finish.
    if is_visible && !mounted.is_read_only && !await_release(&lock_file) {
        return Ok(Ok(Unmounted::Elsewhere));
    }
    let warning = "everything is committed, but the image cannot be seen from here, so it may not be closed yet";
    warnings.extend((!is_visible).then(|| warning.to_owned()));
    Ok(Ok(Unmounted::Everywhere { warnings }))
}

fn still_mounted(name: &str, gone: &Mounted) -> Error {
    let other = table::all()
        .into_iter()
        .find(|mounted| (&mounted.device, &mounted.image) == (&gone.device, &gone.image));
    let place = other.map_or(
        "elsewhere, in another mount namespace or detached with files open; unmount it there, or close them".to_owned(),
        |other| {
            format!(
                "elsewhere, at {}; unmount that too",
                show_path(&other.directory)
            )
        },
    );
    Error::new(
        ErrorKind::InUse,
        format!(
            "{name} is unmounted and everything is committed, but its image is still mounted {place}"
        ),
    )
}
