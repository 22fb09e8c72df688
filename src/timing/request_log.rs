//! The request log: one line of CSV for each request that a sled served.

use std::{
    fs::File,
    io::{self, BufWriter, Write},
    path::Path,
};

use super::drive_queue::Served;
use crate::{
    error::{Error, Result},
    text::show_path,
};

const HEADER: &str = "arrival_ms,op,lbn,sectors,start_ms,seek_ms,done_ms";

#[derive(Debug)]
pub(crate) struct RequestLog {
    /// None once it is closed.
    file: Option<BufWriter<File>>,
    name: String,
    has_members: bool,
    /// The first failure. Nothing is written after it, so that the log has no gap.
    failure: Option<Error>,
}

impl RequestLog {
    /// With several drives, a last column says which one served.
    pub fn create(path: &Path, has_members: bool) -> Result<Self> {
        let name = show_path(path);
        let file = File::create(path)
            .map_err(|cause| Error::cannot_create(format!("the request log {name}"), cause))?;
        let mut log = Self {
            file: Some(BufWriter::with_capacity(1 << 16, file)),
            name,
            has_members,
            failure: None,
        };
        log.attempt(|file| writeln!(file, "{HEADER}{}", if has_members { ",member" } else { "" }));
        log.flush().map(|()| log)
    }

    pub fn record(&mut self, served: &Served) {
        let member = if self.has_members {
            format!(",{}", served.sled)
        } else {
            String::new()
        };
        self.attempt(|file| {
            writeln!(
                file,
                "{:.6},{},{},{},{:.6},{:.6},{:.6}{member}",
                served.arrival_ms,
                served.op,
                served.span.start.0,
                served.span.sectors,
                served.start_ms,
                served.service.seek_ms,
                served.done_ms()
            )
        });
    }

    pub fn flush(&mut self) -> Result<()> {
        self.attempt(Write::flush);
        self.failure.clone().map_or(Ok(()), Err)
    }

    /// `flush` still tells how it went.
    pub fn close(&mut self) {
        self.attempt(Write::flush);
        self.file = None;
    }

    fn attempt(&mut self, write: impl FnOnce(&mut BufWriter<File>) -> io::Result<()>) {
        if self.failure.is_none()
            && let Some(Err(cause)) = self.file.as_mut().map(write)
        {
            let error = Error::io(format!("the request log {} ends early", self.name), cause);
            log::error!("{error}");
            self.failure = Some(error);
        }
    }
}
