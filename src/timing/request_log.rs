//! The request log: one line of CSV for each request that a sled served.

use std::{
    collections::VecDeque,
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

/// A row of a mount's log, which ends with the lateness of the reply that waited for it.
#[derive(Debug)]
struct Row {
    served: Served,
    /// The reply that it still waits for.
    reply: Option<u64>,
    late_ms: Option<f64>,
}

#[derive(Debug)]
pub(crate) struct RequestLog {
    /// None once it is closed.
    file: Option<BufWriter<File>>,
    name: String,
    has_members: bool,
    /// The rows that are not written yet. None if the log has no lateness.
    pending: Option<VecDeque<Row>>,
    /// The first failure. Nothing is written after it, so that the log has no gap.
    failure: Option<Error>,
}

impl RequestLog {
    /// With several drives, a column says which one served.
    pub fn create(path: &Path, has_members: bool, has_lateness: bool) -> Result<Self> {
        let name = show_path(path);
        let file = File::create(path)
            .map_err(|cause| Error::cannot_create(format!("the request log {name}"), cause))?;
        let mut log = Self {
            file: Some(BufWriter::with_capacity(1 << 16, file)),
            name,
            has_members,
            pending: has_lateness.then(VecDeque::new),
            failure: None,
        };
        let member = if has_members { ",member" } else { "" };
        let late = if has_lateness { ",late_ms" } else { "" };
        log.attempt(|file| writeln!(file, "{HEADER}{member}{late}"));
        log.flush().map(|()| log)
    }

    pub fn record(&mut self, served: &Served) {
        self.write_complete_rows();
        match &mut self.pending {
            Some(pending) => pending.push_back(Row {
                served: *served,
                reply: None,
                late_ms: None,
            }),
            None => self.write(served, ""),
        }
    }

    /// Holds the last row back until this reply has left. A row of merged requests goes by the first.
    pub fn await_reply(&mut self, reply: u64) {
        if let Some(row) = self.pending.as_mut().and_then(VecDeque::back_mut) {
            row.reply.get_or_insert(reply);
        }
    }

    pub fn note_reply(&mut self, reply: u64, late_ms: f64) {
        for row in self
            .pending
            .iter_mut()
            .flatten()
            .filter(|row| row.reply == Some(reply))
        {
            row.reply = None;
            row.late_ms = Some(late_ms);
        }
    }

    fn write_complete_rows(&mut self) {
        while let Some(row) = self
            .pending
            .as_mut()
            .and_then(|pending| pending.pop_front_if(|row| row.reply.is_none()))
        {
            let late = row
                .late_ms
                .map_or(",".to_owned(), |late_ms| format!(",{late_ms:.6}"));
            self.write(&row.served, &late);
        }
    }

    fn write(&mut self, served: &Served, late: &str) {
        let member = if self.has_members {
            format!(",{}", served.sled)
        } else {
            String::new()
        };
        self.attempt(|file| {
            writeln!(
                file,
                "{:.6},{},{},{},{:.6},{:.6},{:.6}{member}{late}",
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
        self.write_complete_rows();
        self.attempt(Write::flush);
        self.failure.clone().map_or(Ok(()), Err)
    }

    /// `flush` still tells how it went.
    pub fn close(&mut self) {
        self.pending
            .iter_mut()
            .flatten()
            .for_each(|row| row.reply = None);
        let _ = self.flush();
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
