//! `fusermount3`, the setuid program through which an ordinary user mounts and unmounts.
//!
//! fuser can call it too, but then unmounts by the path that it remembers.

use std::{
    ffi::OsStr,
    io::{IoSliceMut, Read},
    os::{
        fd::{AsRawFd, FromRawFd, OwnedFd, RawFd},
        unix::{ffi::OsStrExt, net::UnixStream},
    },
    path::Path,
    process::{Command, Stdio},
};

use nix::sys::socket::{ControlMessageOwned, MsgFlags, recvmsg};

use crate::{
    error::{Error, Result},
    text::printable,
};

const PROGRAMS: [&str; 4] = [
    "fusermount3",
    "/bin/fusermount3",
    "/sbin/fusermount3",
    "fusermount",
];

/// Flags that older versions do not know, and that the daemon can carry out without the kernel.
const DAEMON_CARRIES_OUT: [&str; 3] = ["nodiratime", "strictatime", "nosymfollow"];

/// Runs it, and returns what it complains of. `socket` becomes its standard input.
///
/// Its exit status is not used, because a process that ignores SIGCHLD cannot learn it.
fn run(arguments: &[&OsStr], socket: Option<&UnixStream>) -> Result<String> {
    let spawn = |program: &OsStr| {
        let input = socket.map(UnixStream::try_clone).transpose()?;
        Command::new(program)
            .args(arguments)
            .env("LC_ALL", "C")
            .env("_FUSE_COMMFD", "0")
            .stdin(input.map_or(Stdio::null(), |socket| OwnedFd::from(socket).into()))
            .stdout(Stdio::null())
            .stderr(Stdio::piped())
            .spawn()
    };
    let chosen = std::env::var_os("FUSERMOUNT_PATH");
    let mut programs = chosen
        .as_deref()
        .into_iter()
        .chain(PROGRAMS.map(OsStr::new));
    let mut child = programs
        .find_map(|program| spawn(program).ok())
        .ok_or_else(|| Error::failed("fusermount3 is missing; install the package fuse3"))?;
    let mut complaint = Vec::new();
    if let Some(mut stderr) = child.stderr.take() {
        let _ = stderr.read_to_end(&mut complaint);
    }
    let _ = child.wait();
    Ok(printable(complaint.trim_ascii()))
}

/// Returns the descriptor on which the requests arrive. `flags` are the generic options, and `options` the others.
pub(super) fn mount(
    image: &Path,
    directory: &Path,
    flags: &[&str],
    options: &str,
) -> Result<OwnedFd> {
    let mut list = [flags, &[options, "subtype=memsfs,fsname="]]
        .concat()
        .join(",")
        .into_bytes();
    for &byte in image.as_os_str().as_bytes() {
        list.extend(matches!(byte, b',' | b'\\').then_some(b'\\'));
        list.push(byte);
    }
    let (ours, theirs) =
        UnixStream::pair().map_err(|cause| Error::io("cannot make a socket", cause))?;
    let arguments = [b"-o", &list[..], b"--"].map(OsStr::from_bytes);
    let complaint = run(
        &[&arguments[..], &[directory.as_os_str()]].concat(),
        Some(&theirs),
    )?;
    let is_unknown = |flag: &str| {
        DAEMON_CARRIES_OUT.contains(&flag)
            && complaint.contains(&format!("unknown option '{flag}'"))
    };
    if flags.iter().any(|flag| is_unknown(flag)) {
        let known = Vec::from_iter(flags.iter().copied().filter(|flag| !is_unknown(flag)));
        return mount(image, directory, &known, options);
    }
    receive_descriptor(&ours).ok_or_else(|| {
        Error::failed(if complaint.contains("no write access") {
            "you may not write to it; choose a directory of your own".to_owned()
        } else if complaint.ends_with("mount failed: Operation not permitted") {
            format!("{complaint}; in a container, add the capability SYS_ADMIN, or run this under `unshare -Urm`")
        } else {
            complaint
        })
    })
}

#[allow(unsafe_code)]
fn receive_descriptor(socket: &UnixStream) -> Option<OwnedFd> {
    let mut space = nix::cmsg_space!(RawFd);
    let mut byte = [0];
    let mut data = [IoSliceMut::new(&mut byte)];
    let flags = MsgFlags::MSG_CMSG_CLOEXEC | MsgFlags::MSG_DONTWAIT;
    let received = recvmsg::<()>(socket.as_raw_fd(), &mut data, Some(&mut space), flags).ok()?;
    let descriptor = received.cmsgs().ok()?.find_map(|message| match message {
        ControlMessageOwned::ScmRights(descriptors) => descriptors.first().copied(),
        _ => None,
    })?;
    // SAFETY: the kernel has just made this descriptor, so nothing else owns it.
    Some(unsafe { OwnedFd::from_raw_fd(descriptor) })
}

/// Returns what it complains of. A `lazy` unmount succeeds while the mount is in use.
pub(super) fn unmount(directory: &Path, lazy: bool) -> Result<String> {
    let flag = if lazy { "-uz" } else { "-u" };
    run(&[flag.as_ref(), "--".as_ref(), directory.as_os_str()], None)
}
