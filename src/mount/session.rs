//! The life of a mount, from opening the image to closing it.

use std::{
    ops::Deref,
    os::fd::{AsFd, OwnedFd},
    path::Path,
    sync::Arc,
};

use fuser::{Filesystem, Session};

use super::{
    control::{Endpoint, Server, is_dead},
    fuse::{FilesAdapter, FilesOptions, RawAdapter, Shared},
    generic_options::{GenericOptions, MS_NOSYMFOLLOW},
    kernel::{Connection, OwnMount, PageCache, attach, detach_lazily, table},
    options::{MountOptions, ProcessOptions},
    outdated::Outdated,
    target::{Target, refuse_if_mounted},
};
use crate::{
    array::{is_array, lock_file},
    error::{Error, ErrorKind, Result},
    media::{Mode, file_id},
    text::show_path,
    timing::QUEUE_OF_ONE,
    volume::{MountType, Volume},
};

/// A mounted image, served by threads of this process. Dropping it unmounts.
///
/// It dereferences to a [`Target`], which injects faults and reports the status.
///
/// A process that is killed while it waits for its own mount hangs until `umount -f`, as with any
/// FUSE filesystem. Where that matters, leave the files to a child process.
///
/// Always leave mappings of its files to another process. `munmap` can wait for these threads while it keeps them from
/// allocating memory, and the process then hangs in the same way.
///
/// Opening an image installs a handler for SIGBUS, which passes other such signals on to the handler before it. A
/// handler that is installed later must do the same, and threads that use an image must not block SIGBUS.
pub struct Mount {
    target: Target,
    volume: Arc<Volume>,
    own: OwnMount,
    pages: Arc<PageCache>,
    /// None once it has ended.
    server: Option<Server>,
    warnings: Vec<String>,
}

impl MountOptions {
    /// Mounts `image` at `directory`, and returns when the directory is usable.
    pub fn mount(&self, image: impl AsRef<Path>, directory: impl AsRef<Path>) -> Result<Mount> {
        if *self.process() != ProcessOptions::default() {
            return Err(Error::invalid(
                "foreground and log-file are options of the daemon, and this mount has none of its own; leave them out",
            ));
        }
        self.mount_for_process(image.as_ref(), directory.as_ref())
    }

    /// The caller has seen to the options of the process.
    pub(super) fn mount_for_process(&self, image: &Path, directory: &Path) -> Result<Mount> {
        let open_options = self.open_options()?;
        check_mount_point(directory)?;
        refuse_if_mounted(image, open_options.mode != Mode::ReadOnly)?;
        let volume = Arc::new(Volume::open(image, &open_options)?);
        volume.host_space.set_discard(self.generic().discard());
        let mounted = volume
            .start()
            .and_then(|()| self.mount_volume(&volume, image, directory));
        mounted.inspect_err(|_| _ = volume.close())
    }

    fn mount_volume(&self, volume: &Arc<Volume>, image: &Path, directory: &Path) -> Result<Mount> {
        let connection = Arc::<Connection>::default();
        let pages = Arc::<PageCache>::default();
        let endpoint = Arc::new(Endpoint::new(
            Arc::clone(volume),
            Arc::clone(&connection),
            Arc::clone(&pages),
            self.live(),
            file_id(&lock_file(image)),
        ));
        let server = Server::start(Arc::clone(&endpoint))
            .map_err(|cause| Error::io("cannot open the control channel", cause))?;
        let shared = Arc::new(Shared::new(
            Arc::clone(volume),
            Arc::clone(&connection),
            Arc::clone(&pages),
            Arc::clone(&endpoint),
            self.for_timer().keeps_awake,
            self.is_open_to_all(),
            self.values.record.is_some(),
        )?);
        let [image, directory] = [image, directory].map(|path| table::resolve(path).path);
        let (device, mount_type) = attach(&image, &directory, &self.for_kernel())?;
        let Some(mounted) = table::at(&directory) else {
            drop(device);
            let _ = nix::mount::umount(&directory);
            return Err(Error::failed(
                "the mount does not show in /proc/self/mountinfo; mount /proc",
            ));
        };
        let refuses_links = self.generic().has(MS_NOSYMFOLLOW)
            && !GenericOptions::of_mount(&mounted.options).has(MS_NOSYMFOLLOW);
        let started = if volume.is_raw() {
            RawAdapter::new(Arc::clone(&shared)).and_then(|raw| self.serve(raw, device, &shared))
        } else {
            let options = FilesOptions {
                has_32_bit_offsets: self.has_32_bit_offsets(),
                refuses_links,
            };
            let files = FilesAdapter::new(Arc::clone(&shared), options);
            self.serve(files, device, &shared)
        };
        started.inspect_err(|_| _ = detach_lazily(&mounted))?;
        let own = OwnMount {
            device: mounted.device,
            connection,
        };
        // From here on, a failure drops the mount, which unmounts.
        let mut mount = Mount {
            target: Target::of_own_mount(&directory, own.clone(), endpoint.daemon.clone()),
            volume: Arc::clone(volume),
            own,
            pages,
            server: Some(server),
            warnings: Vec::new(),
        };
        // Whether `sync` comes through depends on the kernel's version, so it is tried.
        if mount_type == MountType::Fuseblk {
            mount.own.call(|root| _ = nix::unistd::syncfs(root));
            if !shared.has_seen_syncfs() && volume.is_writable() {
                mount.warn("this kernel does not pass `sync` and `syncfs` on to memsfs, as Linux 6.18 and later do, so they commit nothing; use fsync, as `sync FILE` does, or unmount");
            }
        }
        if self.expects_queue_in_vain() {
            volume.warn(&QUEUE_OF_ONE);
            mount.warnings.push(QUEUE_OF_ONE.to_owned());
        }
        if refuses_links && !volume.is_raw() {
            mount.warn("this fusermount3 cannot set nosymfollow, so the daemon refuses to follow links; `readlink` fails too for a process that the daemon may not trace");
        }
        volume.note_mount(mount_type, shared.has_seen_syncfs());
        volume.timer.use_host(self.for_timer());
        if volume.timer.is_real() {
            mount.own.call(|root| shared.probe.run(root));
        }
        self.background_work().start(volume).map(|()| mount)
    }

    /// Answers the requests that arrive on `device`, on a new thread.
    fn serve(&self, adapter: impl Filesystem, device: OwnedFd, shared: &Shared) -> Result<()> {
        let (acl, config) = self.for_fuser();
        let session = Session::from_fd(adapter, device, acl, config)
            .map_err(|cause| Error::io("cannot agree on FUSE with the kernel", cause))?;
        let volume = Arc::clone(&shared.volume);
        let connection = Arc::clone(&shared.connection);
        let start = || {
            connection.begin(session.as_fd(), session.notifier())?;
            let serve = move || {
                if let Err(error) = session.run() {
                    log::error!("the connection to the kernel broke: {error}");
                }
                connection.end();
                // Whoever ends the mount gets the same result, and reports it.
                let _ = volume.close();
            };
            std::thread::Builder::new()
                .name("session".into())
                .spawn(serve)
        };
        start().map(drop).map_err(|cause| {
            shared.connection.end();
            Error::cannot_start_thread(cause)
        })
    }
}

fn check_mount_point(directory: &Path) -> Result<()> {
    let name = show_path(directory);
    if let Some(mounted) = table::at(directory) {
        if is_dead(&mounted) {
            log::info!("clearing the dead mount at {name}");
            return detach_lazily(&mounted).and_then(|()| check_mount_point(directory));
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
        Ok(_) if is_array(directory) => Err(Error::failed(format!(
            "{name} is an enclosure or a hybrid, not a mount point; the image comes first, then the directory"
        ))),
        Ok(_) => Ok(()),
    }
}

impl Mount {
    /// Unmounts, and says whether everything reached the image. That includes the pages that programs
    /// have changed through a mapping. Files that are still open fail from now on.
    pub fn unmount(mut self) -> Result<()> {
        self.end()?;
        self.flush_log()
    }

    /// What the kernel or `fusermount3` could not do for this mount.
    pub(super) fn warnings(&self) -> &[String] {
        &self.warnings
    }

    fn warn(&mut self, warning: &str) {
        log::warn!("{warning}");
        self.warnings.push(warning.to_owned());
    }

    pub(crate) fn volume(&self) -> &Volume {
        &self.volume
    }

    pub(crate) fn forget(&self, outdated: &Outdated) {
        outdated.invalidate(&self.own.connection);
    }

    /// Has the kernel send what mappings have stored.
    pub(crate) fn hand_over_stores(&self) {
        self.pages.hand_over_stores(&self.own.connection);
    }

    pub(super) fn flush_log(&self) -> Result<()> {
        self.volume.timer.flush_log()
    }

    /// A function that returns once somebody else has unmounted, or the kernel has hung up.
    pub(super) fn watcher(&self) -> impl Fn() + Send + use<> {
        let volume = Arc::clone(&self.volume);
        move || _ = volume.sleep_until(None, |_| false)
    }

    /// An error means that data may be lost.
    pub(crate) fn end(&mut self) -> Result<()> {
        let Some(_server) = self.server.take() else {
            return Ok(());
        };
        if let Some(warning) = self.volume.timer.warning() {
            log::warn!("{warning}");
        }
        let had_power = !self.volume.halt.has_lost_power();
        self.volume.end_stall();
        if !self.volume.is_closing() {
            // `syncfs` hands dirty pages over in large requests, but waits for them only if it reaches the daemon.
            if self.volume.sync_commits() {
                self.own.call(|root| _ = nix::unistd::syncfs(root));
            }
            self.pages.write_back(&self.own.connection);
        }
        if let Err(error) = self.own.detach() {
            log::error!("{error}; it stays behind, and `umount` clears it");
        }
        if !had_power {
            return self.volume.close();
        }
        let closed = self.volume.close().and(self.volume.halt.check_power_held());
        match (closed, self.pages.check_losses()) {
            (Err(error), Err(lost)) => Err(error.advise(lost)),
            (closed, lost) => closed.and(lost),
        }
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
