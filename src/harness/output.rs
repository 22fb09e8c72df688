//! What a command prints, up to a power cut. The end of it stays in memory, and all of it can go to a file.

use std::{
    fs::File,
    io::{self, PipeReader, PipeWriter, Read, Write},
    os::{
        fd::{AsFd, OwnedFd},
        unix::fs::OpenOptionsExt,
    },
    sync::Arc,
    thread::JoinHandle,
};

use nix::{
    fcntl::{FcntlArg, OFlag, fcntl},
    poll::{PollFd, PollFlags, PollTimeout, poll},
    pty::{grantpt, posix_openpt, ptsname_r, unlockpt},
    sys::termios::{SetArg, cfmakeraw, tcgetattr, tcsetattr},
};
use parking_lot::Mutex;

/// A failure keeps this much of the end of an output.
const TAIL_BYTES: usize = 8 << 10;

/// No pipe or terminal holds more, so what comes after this many bytes was printed while they were read.
const MAX_PENDING_BYTES: usize = 1 << 20;

/// What is passed on is cut off beyond this.
pub(crate) const MAX_PASSED_ON_BYTES: usize = 64 << 20;

pub(crate) fn tail(output: &[u8]) -> String {
    String::from_utf8_lossy(&output[output.len().saturating_sub(TAIL_BYTES)..])
        .trim_end()
        .to_owned()
}

/// Commands print into a pipe or a terminal, because `> /dev/stdout` would empty a file. A thread reads it.
pub(crate) struct Output {
    writer: OwnedFd,
    is_terminal: bool,
    record: Arc<OutputRecord>,
    /// The thread ends when this pipe is closed.
    thread: Option<(PipeWriter, JoinHandle<()>)>,
}

/// The reading side, which the hooks of a volume share.
pub(crate) struct OutputRecord {
    reader: File,
    state: Mutex<State>,
}

struct State {
    /// An error stays, so that no check judges an output with a gap.
    file: Option<io::Result<File>>,
    tail: Vec<u8>,
    /// What has been printed since it was last taken, if anybody takes it.
    passed_on: Option<Vec<u8>>,
    is_cut: bool,
    bursts: Bursts,
}

/// How the lines have fallen between the device's flushes.
#[derive(Default)]
struct Bursts {
    lines: usize,
    /// Those of the last stretch between two flushes that had any, unless that was before the first flush.
    last_lines: usize,
    has_flushed: bool,
    has_preceded_flush: bool,
    is_burst_over: bool,
}

impl Bursts {
    fn add_lines(&mut self, lines: usize) {
        if std::mem::take(&mut self.is_burst_over) {
            self.last_lines = 0;
        }
        self.lines += lines;
        self.last_lines += if self.has_flushed { lines } else { 0 };
    }

    fn add_flush(&mut self, has_output: bool) {
        self.has_flushed = true;
        self.is_burst_over = true;
        self.has_preceded_flush = has_output;
    }
}

impl State {
    fn append(&mut self, bytes: &[u8]) {
        if self.is_cut {
            return;
        }
        if let Some(Ok(file)) = &mut self.file
            && let Err(error) = file.write_all(bytes)
        {
            self.file = Some(Err(error));
        }
        if let Some(passed_on) = &mut self.passed_on
            && passed_on.len() <= MAX_PASSED_ON_BYTES
        {
            passed_on.extend(bytes);
        }
        self.bursts
            .add_lines(bytes.iter().filter(|&&byte| byte == b'\n').count());
        self.tail
            .extend(&bytes[bytes.len().saturating_sub(TAIL_BYTES)..]);
        self.tail
            .drain(..self.tail.len().saturating_sub(TAIL_BYTES));
    }
}

impl OutputRecord {
    /// Takes in all that has been printed so far, and then does `work`.
    fn collect<T>(&self, work: impl FnOnce(&mut State) -> T) -> T {
        let mut state = self.state.lock();
        let mut buffer = [0; 64 << 10];
        let mut bytes = 0;
        while bytes < MAX_PENDING_BYTES
            && let Ok(length @ 1..) = (&self.reader).read(&mut buffer)
        {
            state.append(&buffer[..length]);
            bytes += length;
        }
        work(&mut state)
    }

    fn collect_until_closed(&self, stop: &PipeReader) {
        let mut watched =
            [self.reader.as_fd(), stop.as_fd()].map(|fd| PollFd::new(fd, PollFlags::POLLIN));
        while watched[1].any() != Some(true) {
            let _ = poll(&mut watched, PollTimeout::NONE);
            self.collect(|_| ());
        }
    }

    /// Drops whatever is printed from now on.
    pub fn cut(&self) {
        self.collect(|state| state.is_cut = true);
    }

    pub fn start_passing_on(&self) {
        self.collect(|state| state.passed_on = Some(Vec::new()));
    }

    pub fn take_new(&self) -> Vec<u8> {
        self.collect(|state| {
            state
                .passed_on
                .as_mut()
                .map(std::mem::take)
                .unwrap_or_default()
        })
    }

    pub fn note_flush(&self) {
        self.collect(|state| state.bursts.add_flush(!state.tail.is_empty()));
    }
}

/// The reading and the writing end of a terminal that changes no byte.
fn open_terminal() -> io::Result<(OwnedFd, OwnedFd)> {
    let reader = posix_openpt(OFlag::O_RDWR | OFlag::O_NOCTTY | OFlag::O_CLOEXEC)?;
    grantpt(&reader)?;
    unlockpt(&reader)?;
    let writer = File::options()
        .read(true)
        .write(true)
        .custom_flags(libc::O_NOCTTY)
        .open(ptsname_r(&reader)?)?;
    let mut settings = tcgetattr(&writer)?;
    cfmakeraw(&mut settings);
    tcsetattr(&writer, SetArg::TCSANOW, &settings)?;
    Ok((reader.into(), writer.into()))
}

impl Output {
    /// Keeps only the end.
    pub(crate) fn log() -> io::Result<Self> {
        Self::new(None, false)
    }

    /// It is a pipe if the host gives no terminal.
    pub(crate) fn new(file: Option<File>, wants_terminal: bool) -> io::Result<Self> {
        let terminal = wants_terminal.then(open_terminal).and_then(Result::ok);
        let is_terminal = terminal.is_some();
        let open_pipe = || io::pipe().map(|(reader, writer)| (reader.into(), writer.into()));
        let (reader, writer) = terminal.map_or_else(open_pipe, Ok)?;
        fcntl(&reader, FcntlArg::F_SETFL(OFlag::O_NONBLOCK))?;
        let record = Arc::new(OutputRecord {
            reader: reader.into(),
            state: Mutex::new(State {
                file: file.map(Ok),
                tail: Vec::new(),
                passed_on: None,
                is_cut: false,
                bursts: Bursts::default(),
            }),
        });
        let (stop, keep_going) = io::pipe()?;
        let shared = Arc::clone(&record);
        let thread =
            std::thread::Builder::new().spawn(move || shared.collect_until_closed(&stop))?;
        Ok(Self {
            writer,
            is_terminal,
            record,
            thread: Some((keep_going, thread)),
        })
    }

    /// For a command to print into.
    pub(crate) fn writer(&self) -> io::Result<OwnedFd> {
        self.writer.try_clone()
    }

    pub(crate) fn record(&self) -> Arc<OutputRecord> {
        Arc::clone(&self.record)
    }

    pub(crate) fn is_terminal(&self) -> bool {
        self.is_terminal
    }

    pub(crate) fn tail(&self) -> String {
        self.record.collect(|state| tail(&state.tail))
    }

    /// Whether most lines came at once, as from a buffer, or all output after the last flush. One whole line that
    /// has passed no pipe is rather a program's last word.
    pub(crate) fn seems_buffered(&self, command_has_pipe: bool) -> bool {
        self.record.collect(|State { tail, bursts, .. }| {
            let is_last_word = self.is_terminal && !command_has_pipe && tail.ends_with(b"\n");
            let is_late = !tail.is_empty() && !bursts.has_preceded_flush && !is_last_word;
            is_late || (bursts.last_lines > 1 && 2 * bursts.last_lines > bursts.lines)
        })
    }

    /// Fails unless the file has all that was printed.
    pub(crate) fn finish(&self) -> io::Result<()> {
        self.record.cut();
        match &self.record.state.lock().file {
            Some(Err(error)) => Err(io::Error::new(error.kind(), error.to_string())),
            _ => Ok(()),
        }
    }
}

impl Drop for Output {
    fn drop(&mut self) {
        if let Some((keep_going, thread)) = self.thread.take() {
            drop(keep_going);
            let _ = thread.join();
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_terminal_changes_no_byte_and_a_cut_loses_none_that_came_before_it() {
        let file = tempfile::NamedTempFile::new().unwrap();
        let output = Output::new(Some(file.reopen().unwrap()), true).unwrap();
        assert!(output.is_terminal());
        let bytes = Vec::from_iter((0..=255).cycle().take(300_000));
        let mut writer = File::from(output.writer().unwrap());
        writer.write_all(&bytes).unwrap();
        output.record().cut();
        writer.write_all(&bytes).unwrap();
        output.finish().unwrap();
        assert!(std::fs::read(file.path()).unwrap() == bytes);
    }

    #[test]
    fn output_seems_buffered_if_most_of_it_comes_after_the_last_flush() {
        let seems_buffered = |is_terminal, before: &str, after: &str| {
            let output = Output::new(None, is_terminal).unwrap();
            let mut writer = File::from(output.writer().unwrap());
            writer.write_all(before.as_bytes()).unwrap();
            output.record().note_flush();
            writer.write_all(after.as_bytes()).unwrap();
            output.seems_buffered(false)
        };
        assert!(seems_buffered(true, "", "1\n2\n") && seems_buffered(true, "", "done"));
        assert!(seems_buffered(false, "", "done\n"));
        assert!(!seems_buffered(true, "", "done\n") && !seems_buffered(false, "", ""));
        assert!(!seems_buffered(false, "1\n2\n", "3\n4\n"));
        assert!(seems_buffered(true, "start\n", "1\n2\n"));
    }
}
