//! The daemon's side of the control channel.

use std::{
    io::{self, BufRead, BufReader, Read, Write},
    os::{
        fd::{AsFd, AsRawFd},
        linux::net::SocketAddrExt,
        unix::net::{SocketAddr, UnixListener, UnixStream},
    },
    sync::{
        Arc,
        mpsc::{self, RecvTimeoutError},
    },
    thread::JoinHandle,
    time::{Duration, Instant},
};

use nix::{
    poll::{PollFd, PollFlags, PollTimeout, poll},
    sys::socket::{Shutdown, shutdown},
};

use super::{
    client::Daemon,
    protocol::{
        ATTRIBUTE, Command, Identity, Message, ROOT_ATTRIBUTE, Unmounted, is_trusted, send,
    },
    relay::Relays,
};
use crate::{
    error::{Error, Result},
    media::FileId,
    mount::{
        kernel::{Connection, PageCache},
        live_options::LiveOptions,
    },
    volume::{Volume, answer, closing_warnings, commit_all, commit_until_clean, json},
};

const MAX_REQUEST_BYTES: u64 = 16 << 20;
const PROGRESS_INTERVAL: Duration = Duration::from_millis(50);

/// How long a client that neither sends nor reads can hold up the daemon's end.
const IO_TIMEOUT: Duration = Duration::from_secs(10);

/// A process that is just ending may hold a copy of the mount for a moment.
const RELEASE_TIMEOUT: Duration = Duration::from_millis(200);

/// Answers commands, whichever way they come.
pub(in crate::mount) struct Endpoint {
    volume: Arc<Volume>,
    connection: Arc<Connection>,
    pages: Arc<PageCache>,
    pub options: LiveOptions,
    pub daemon: Daemon,
    relays: Relays,
}

impl Endpoint {
    pub fn new(
        volume: Arc<Volume>,
        connection: Arc<Connection>,
        pages: Arc<PageCache>,
        options: LiveOptions,
        lock_file: Option<FileId>,
    ) -> Self {
        let socket = format!("memsfs/{:032x}", rand::random::<u128>());
        Self {
            volume,
            connection,
            pages,
            options,
            daemon: Daemon {
                identity: Identity { socket, lock_file },
                owner: nix::unistd::geteuid().as_raw(),
            },
            relays: Relays::default(),
        }
    }

    /// The value of an extended attribute for the user `uid`, if the name is the control channel's.
    pub fn attribute(
        self: &Arc<Self>,
        name: &[u8],
        uid: impl FnOnce() -> Option<u32>,
        room: usize,
    ) -> Option<io::Result<Vec<u8>>> {
        let serve_client = |stream| {
            let endpoint = Arc::clone(self);
            std::thread::Builder::new()
                .spawn(move || endpoint.serve_client(&stream))
                .map(drop)
        };
        let (suffix, uid) = match name.strip_prefix(ROOT_ATTRIBUTE.as_bytes()) {
            Some(suffix) => (suffix, Some(0)),
            None => (name.strip_prefix(ATTRIBUTE.as_bytes())?, uid()),
        };
        Some(match suffix {
            _ if uid != Some(0) && uid != Some(self.daemon.owner) => {
                Err(io::Error::from_raw_os_error(libc::EACCES))
            }
            b"" => serde_json::to_vec(&self.daemon.identity).map_err(io::Error::from),
            rest => self
                .relays
                .answer(rest.strip_prefix(b".")?, room, serve_client),
        })
    }

    fn accept(&self, listener: &UnixListener) {
        std::thread::scope(|scope| {
            for stream in listener.incoming() {
                match stream {
                    Ok(stream) if is_trusted(&stream, self.daemon.owner) => {
                        let _ = std::thread::Builder::new()
                            .spawn_scoped(scope, move || self.serve_client(&stream));
                    }
                    Ok(_) => {}
                    // That is how a listener that has been shut down answers.
                    Err(error) if error.kind() == io::ErrorKind::InvalidInput => break,
                    Err(_) => std::thread::sleep(PROGRESS_INTERVAL),
                }
            }
        });
    }

    fn serve_client(&self, mut stream: &UnixStream) -> io::Result<()> {
        stream.set_read_timeout(Some(IO_TIMEOUT))?;
        stream.set_write_timeout(Some(IO_TIMEOUT))?;
        let mut line = String::new();
        BufReader::new(stream.take(MAX_REQUEST_BYTES)).read_line(&mut line)?;
        let mut next = Instant::now();
        let progress = &mut |done, all| {
            if Instant::now() < next {
                return true;
            }
            next = Instant::now() + PROGRESS_INTERVAL;
            send(stream, &Message::Progress(done, all)).is_ok()
        };
        let answer = match serde_json::from_str(&line) {
            Ok(Command::Volume(request)) => answer(&self.volume, &request, progress),
            Ok(Command::Remount(remount)) => {
                self.options.remount(&remount, &self.volume).and_then(json)
            }
            Ok(Command::ClosingWarnings) => json(closing_warnings(&self.volume)),
            Ok(Command::Commit) => self.commit().and_then(json),
            Ok(Command::AwaitUnmount) => {
                // Taken first, because nobody measures the unmount's own sync.
                let warnings = closing_warnings(&self.volume);
                let had_power = !self.volume.halt.has_lost_power();
                self.pages.write_back(&self.connection);
                // A failure here comes again after the unmount.
                let _ = commit_until_clean(&self.volume);
                progress(0, 1);
                self.with_closing_progress(stream, || {
                    self.await_unmount(stream, warnings, had_power)
                })
                .and_then(json)
            }
            Err(_) => Err(Error::failed(
                "the daemon is another version of memsfs; unmount, and mount again",
            )),
        };
        let result = answer.as_ref().map(drop).map_err(Clone::clone);
        send(stream, &Message::Done(result))?;
        stream.write_all(answer.unwrap_or_default().as_bytes())
    }

    fn commit(&self) -> Result<Unmounted> {
        if self.volume.halt.has_lost_power() {
            return Ok(Unmounted::Elsewhere);
        }
        self.pages.write_back(&self.connection);
        commit_all(&self.volume)?;
        self.pages.check_losses().map(|()| Unmounted::Elsewhere)
    }

    /// Tells the client how far the close has come, on whichever thread that runs, until `wait` returns.
    fn with_closing_progress<T>(&self, stream: &UnixStream, wait: impl FnOnce() -> T) -> T {
        let (waiting, has_ended) = mpsc::channel::<()>();
        let report = move || {
            while has_ended.recv_timeout(PROGRESS_INTERVAL) == Err(RecvTimeoutError::Timeout) {
                if let Some((done, all)) = self.volume.host_space.closing_progress()
                    && has_room(stream)
                {
                    let _ = send(stream, &Message::Progress(done, all));
                }
            }
        };
        std::thread::scope(|scope| {
            let _waiting = waiting;
            let _ = std::thread::Builder::new().spawn_scoped(scope, report);
            wait()
        })
    }

    fn await_unmount(
        &self,
        mut stream: &UnixStream,
        warnings: Vec<String>,
        had_power: bool,
    ) -> Result<Unmounted> {
        let _ = stream.set_read_timeout(Some(PROGRESS_INTERVAL));
        let is_waiting = |cause: io::Error| {
            matches!(
                cause.kind(),
                io::ErrorKind::WouldBlock | io::ErrorKind::Interrupted
            )
        };
        while !self.volume.is_closing() && stream.read(&mut [0]).is_err_and(is_waiting) {}
        let deadline = Instant::now() + RELEASE_TIMEOUT;
        while !self.volume.is_closing() && self.connection.is_open() {
            if Instant::now() >= deadline {
                return self.commit();
            }
            std::thread::sleep(Duration::from_millis(2));
        }
        self.volume.close()?;
        self.volume.timer.flush_log()?;
        // Whoever has cut the power knows that data is lost.
        if had_power {
            self.volume.halt.check_power_held()?;
            self.pages.check_losses()?;
        }
        Ok(Unmounted::Everywhere { warnings })
    }
}

/// Progress must leave room for the answer, also for a client that is stopped, or reads only after its unmount.
fn has_room(stream: &UnixStream) -> bool {
    let mut polled = [PollFd::new(stream.as_fd(), PollFlags::POLLOUT)];
    poll(&mut polled, PollTimeout::ZERO) == Ok(1)
}

/// Listens on the socket until it is dropped, and then waits for the answers under way.
pub(in crate::mount) struct Server {
    listener: Arc<UnixListener>,
    thread: Option<JoinHandle<()>>,
}

impl Server {
    pub fn start(endpoint: Arc<Endpoint>) -> io::Result<Self> {
        let address = SocketAddr::from_abstract_name(&endpoint.daemon.identity.socket)?;
        let listener = Arc::new(UnixListener::bind_addr(&address)?);
        let accepting = Arc::clone(&listener);
        let thread = std::thread::Builder::new()
            .name("control".into())
            .spawn(move || endpoint.accept(&accepting))?;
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
