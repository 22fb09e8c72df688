//! The client's side of the control channel.

use std::{
    io::{self, BufRead, BufReader, Read, Write},
    net::Shutdown,
    os::{
        linux::net::SocketAddrExt,
        unix::net::{SocketAddr, UnixStream},
    },
    panic::resume_unwind,
    sync::mpsc,
};

use serde::de::DeserializeOwned;

use super::{
    protocol::{Command, Identity, Message, Unmounted, is_trusted, send},
    relay::{Relay, read_attribute},
};
use crate::{
    error::{Error, Result},
    media::FileId,
    mount::kernel::table::Mounted,
    text::show_path,
    volume::Progress,
};

fn means_dead(cause: &io::Error) -> bool {
    matches!(
        cause.raw_os_error(),
        Some(libc::ENOTCONN | libc::ECONNABORTED)
    )
}

/// Whether the daemon of a mount is known to be gone.
pub(in crate::mount) fn is_dead(mounted: &Mounted) -> bool {
    let answer = mounted.open().map(|root| read_attribute(&root, b""));
    matches!(answer, Ok(Err(cause)) if means_dead(&cause))
}

fn explain(mounted: &Mounted, cause: io::Error) -> Error {
    let name = show_path(&mounted.directory);
    match cause.raw_os_error() {
        _ if means_dead(&cause) => Error::failed(format!(
            "the daemon of {name} is gone; clear the mount point with `memsfs unmount`, and mount again"
        )),
        Some(libc::EACCES) => Error::failed(format!(
            "{name} was mounted by user {}; only that user and root may control it",
            mounted.owner
        )),
        None | Some(libc::ENODATA | libc::EOPNOTSUPP) => Error::failed(format!(
            "the daemon of {name} is another version of memsfs; unmount, and mount again"
        )),
        _ => Error::io(format!("cannot reach the daemon of {name}"), cause),
    }
}

/// The daemon of one mount, as that mount has named it.
#[derive(Debug, Clone)]
pub(in crate::mount) struct Daemon {
    pub(super) identity: Identity,
    pub(super) owner: u32,
}

impl Daemon {
    pub fn of(mounted: &Mounted) -> Result<Self> {
        let identity = read_attribute(&mounted.open()?, b"")
            .and_then(|value| Ok(serde_json::from_slice(&value)?))
            .map_err(|cause| explain(mounted, cause))?;
        Ok(Self {
            identity,
            owner: mounted.owner,
        })
    }

    /// The file whose lock it holds.
    pub fn lock_file(&self) -> Option<FileId> {
        self.identity.lock_file
    }

    /// None from another network namespace, or if the daemon is on its way out.
    pub fn connect(&self) -> Option<Client> {
        let address = SocketAddr::from_abstract_name(&self.identity.socket).ok()?;
        let stream = UnixStream::connect_addr(&address).ok()?;
        is_trusted(&stream, self.owner).then_some(Client(Stream::Socket(stream)))
    }
}

enum Stream {
    Socket(UnixStream),
    Relay(Relay),
}

/// A connection that is good for one command.
pub(in crate::mount) struct Client(Stream);

impl Client {
    /// By the socket if it can be reached, because that leaves the mount free to be unmounted.
    pub fn connect(mounted: &Mounted) -> Result<Self> {
        match Daemon::of(mounted)?.connect() {
            Some(client) => Ok(client),
            None => Relay::open(mounted.open()?)
                .map(|relay| Self(Stream::Relay(relay)))
                .map_err(|cause| explain(mounted, cause)),
        }
    }

    pub fn ask<T: DeserializeOwned>(self, command: &Command, progress: Progress<'_>) -> Result<T> {
        match self.0 {
            Stream::Socket(stream) => send_command(stream, command, progress),
            Stream::Relay(relay) => send_command(relay, command, progress),
        }
    }

    /// Calls `detach` once the daemon is listening, and then waits for the daemon. The outer error is
    /// that of `detach`. None if the daemon went away before.
    pub fn unmount(
        self,
        detach: impl FnOnce() -> Result<()>,
        progress: &(dyn Fn(u64, u64) + Sync),
    ) -> Option<Result<Result<Unmounted>>> {
        let Stream::Socket(stream) = &self.0 else {
            return None;
        };
        let (is_listening, listens) = mpsc::channel();
        let mut is_listening = Some(is_listening);
        let listen = move || {
            send_command(stream, &Command::AwaitUnmount, &mut |done, all| {
                match is_listening.take() {
                    Some(is_listening) => _ = is_listening.send(()),
                    None => progress(done, all),
                }
                true
            })
        };
        // On `fuseblk`, `detach` returns only after the close, whose progress another thread must read.
        std::thread::scope(|scope| {
            let listener = std::thread::Builder::new()
                .spawn_scoped(scope, listen)
                .ok()?;
            listens.recv().ok()?;
            let detached = detach();
            let _ = stream.shutdown(match detached {
                Ok(()) => Shutdown::Write,
                Err(_) => Shutdown::Both,
            });
            let answer = listener.join().unwrap_or_else(|panic| resume_unwind(panic));
            Some(detached.map(|()| answer))
        })
    }
}

fn send_command<T: DeserializeOwned>(
    mut stream: impl Read + Write,
    command: &Command,
    progress: Progress<'_>,
) -> Result<T> {
    let broken = |cause: io::Error| Error::io("the daemon went away before it answered", cause);
    send(&mut stream, command).map_err(broken)?;
    let mut reader = BufReader::new(stream);
    loop {
        let mut line = String::new();
        reader.read_line(&mut line).map_err(broken)?;
        let message =
            serde_json::from_str(&line).map_err(|_| broken(io::ErrorKind::UnexpectedEof.into()))?;
        match message {
            Message::Progress(done, all) if progress(done, all) => {}
            Message::Progress(..) => return Err(Error::failed("interrupted")),
            Message::Done(result) => break result?,
        }
    }
    serde_json::from_str(&io::read_to_string(reader).map_err(broken)?)
        .map_err(|cause| Error::io("cannot understand the daemon's answer", cause))
}
