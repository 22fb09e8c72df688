//! Loop devices. The kernel frees each with its last user, however the daemon ends.

#![allow(unsafe_code)]

use std::{
    ffi::OsStr,
    fs::File,
    io,
    os::{
        fd::{AsRawFd, OwnedFd},
        unix::{ffi::OsStrExt, fs::OpenOptionsExt},
    },
    path::{Path, PathBuf},
};

use linux_raw_sys::loop_device::{
    LO_FLAGS_AUTOCLEAR, LO_FLAGS_DIRECT_IO, LOOP_CONFIGURE, LOOP_CTL_GET_FREE, loop_config,
};
use nix::{
    errno::Errno,
    fcntl::{OFlag, openat},
    sys::{
        memfd::{MFdFlags, memfd_create},
        stat::{Mode, SFlag, makedev, mknodat},
    },
    unistd::{UnlinkatFlags, unlinkat},
};

use crate::syscalls::detached_tmpfs;

/// Another process may take a free device before we do.
const MAX_TRIES: usize = 64;

/// The longest name that a file in memory can have.
const MAX_NAME_BYTES: usize = 249;

nix::ioctl_none_bad!(get_free, LOOP_CTL_GET_FREE);
nix::ioctl_write_ptr_bad!(configure, LOOP_CONFIGURE, loop_config);

pub(crate) struct LoopDevice {
    pub file: File,
    pub path: PathBuf,
}

impl LoopDevice {
    /// The source that a `fuseblk` mount needs. It is backed by an empty file in memory, so that nothing can
    /// reach the image past the daemon. `losetup` shows `image` in the name of that file. `scratch` is a
    /// directory for the device's node, in case /dev has none.
    pub(super) fn empty(image: &Path, scratch: &OwnedFd) -> io::Result<Self> {
        let name = image.as_os_str().as_bytes();
        let name = OsStr::from_bytes(&name[name.len().saturating_sub(MAX_NAME_BYTES)..]);
        Self::attach(
            &memfd_create(name, MFdFlags::MFD_CLOEXEC)?,
            0,
            Some(scratch),
        )
    }

    /// Passes each request on to a file, past the page cache. Its `path` may not exist, as in a container.
    pub fn on_file(path: &Path) -> io::Result<Self> {
        let file = File::options()
            .read(true)
            .write(true)
            .custom_flags(libc::O_DIRECT)
            .open(path)?;
        let scratch = detached_tmpfs().ok();
        Self::attach(&file.into(), LO_FLAGS_DIRECT_IO as u32, scratch.as_ref())
    }

    fn attach(backing: &OwnedFd, flags: u32, scratch: Option<&OwnedFd>) -> io::Result<Self> {
        let control = open(Path::new("/dev/loop-control"))?;
        // SAFETY: it consists of integers.
        let mut config: loop_config = unsafe { std::mem::zeroed() };
        config.fd = backing.as_raw_fd() as u32;
        config.block_size = 512;
        config.info.lo_flags = LO_FLAGS_AUTOCLEAR as u32 | flags;
        for _ in 0..MAX_TRIES {
            // SAFETY: this request takes no argument.
            let name = format!("loop{}", unsafe { get_free(control.as_raw_fd()) }?);
            let path = Path::new("/dev").join(&name);
            let file = match (open(&path), scratch) {
                (Err(cause), Some(scratch)) if cause.kind() == io::ErrorKind::NotFound => {
                    open_without_node(&name, scratch)
                }
                (opened, _) => opened,
            };
            let file = match file {
                // Its last user has just closed it, and the kernel is still clearing it.
                Err(cause) if cause.raw_os_error() == Some(libc::ENXIO) => continue,
                file => file?,
            };
            // SAFETY: `config` is what this request reads.
            match unsafe { configure(file.as_raw_fd(), &config) } {
                Ok(_) => return Ok(Self { file, path }),
                Err(Errno::EBUSY) => {}
                Err(cause) => return Err(cause.into()),
            }
        }
        Err(Errno::EBUSY.into())
    }
}

fn open(device: &Path) -> io::Result<File> {
    File::options().read(true).write(true).open(device)
}

/// A container's /dev has no node for a device that the kernel made after the container started.
fn open_without_node(name: &str, scratch: &OwnedFd) -> io::Result<File> {
    let numbers = std::fs::read_to_string(format!("/sys/block/{name}/dev"))?;
    let parse = || {
        let (major, minor) = numbers.trim().split_once(':')?;
        Some(makedev(major.parse().ok()?, minor.parse().ok()?))
    };
    let device = parse().ok_or(Errno::ENODEV)?;
    let mode = Mode::S_IRUSR | Mode::S_IWUSR;
    mknodat(scratch, name, SFlag::S_IFBLK, mode, device)?;
    let opened = openat(scratch, name, OFlag::O_RDWR | OFlag::O_CLOEXEC, mode);
    unlinkat(scratch, name, UnlinkatFlags::NoRemoveDir)?;
    Ok(opened?.into())
}
