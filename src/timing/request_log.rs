//! The request log: CSV with a row for each access that a sled has served. A mount's log also says why, and for whom.

use std::{
    collections::VecDeque,
    fs::File,
    io::{self, BufWriter, Write},
    path::Path,
};

use super::{attribution::Attribution, drive_queue::Served};
use crate::{
    error::{Error, Result},
    text::{csv_cell, show_path},
};

const HEADER: &str = "arrival_ms,op,lbn,sectors,start_ms,seek_ms,done_ms";

/// The columns that a log has besides those of [`HEADER`].
#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct LogColumns {
    pub member: bool,
    pub lateness: bool,
    pub attribution: bool,
}

#[derive(Debug, Clone, Copy)]
pub(super) enum RowKind {
    /// The first part of an access, or all of it.
    Access,
    /// A further part of the access in the row before.
    Continuation,
    ReadAhead,
    Flush,
}

#[derive(Debug)]
struct Row {
    /// The cells before the lateness, and those after it.
    start: String,
    end: String,
    /// The reply that it still waits for.
    reply: Option<u64>,
    late_ms: Option<f64>,
}

#[derive(Debug)]
pub(crate) struct RequestLog {
    /// None once it is closed.
    file: Option<BufWriter<File>>,
    name: String,
    columns: LogColumns,
    /// The rows that are not written yet.
    pending: VecDeque<Row>,
    /// How many of them, at the end, are of the last access.
    last_rows: usize,
    accesses: u64,
    /// The first failure. Nothing is written after it, so that the log has no gap.
    failure: Option<Error>,
}

impl RequestLog {
    pub fn create(path: &Path, columns: LogColumns) -> Result<Self> {
        let name = show_path(path);
        let file = File::create(path)
            .map_err(|cause| Error::cannot_create(format!("the request log {name}"), cause))?;
        let mut log = Self {
            file: Some(BufWriter::with_capacity(1 << 16, file)),
            name,
            columns,
            pending: VecDeque::new(),
            last_rows: 0,
            accesses: 0,
            failure: None,
        };
        let optional = [
            (columns.member, ",member"),
            (columns.lateness, ",late_ms"),
            (columns.attribution, ",access,cause,path,pid"),
        ];
        let names = String::from_iter(optional.iter().filter(|it| it.0).map(|it| it.1));
        log.attempt(|file| writeln!(file, "{HEADER}{names}"));
        log.flush().map(|()| log)
    }

    /// For a log without attributions.
    pub fn record(&mut self, served: &Served) {
        self.add(RowKind::Access, served, String::new());
    }

    pub(super) fn record_for(
        &mut self,
        kind: RowKind,
        served: &Served,
        attribution: Attribution,
        path: &str,
    ) {
        self.accesses += u64::from(matches!(kind, RowKind::Access));
        let access = match kind {
            RowKind::Access | RowKind::Continuation => self.accesses.to_string(),
            RowKind::ReadAhead | RowKind::Flush => String::new(),
        };
        let pid = Some(attribution.pid).filter(|&pid| pid > 0);
        let pid = pid.map_or(String::new(), |pid| pid.to_string());
        let end = format!(",{access},{},{},{pid}", attribution.cause, csv_cell(path));
        self.add(kind, served, end);
    }

    fn add(&mut self, kind: RowKind, served: &Served, end: String) {
        if !matches!(kind, RowKind::Continuation) {
            self.write_complete_rows();
        }
        let op = match kind {
            RowKind::Access | RowKind::Continuation => served.op.to_string(),
            RowKind::ReadAhead => "read-ahead".to_owned(),
            RowKind::Flush => "flush".to_owned(),
        };
        let member = match kind {
            _ if !self.columns.member => String::new(),
            RowKind::Flush => ",".to_owned(),
            _ => format!(",{}", served.sled),
        };
        let start = format!(
            "{:.6},{op},{},{},{:.6},{:.6},{:.6}{member}",
            served.arrival_ms,
            served.span.start.0,
            served.span.sectors,
            served.start_ms,
            served.service.seek_ms,
            served.done_ms()
        );
        self.last_rows += 1;
        self.pending.push_back(Row {
            start,
            end,
            reply: None,
            late_ms: None,
        });
    }

    /// Holds the rows of the last access back until this reply has left. Merged requests go by the first.
    pub fn await_reply(&mut self, reply: u64) {
        for row in self.pending.iter_mut().rev().take(self.last_rows) {
            row.reply.get_or_insert(reply);
        }
    }

    pub fn note_reply(&mut self, reply: u64, late_ms: f64) {
        let rows = self.pending.iter_mut();
        for row in rows.filter(|row| row.reply == Some(reply)) {
            row.reply = None;
            row.late_ms = Some(late_ms);
        }
    }

    fn write_complete_rows(&mut self) {
        self.last_rows = 0;
        while let Some(row) = self.pending.pop_front_if(|row| row.reply.is_none()) {
            let late = match row.late_ms {
                _ if !self.columns.lateness => String::new(),
                Some(late_ms) => format!(",{late_ms:.6}"),
                None => ",".to_owned(),
            };
            self.attempt(|file| writeln!(file, "{}{late}{}", row.start, row.end));
        }
    }

    pub fn flush(&mut self) -> Result<()> {
        self.write_complete_rows();
        self.attempt(Write::flush);
        self.failure.clone().map_or(Ok(()), Err)
    }

    /// `flush` still tells how it went.
    pub fn close(&mut self) {
        self.pending.iter_mut().for_each(|row| row.reply = None);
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
