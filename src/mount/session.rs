//! The life of a mount, from opening the image to closing it.

use std::{fs::File, ops::Deref, path::Path, sync::Arc};

use fuser::{Filesystem, Session};

use super::{
    MountOptions, Target,
    caller::call_on,
    control::Server,
    fuse::{FilesAdapter, RawAdapter, Shared},
    table::{self, refuse_if_mounted},
    unmount::detach,
};
use crate::{
    Error, ErrorKind, Result,
    media::Mode,
    text::{printable, show_path},
    volume::Volume,
};

/// A mounted image, served by threads of this process. Dropping it unmounts.
///
/// It dereferences to a [`Target`], which injects faults and reports the status.
///
/// A process that is killed while it waits for its own mount hangs until `umount -f`, as with any
/// FUSE filesystem. Where that matters, leave the files to a child process.
pub struct Mount {
    target: Target,
    volume: Arc<Volume>,
    server: Option<Server>,
    is_mounted: bool,
}

impl MountOptions {
    /// Mounts `image` at `directory`, and returns when the directory is usable.
    pub fn mount(&self, image: impl AsRef<Path>, directory: impl AsRef<Path>) -> Result<Mount> {
        let (image, directory, opening) = (image.as_ref(), directory.as_ref(), self.opening()?);
        check_mount_point(directory)?;
        refuse_if_mounted(image, opening.mode != Mode::Look)?;
        let volume = Arc::new(Volume::open(image, &opening)?);
        volume.start()?;
        let (config, directory) = (
            self.config(&table::absolute(image)),
            table::absolute(directory),
        );
        let shared = Arc::new(Shared::new(Arc::clone(&volume))?);
        if volume.is_raw() {
            run(
                RawAdapter::new(Arc::clone(&shared))?,
                &shared,
                &directory,
                &config,
            )?;
        } else {
            run(
                FilesAdapter::new(Arc::clone(&shared), self.notes_access()),
                &shared,
                &directory,
                &config,
            )?;
        }
        // From here on, a failure drops the mount, which unmounts.
        let mut mount = Mount {
            target: Target::new(&directory),
            volume,
            server: None,
            is_mounted: true,
        };
        let mounted = table::at(&directory).ok_or_else(|| {
            Error::failed("the mount does not show in /proc/self/mountinfo; mount /proc")
        })?;
        let server = Server::start(Arc::clone(&mount.volume), &mounted);
        mount.server =
            Some(server.map_err(|cause| Error::io("cannot open the control channel", cause))?);
        if self.keeps_awake() {
            mount.volume.timer.keep_processors_awake();
        }
        if self.is_timed() {
            let timer = &mount.volume.timer;
            call_on(&directory, |root| {
                timer.calibrate(|| _ = nix::sys::statfs::fstatfs(root))
            });
        }
        self.upkeep().start(&mount.volume).map(|()| mount)
    }
}

fn check_mount_point(directory: &Path) -> Result<()> {
    let name = show_path(directory);
    if let Some(mounted) = table::at(directory) {
        if !mounted.is_alive() {
            log::info!("clearing the dead mount at {name}");
            return detach(&mounted.directory, true).and_then(|()| check_mount_point(directory));
        }
        let message = format!(
            "{name} is busy: {} is mounted there; unmount it, or choose another directory",
            show_path(&mounted.image)
        );
        return Err(Error::new(ErrorKind::InUse, message));
    }
    match directory.metadata() {
        Ok(metadata) if !metadata.is_dir() => Err(Error::failed(format!(
            "the mount point {name} is not a directory; the image comes first, then the directory"
        ))),
        Err(cause) => Err(
            Error::io(format!("cannot use the mount point {name}"), cause)
                .advise("make it with mkdir"),
        ),
        Ok(_) if crate::array::is_box(directory) => Err(Error::failed(format!(
            "{name} is an enclosure or a hybrid, not a mount point; the image comes first, then the directory"
        ))),
        Ok(_) => Ok(()),
    }
}

fn run(
    adapter: impl Filesystem,
    shared: &Shared,
    directory: &Path,
    config: &fuser::Config,
) -> Result<()> {
    let session =
        Session::new(adapter, directory, config).map_err(|cause| explain(directory, cause))?;
    shared.notifier.get_or_init(|| session.notifier());
    let volume = Arc::clone(&shared.volume);
    let serve = move || {
        session
            .run()
            .unwrap_or_else(|error| log::error!("the connection to the kernel broke: {error}"));
        volume
            .close()
            .unwrap_or_else(|error| log::error!("{error}"));
    };
    std::thread::Builder::new()
        .name("session".into())
        .spawn(serve)
        .map(drop)
        .map_err(|cause| Error::io("cannot start a thread", cause))
}

fn explain(directory: &Path, cause: std::io::Error) -> Error {
    let attempt = format!("cannot mount at {}", show_path(directory));
    match File::options().read(true).write(true).open("/dev/fuse") {
        Err(device) if device.kind() == std::io::ErrorKind::NotFound => Error::failed(format!(
            "{attempt}: /dev/fuse is missing; run `modprobe fuse`, or give the container that device"
        )),
        Err(device) => Error::io(format!("{attempt}: /dev/fuse"), device)
            .advise("ask for access to it, or run this as root"),
        Ok(_) if cause.to_string().contains("no FUSE mount helper") => Error::failed(format!(
            "{attempt}: fusermount3 is missing; install the package fuse3"
        )),
        Ok(_) if cause.to_string().contains("no write access") => Error::failed(format!(
            "{attempt}: you may not write to it; choose a directory of your own"
        )),
        Ok(_) if cause.raw_os_error().is_none() => Error::failed(format!(
            "{attempt}: {}",
            printable(cause.to_string().trim().as_bytes())
        )),
        Ok(_) => Error::io(attempt, cause),
    }
}

impl Mount {
    /// Unmounts, and says whether everything reached the image. Files that are still open fail from
    /// now on.
    pub fn unmount(mut self) -> Result<()> {
        self.end()
    }

    /// A function that returns once somebody else has unmounted, or the kernel has hung up.
    pub(super) fn watcher(&self) -> impl Fn() + Send + use<> {
        let volume = Arc::clone(&self.volume);
        move || _ = volume.rest(None, |_| false)
    }

    fn end(&mut self) -> Result<()> {
        if !std::mem::take(&mut self.is_mounted) {
            return Ok(());
        }
        let directory = self.target.path();
        if !self.volume.is_closing() && table::at(directory).is_some() {
            // The kernel hands over its dirty pages now, as it cannot once the image is closed.
            call_on(directory, |root| _ = nix::unistd::syncfs(root));
            detach(directory, true).unwrap_or_else(|error| log::error!("{error}"));
        }
        let closed = self.volume.close();
        self.server = None;
        closed
    }
}

impl Deref for Mount {
    type Target = Target;

    fn deref(&self) -> &Target {
        &self.target
    }
}

impl Drop for Mount {
    fn drop(&mut self) {
        self.end().unwrap_or_else(|error| log::error!("{error}"));
    }
}
