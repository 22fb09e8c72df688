//! A byte stream to the daemon through the mount itself, for a client that cannot reach the socket.
//!
//! Each step reads an extended attribute, because setting one fails on a read-only mount:
//!
//! | After the control attribute's name | Value |
//! |---|---|
//! | `.open` | a new stream's id |
//! | `.write.ID.BYTES` | how many of the bytes were taken |
//! | `.read.ID` | the next bytes; none at the end, and `EAGAIN` if there are none yet |
//! | `.close.ID` | nothing |

use std::{
    collections::HashMap,
    fs::File,
    io::{self, Read, Write},
    os::unix::net::UnixStream,
    time::{Duration, Instant},
};

use nix::errno::Errno;
use parking_lot::Mutex;

use super::protocol::{ATTRIBUTE, MAX_VALUE_BYTES, ROOT_ATTRIBUTE};
use crate::{media::path_of, syscalls::get_xattr};

/// What is left for data of the 255 bytes of a name.
const MAX_WRITE_BYTES: usize = 200;

/// A client that has been silent for this long was killed.
const ABANDONED_AFTER: Duration = Duration::from_secs(60);

const POLL_INTERVAL: Duration = Duration::from_millis(2);

/// Reads the control attribute, or one below it, through a handle of the mount.
pub(super) fn read_attribute(root: &File, suffix: &[u8]) -> io::Result<Vec<u8>> {
    let mut value = vec![0; MAX_VALUE_BYTES];
    let mut read = |name: &str| {
        let name = [name.as_bytes(), suffix].concat();
        get_xattr(&path_of(root), &name, &mut value)
    };
    let bytes = match read(ATTRIBUTE) {
        // The kernel hides the other name from all but root.
        Err(Errno::EACCES) => match read(ROOT_ATTRIBUTE) {
            Err(Errno::ENODATA) => Err(Errno::EACCES),
            bytes => bytes,
        },
        bytes => bytes,
    }?;
    value.truncate(bytes);
    Ok(value)
}

/// The daemon's ends of the streams, by their ids, with the time of their last use.
#[derive(Default)]
pub(super) struct Relays(Mutex<HashMap<Vec<u8>, (UnixStream, Instant)>>);

impl Relays {
    /// Does one step, and never waits. `serve_client` gets the far end of a new stream.
    pub fn answer(
        &self,
        step: &[u8],
        room: usize,
        serve_client: impl FnOnce(UnixStream) -> io::Result<()>,
    ) -> io::Result<Vec<u8>> {
        let mut streams = self.0.lock();
        streams.retain(|_, stream| stream.1.elapsed() < ABANDONED_AFTER);
        let words: Vec<&[u8]> = step.splitn(3, |&byte| byte == b'.').collect();
        if words == [b"open"] {
            let (near, far) = UnixStream::pair()?;
            near.set_nonblocking(true)?;
            serve_client(far)?;
            let id = format!("{:016x}", rand::random::<u64>()).into_bytes();
            streams.insert(id.clone(), (near, Instant::now()));
            return Ok(id);
        }
        let unknown = || io::Error::from_raw_os_error(libc::ENODATA);
        let id = *words.get(1).ok_or_else(unknown)?;
        let (stream, used) = streams.get_mut(id).ok_or_else(unknown)?;
        *used = Instant::now();
        match words[..] {
            [b"write", _, bytes] => Ok(vec![stream.write(bytes)? as u8]),
            [b"read", _] => {
                let mut bytes = vec![0; room.min(MAX_VALUE_BYTES)];
                let count = stream.read(&mut bytes)?;
                bytes.truncate(count);
                Ok(bytes)
            }
            [b"close", _] => streams.remove(id).map(|_| Vec::new()).ok_or_else(unknown),
            _ => Err(unknown()),
        }
    }
}

/// The client's end. It keeps the mount busy, and carries no NUL to the daemon.
pub(super) struct Relay {
    root: File,
    id: Vec<u8>,
    received: io::Cursor<Vec<u8>>,
}

impl Relay {
    pub fn open(root: File) -> io::Result<Self> {
        Ok(Self {
            id: read_attribute(&root, b".open")?,
            root,
            received: Default::default(),
        })
    }

    fn step(&self, verb: &[u8], rest: &[u8]) -> io::Result<Vec<u8>> {
        loop {
            match read_attribute(&self.root, &[verb, &self.id, rest].concat()) {
                Err(cause) if cause.kind() == io::ErrorKind::WouldBlock => {
                    std::thread::sleep(POLL_INTERVAL)
                }
                value => return value,
            }
        }
    }
}

impl Read for Relay {
    fn read(&mut self, into: &mut [u8]) -> io::Result<usize> {
        if self.received.position() == self.received.get_ref().len() as u64 {
            self.received = io::Cursor::new(self.step(b".read.", b"")?);
        }
        self.received.read(into)
    }
}

impl Write for Relay {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let part = &bytes[..bytes.len().min(MAX_WRITE_BYTES)];
        let taken = self.step(b".write.", &[b".", part].concat())?;
        Ok(taken.first().map_or(0, |&count| count.into()))
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl Drop for Relay {
    fn drop(&mut self) {
        let _ = self.step(b".close.", b"");
    }
}
