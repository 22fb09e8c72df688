//! What the program under test prints, up to a power cut.

use std::{
    fs::File,
    io::{self, PipeReader, PipeWriter, Read, Write},
    path::PathBuf,
};

use nix::fcntl::{FcntlArg, OFlag, fcntl};
use parking_lot::Mutex;

/// Commands print into a pipe, because `> /dev/stdout` would empty a file.
pub(crate) struct Output {
    pub path: PathBuf,
    pub pipe: PipeWriter,
    reader: PipeReader,
    state: Mutex<State>,
}

struct State {
    /// An error stays, so that no check judges an output with a gap.
    file: io::Result<File>,
    is_cut: bool,
    /// As large as the pipe, so that one read empties that.
    buffer: Vec<u8>,
}

impl State {
    fn append(&mut self, bytes: &[u8]) {
        if !self.is_cut
            && let Ok(file) = &mut self.file
            && let Err(error) = file.write_all(bytes)
        {
            self.file = Err(error);
        }
    }

    fn collect(&mut self, mut reader: &PipeReader) {
        let mut buffer = std::mem::take(&mut self.buffer);
        // The program may have resized the pipe.
        let capacity = fcntl(reader, FcntlArg::F_GETPIPE_SZ).unwrap_or(1 << 20);
        buffer.resize(capacity as usize, 0);
        if let Ok(length) = reader.read(&mut buffer) {
            self.append(&buffer[..length]);
        }
        self.buffer = buffer;
    }
}

impl Output {
    pub fn create(path: PathBuf) -> io::Result<Self> {
        let (reader, pipe) = io::pipe()?;
        fcntl(&reader, FcntlArg::F_SETFL(OFlag::O_NONBLOCK))?;
        Ok(Self {
            state: Mutex::new(State {
                file: Ok(File::create_new(&path)?),
                is_cut: false,
                buffer: Vec::new(),
            }),
            path,
            pipe,
            reader,
        })
    }

    /// Moves all that the pipe holds now to the file.
    pub fn collect(&self) {
        self.state.lock().collect(&self.reader);
    }

    /// Drops whatever is printed from now on.
    pub fn cut(&self) {
        let mut state = self.state.lock();
        state.collect(&self.reader);
        state.is_cut = true;
    }

    /// Fails unless the file has all that was printed.
    pub fn finish(&self) -> io::Result<()> {
        self.cut();
        match &self.state.lock().file {
            Ok(_) => Ok(()),
            Err(error) => Err(io::Error::new(error.kind(), error.to_string())),
        }
    }
}

impl Write for &Output {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.state.lock().append(bytes);
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
