//! Mounting as `fuseblk`, the only kind of FUSE mount for which Linux waits for the daemon at unmount,
//! and from 6.18 on passes `sync` on.
//!
//! Its source must be the path of a block device, and the mount table shows that path as it was
//! given. People and fstab know a mount by its image. So the mount is made from a private root
//! directory, in which the image's path names a loop device.

use std::{
    fs::{DirBuilder, File},
    io,
    os::{fd::OwnedFd, unix::fs::MetadataExt},
    path::Path,
};

use nix::{
    sched::{CloneFlags, unshare},
    sys::stat::{Mode, SFlag, mknod},
    unistd::{chroot, fchdir},
};

use super::loop_device::LoopDevice;
use crate::{media::open_path, syscalls::detached_tmpfs};

/// `mount` calls mount(2) with a source and a mount point.
pub(super) fn mount(
    image: &Path,
    directory: &Path,
    mount: impl Fn(&Path, &Path) -> io::Result<()> + Sync,
) -> io::Result<()> {
    // This is also the first thing that a process without the right to mount is refused.
    let root = detached_tmpfs()?;
    let device = LoopDevice::empty(image, &root)?;
    let number = device.file.metadata()?.rdev();
    let mount_point = open_path(directory)?;
    let from_private_root =
        || enter(&root, image, number, &mount_point).map(|()| mount(image, Path::new(".")));
    let mounted = std::thread::scope(|scope| {
        let thread = std::thread::Builder::new().spawn_scoped(scope, from_private_root)?;
        thread.join().map_err(|_| io::ErrorKind::Other)?
    });
    // Without the right to chroot or mknod, `losetup` still leads from the source to the image.
    mounted.unwrap_or_else(|_| mount(&device.path, directory))
}

/// Makes `root` the root of this thread alone, with a node of the block device at `image`, and
/// `mount_point` its working directory.
fn enter(root: &OwnedFd, image: &Path, device: u64, mount_point: &File) -> io::Result<()> {
    unshare(CloneFlags::CLONE_FS)?;
    fchdir(root)?;
    chroot(".")?;
    if let Some(parent) = image.parent() {
        DirBuilder::new().recursive(true).create(parent)?;
    }
    mknod(image, SFlag::S_IFBLK, Mode::S_IRUSR, device)?;
    Ok(fchdir(mount_point)?)
}
