//! A file on the host. After a failure of the host, every later access fails too.

use std::{
    fs::File,
    io::{Seek, SeekFrom},
    sync::{
        OnceLock,
        atomic::{AtomicU64, Ordering},
    },
};

use crate::error::{Error, Result};

pub(crate) struct HostFile {
    pub file: File,
    /// For messages.
    pub name: String,
    /// The length that it must keep.
    bytes: AtomicU64,
    failure: OnceLock<Error>,
}

impl HostFile {
    pub fn new(file: File, name: &str, bytes: u64) -> Self {
        Self {
            file,
            name: name.to_owned(),
            bytes: bytes.into(),
            failure: OnceLock::new(),
        }
    }

    pub fn bytes(&self) -> u64 {
        self.bytes.load(Ordering::Relaxed)
    }

    /// Makes it longer, durably.
    pub fn grow(&self, bytes: u64) -> Result<()> {
        self.check_length()?;
        self.file
            .set_len(bytes)
            .map_err(|cause| self.refusal(cause))?;
        self.bytes.store(bytes, Ordering::Relaxed);
        self.sync()
    }

    /// Returns the first failure. Its kind is never that of a full host, which would mean that it passes.
    pub fn fail(&self, error: Error) -> Error {
        let first = self.failure.get_or_init(|| {
            let error = Error::failed(error.to_string())
                .advise("what was committed before is still in it; unmount it");
            log::error!("{error}");
            error
        });
        first.clone()
    }

    pub fn check(&self) -> Result<()> {
        self.failure
            .get()
            .map_or(Ok(()), |error| Err(error.clone()))
    }

    pub fn check_length(&self) -> Result<()> {
        // Unlike `stat`, this does not make the kernel store a finer time with the next write.
        if (&self.file)
            .seek(SeekFrom::End(0))
            .is_ok_and(|length| length < self.bytes())
        {
            let error = Error::failed(format!(
                "{} was truncated while in use; unmount it",
                self.name
            ));
            if self.failure.set(error.clone()).is_ok() {
                log::error!("{error}");
            }
        }
        self.check()
    }

    /// After a failed flush the kernel has dropped the dirty pages, so a later one proves nothing.
    pub fn sync(&self) -> Result<()> {
        self.check()?;
        self.file
            .sync_data()
            .map_err(|cause| self.fail_flush(cause))
    }

    pub fn fail_flush(&self, cause: std::io::Error) -> Error {
        self.fail(Error::io(format!("cannot flush {}", self.name), cause))
    }

    /// The error for a write that the host has no room for.
    pub fn refusal(&self, cause: impl Into<std::io::Error>) -> Error {
        Error::io(
            format!("the host's disk cannot hold more of {}", self.name),
            cause,
        )
        .advise("free some space on it")
    }
}
