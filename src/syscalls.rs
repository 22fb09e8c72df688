//! The few system calls that `nix` lacks.

#![allow(unsafe_code)]

use std::{
    ffi::{CStr, c_char, c_long, c_void},
    os::fd::{AsRawFd, FromRawFd, OwnedFd, RawFd},
    path::Path,
    ptr,
};

use linux_raw_sys::general::{FSMOUNT_CLOEXEC, FSOPEN_CLOEXEC, fsconfig_command};
use nix::{NixPath, Result, errno::Errno};

pub(crate) fn page_bytes() -> usize {
    // SAFETY: the call has no precondition, and cannot fail for this name.
    unsafe { libc::sysconf(libc::_SC_PAGESIZE) as usize }
}

/// Returns the length of the value. With an empty `value` it only asks for that.
pub(crate) fn get_xattr(path: &Path, name: &[u8], value: &mut [u8]) -> Result<usize> {
    with_names(path, name, |path, name| {
        // SAFETY: both strings end in NUL, and the buffer has this length.
        unsafe { libc::getxattr(path, name, value.as_mut_ptr().cast(), value.len()) }
    })
}

pub(crate) fn set_xattr(path: &Path, name: &[u8], value: &[u8]) -> Result<()> {
    // SAFETY: both strings end in NUL, and the value has this length.
    let set = |path, name| unsafe {
        libc::setxattr(path, name, value.as_ptr().cast(), value.len(), 0) as isize
    };
    with_names(path, name, set).map(drop)
}

pub(crate) fn remove_xattr(path: &Path, name: &[u8]) -> Result<()> {
    // SAFETY: both strings end in NUL.
    with_names(path, name, |path, name| unsafe {
        libc::removexattr(path, name) as isize
    })
    .map(drop)
}

fn with_names(
    path: &Path,
    name: &[u8],
    call: impl FnOnce(*const c_char, *const c_char) -> isize,
) -> Result<usize> {
    let with_path = |path: &CStr| {
        name.with_nix_path(|name| Errno::result(call(path.as_ptr(), name.as_ptr())))?
    };
    path.with_nix_path(with_path)?.map(|result| result as usize)
}

/// A tmpfs that is mounted nowhere, and goes away with its descriptor.
pub(crate) fn detached_tmpfs() -> Result<OwnedFd> {
    let create = fsconfig_command::FSCONFIG_CMD_CREATE as u32;
    let nothing = ptr::null::<c_void>();
    // SAFETY: the only pointer that the calls read is a string that ends in NUL. The first and the last return a
    // new descriptor, which nothing else owns.
    unsafe {
        let own =
            |result: c_long| Errno::result(result).map(|fd| OwnedFd::from_raw_fd(fd as RawFd));
        let context = own(libc::syscall(
            libc::SYS_fsopen,
            c"tmpfs".as_ptr(),
            FSOPEN_CLOEXEC,
        ))?;
        let fd = context.as_raw_fd();
        Errno::result(libc::syscall(
            libc::SYS_fsconfig,
            fd,
            create,
            nothing,
            nothing,
            0,
        ))?;
        own(libc::syscall(libc::SYS_fsmount, fd, FSMOUNT_CLOEXEC, 0))
    }
}
