//! The control channel: a Unix socket in the abstract namespace, so it is no port and no file, and
//! vanishes with its daemon. Each side checks who the other is.
//!
//! A client sends one request as a line of JSON. It gets lines of progress, then one that says
//! whether it worked, and then the answer.

use std::{
    io::{BufRead, BufReader, Read, Write},
    os::{
        fd::AsRawFd,
        linux::net::SocketAddrExt,
        unix::net::{SocketAddr, UnixListener, UnixStream},
    },
    sync::Arc,
    thread::JoinHandle,
    time::{Duration, Instant},
};

use nix::sys::socket::{Shutdown, getsockopt, shutdown, sockopt::PeerCredentials};
use serde::{Deserialize, Serialize};

use super::table::Mounted;
use crate::{
    Error, Result,
    text::show_path,
    volume::{Progress, Request, Volume},
};

const MAX_REQUEST_BYTES: u64 = 16 << 20;
const PROGRESS_INTERVAL: Duration = Duration::from_millis(50);

/// How long a client that neither sends nor reads can hold up the daemon's end.
const PATIENCE: Duration = Duration::from_secs(10);

#[derive(Serialize, Deserialize)]
enum Message {
    Progress(u64, u64),
    Done(Result<()>),
}

/// The rest of a name is random, so that nobody can take it beforehand.
fn prefix(mounted: &Mounted) -> String {
    format!("memsfs/{}/", mounted.device)
}

fn is_trusted(stream: &UnixStream, owner: u32) -> bool {
    getsockopt(stream, PeerCredentials).is_ok_and(|peer| peer.uid() == 0 || peer.uid() == owner)
}

fn send(mut stream: &UnixStream, message: &impl Serialize) -> std::io::Result<()> {
    stream.write_all((serde_json::to_string(message)? + "\n").as_bytes())
}

/// Answers commands until it is dropped, and then waits for the answers under way.
pub(super) struct Server {
    listener: Arc<UnixListener>,
    thread: Option<JoinHandle<()>>,
}

impl Server {
    pub fn start(volume: Arc<Volume>, mounted: &Mounted) -> std::io::Result<Self> {
        let address = SocketAddr::from_abstract_name(format!(
            "{}{:016x}",
            prefix(mounted),
            rand::random::<u64>()
        ))?;
        let (listener, owner) = (Arc::new(UnixListener::bind_addr(&address)?), mounted.owner);
        let accepting = Arc::clone(&listener);
        let thread = std::thread::Builder::new()
            .name("control".into())
            .spawn(move || accept(&accepting, &volume, owner))?;
        Ok(Self {
            listener,
            thread: Some(thread),
        })
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        if shutdown(self.listener.as_raw_fd(), Shutdown::Both).is_ok() {
            self.thread.take().map(JoinHandle::join);
        }
    }
}

fn accept(listener: &UnixListener, volume: &Volume, owner: u32) {
    std::thread::scope(|scope| {
        for stream in listener.incoming() {
            match stream {
                Ok(stream) if is_trusted(&stream, owner) => {
                    let _ = std::thread::Builder::new()
                        .spawn_scoped(scope, move || attend(&stream, volume));
                }
                Ok(_) => {}
                // That is how a listener that has been shut down answers.
                Err(error) if error.kind() == std::io::ErrorKind::InvalidInput => break,
                Err(_) => std::thread::sleep(PROGRESS_INTERVAL),
            }
        }
    });
}

fn attend(mut stream: &UnixStream, volume: &Volume) -> std::io::Result<()> {
    stream.set_read_timeout(Some(PATIENCE))?;
    stream.set_write_timeout(Some(PATIENCE))?;
    let mut line = String::new();
    BufReader::new(stream.take(MAX_REQUEST_BYTES)).read_line(&mut line)?;
    let mut next = Instant::now();
    let progress = &mut |done, all| {
        let is_due = Instant::now() >= next;
        next = if is_due {
            Instant::now() + PROGRESS_INTERVAL
        } else {
            next
        };
        !is_due || send(stream, &Message::Progress(done, all)).is_ok()
    };
    let request = serde_json::from_str(&line).map_err(|_| {
        Error::failed("the daemon is another version of memsfs; unmount, and mount again")
    });
    let answer = request.and_then(|request| volume.answer(&request, progress));
    send(
        stream,
        &Message::Done(answer.as_ref().map(drop).map_err(Clone::clone)),
    )?;
    stream.write_all(answer.unwrap_or_default().as_bytes())
}

pub(super) struct Client(UnixStream);

impl Client {
    pub fn connect(mounted: &Mounted) -> Result<Self> {
        let (name, user) = (
            show_path(&mounted.directory),
            nix::unistd::geteuid().as_raw(),
        );
        if user != 0 && user != mounted.owner {
            return Err(Error::failed(format!(
                "{name} was mounted by user {}; only that user and root may control it",
                mounted.owner
            )));
        }
        let sockets = String::from_utf8_lossy(&std::fs::read("/proc/net/unix").unwrap_or_default())
            .into_owned();
        let names = sockets
            .lines()
            .filter_map(|line| line.rsplit_once(" @"))
            .map(|line| line.1);
        let connect =
            |name: &str| UnixStream::connect_addr(&SocketAddr::from_abstract_name(name).ok()?).ok();
        let mut streams = names
            .filter(|name| name.starts_with(&prefix(mounted)))
            .filter_map(connect);
        streams.find(|stream| is_trusted(stream, mounted.owner)).map(Self).ok_or_else(|| {
            Error::failed(if mounted.is_alive() {
                format!("the daemon of {name} cannot be reached; run this in the network namespace that it was mounted in")
            } else {
                format!("the daemon of {name} is gone; clear the mount point with `memsfs unmount`, and mount again")
            })
        })
    }

    pub fn ask(self, request: &Request, progress: Progress<'_>) -> Result<String> {
        let broken =
            |cause: std::io::Error| Error::io("the daemon went away before it answered", cause);
        send(&self.0, request).map_err(broken)?;
        let mut reader = BufReader::new(&self.0);
        loop {
            let mut line = String::new();
            reader.read_line(&mut line).map_err(broken)?;
            match serde_json::from_str(&line)
                .map_err(|_| broken(std::io::ErrorKind::UnexpectedEof.into()))?
            {
                Message::Progress(done, all) if progress(done, all) => {}
                Message::Progress(..) => return Err(Error::failed("interrupted")),
                Message::Done(result) => {
                    return result.and_then(|()| std::io::read_to_string(reader).map_err(broken));
                }
            }
        }
    }
}
