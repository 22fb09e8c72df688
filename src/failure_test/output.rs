//! What the program under test prints, up to a power cut.

use std::{
    fs::File,
    io::{self, PipeReader, PipeWriter, Read, Write},
    path::PathBuf,
    sync::atomic::{AtomicBool, Ordering::SeqCst},
};

use nix::fcntl::{FcntlArg, OFlag, fcntl};
use parking_lot::Mutex;

/// Commands print into a pipe, because `> /dev/stdout` would empty a file.
pub(crate) struct Output {
    pub path: PathBuf,
    pub pipe: PipeWriter,
    reader: PipeReader,
    /// An error stays, so that no check judges an output with a gap.
    file: Mutex<io::Result<File>>,
    is_cut: AtomicBool,
}

impl Output {
    pub fn create(path: PathBuf) -> io::Result<Self> {
        let (reader, pipe) = io::pipe()?;
        fcntl(&reader, FcntlArg::F_SETFL(OFlag::O_NONBLOCK))?;
        Ok(Self {
            file: Mutex::new(Ok(File::create_new(&path)?)),
            path,
            pipe,
            reader,
            is_cut: AtomicBool::new(false),
        })
    }

    fn append(&self, file: &mut io::Result<File>, bytes: &[u8]) {
        if !self.is_cut.load(SeqCst)
            && let Ok(open) = file
            && let Err(error) = open.write_all(bytes)
        {
            *file = Err(error);
        }
    }

    /// Moves all that the pipe holds now to the file.
    pub fn collect(&self) {
        let mut file = self.file.lock();
        let capacity = fcntl(&self.reader, FcntlArg::F_GETPIPE_SZ).unwrap_or(1 << 20);
        let mut bytes = vec![0; capacity as usize];
        if let Ok(length) = (&self.reader).read(&mut bytes) {
            self.append(&mut file, &bytes[..length]);
        }
    }

    /// Drops whatever is printed from now on.
    pub fn cut(&self) {
        self.collect();
        self.is_cut.store(true, SeqCst);
    }

    /// Fails unless the file has all that was printed.
    pub fn finish(&self) -> io::Result<()> {
        self.cut();
        let file = self.file.lock();
        file.as_ref()
            .map(drop)
            .map_err(|error| io::Error::new(error.kind(), error.to_string()))
    }
}

impl Write for &Output {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.append(&mut self.file.lock(), bytes);
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
