//! What client and daemon say to each other.
//!
//! A client sends one command as a line of JSON. It gets lines of progress, then one that says
//! whether the command worked, and then the answer.

use std::{io::Write, os::unix::net::UnixStream};

use nix::sys::socket::{getsockopt, sockopt::PeerCredentials};
use serde::{Deserialize, Serialize};

use crate::{error::Result, media::FileId, mount::live_options::Remount, volume::Request};

/// The kernel passes names in `system.` on without a check of its own. So this one can be read on a
/// mount whose root is lost or closed to its owner, and by root on the mount of another user.
pub(super) const ATTRIBUTE: &str = "system.memsfs.control";

/// The same under a name that the kernel passes on for root alone. It serves when the daemon cannot learn who
/// calls: from outside its PID namespace, on a filesystem that allows ID-mapped mounts.
pub(super) const ROOT_ATTRIBUTE: &str = "trusted.memsfs.control";

/// The longest value that an extended attribute can have.
pub(super) const MAX_VALUE_BYTES: usize = 64 << 10;

/// The value of [`ATTRIBUTE`].
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(super) struct Identity {
    /// It has a random part, so that nobody can take it beforehand.
    pub socket: String,
    /// The file whose lock the daemon holds.
    pub lock_file: Option<FileId>,
}

#[derive(Serialize, Deserialize)]
pub(in crate::mount) enum Command {
    Volume(Request),
    /// Answers with what the user should hear at the unmount.
    ClosingWarnings,
    /// Puts everything into the image. Answers with [`Unmounted::Elsewhere`].
    Commit,
    /// Commits, reports progress once, and waits for the client to unmount and then to close its side of the
    /// socket. Reports the progress of the close, and answers with [`Unmounted`].
    AwaitUnmount,
    Remount(Remount),
}

/// How things stand after an unmount.
#[derive(Serialize, Deserialize)]
pub(in crate::mount) enum Unmounted {
    /// The image is closed. With what the user should know.
    Everywhere { warnings: Vec<String> },
    /// Everything is committed, but the filesystem is still mounted.
    Elsewhere,
}

#[derive(Serialize, Deserialize)]
pub(super) enum Message {
    Progress(u64, u64),
    Done(Result<()>),
}

/// A socket in the abstract namespace has no permissions, so each side checks who the other is.
pub(super) fn is_trusted(stream: &UnixStream, owner: u32) -> bool {
    getsockopt(stream, PeerCredentials).is_ok_and(|peer| peer.uid() == 0 || peer.uid() == owner)
}

pub(crate) fn send(mut stream: impl Write, message: &impl Serialize) -> std::io::Result<()> {
    stream.write_all((serde_json::to_string(message)? + "\n").as_bytes())
}
