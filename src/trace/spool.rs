//! A trace's requests in a temporary file, in order, so that any number of runs can stream them.

use std::{
    cmp::Reverse,
    collections::BinaryHeap,
    fs::File,
    io::{BufWriter, Write},
    ops::Range,
    os::unix::fs::FileExt,
};

use itertools::Itertools;
use zerocopy::{FromBytes, FromZeros, Immutable, IntoBytes};

use super::row::{Event, Row};
use crate::{
    error::{Error, Result},
    model::Op,
};

/// So many records are sorted in memory. Those that come later still go into another sorted run.
pub(super) const WINDOW: usize = 1 << 16;

/// A request, or with no bytes the response to one. Its times are in the trace's units.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub(super) struct Record {
    /// The time as a number that sorts, and then the place in the trace.
    order: [u64; 2],
    held: u64,
    response: u64,
    pub offset: u64,
    pub bytes: u32,
    pub device: u16,
    is_read: u8,
    event: u8,
}

impl Record {
    pub fn new(row: &Row<'_>, time: f64, device: u16, nth: u64) -> Self {
        // Flipping the sign bit, or all bits of a negative number, makes floats sort as integers.
        let order = time.to_bits() ^ (((time.to_bits() as i64) >> 63) as u64 | 1 << 63);
        Self {
            order: [order, nth],
            held: row.waited.to_bits(),
            response: row.response.unwrap_or(f64::NAN).to_bits(),
            offset: row.offset,
            bytes: row.bytes as u32,
            device,
            is_read: (row.op == Op::Read).into(),
            event: row.event as u8,
        }
    }

    pub fn time(&self) -> f64 {
        f64::from_bits(self.order[0] ^ ((!self.order[0] as i64 >> 63) as u64 | 1 << 63))
    }

    pub fn unheld(self) -> Self {
        Self { held: 0, ..self }
    }

    pub fn held(&self) -> f64 {
        f64::from_bits(self.held)
    }

    pub fn response(&self) -> Option<f64> {
        Some(f64::from_bits(self.response)).filter(|&response| response >= 0.0)
    }

    pub fn op(&self) -> Op {
        if self.is_read == 1 {
            Op::Read
        } else {
            Op::Write
        }
    }

    pub fn is_of(&self, event: Event) -> bool {
        self.event == event as u8
    }
}

pub(super) fn temporary_file_failed(cause: std::io::Error) -> Error {
    Error::io("cannot use a temporary file", cause).advise("set TMPDIR to a place with room")
}

/// Sorts by replacement selection, so a trace that is nearly in order makes one run.
pub(super) struct Spooler {
    file: BufWriter<File>,
    /// Each with the number of its run. None where the order is to stay.
    window: Option<BinaryHeap<Reverse<(usize, Record)>>>,
    last: Option<Record>,
    runs: Vec<Range<u64>>,
}

impl Spooler {
    pub fn new(sorts: bool) -> Result<Self> {
        let file = tempfile::tempfile().map_err(temporary_file_failed)?;
        Ok(Self {
            file: BufWriter::with_capacity(1 << 16, file),
            window: sorts.then(BinaryHeap::new),
            last: None,
            runs: Vec::new(),
        })
    }

    /// Whether more than [`WINDOW`] records have come that belong after this one.
    pub fn is_beyond_window(&self, record: &Record) -> bool {
        self.window.is_some() && self.last.is_some_and(|last| *record < last)
    }

    pub fn push(&mut self, record: Record) -> Result<()> {
        let run = self.runs.len().saturating_sub(1) + usize::from(self.is_beyond_window(&record));
        let Some(window) = &mut self.window else {
            return self.write((run, record));
        };
        window.push(Reverse((run, record)));
        let due = (window.len() > WINDOW).then(|| window.pop()).flatten();
        due.map_or(Ok(()), |due| self.write(due.0))
    }

    fn write(&mut self, (run, record): (usize, Record)) -> Result<()> {
        match self.runs.get_mut(run) {
            Some(run) => run.end += 1,
            None => {
                let start = self.runs.last().map_or(0, |run| run.end);
                self.runs.push(start..start + 1);
            }
        }
        self.last = Some(record);
        self.file
            .write_all(record.as_bytes())
            .map_err(temporary_file_failed)
    }

    pub fn finish(mut self) -> Result<Spool> {
        for due in self
            .window
            .take()
            .unwrap_or_default()
            .into_sorted_vec()
            .into_iter()
            .rev()
        {
            self.write(due.0)?;
        }
        let file = self.file.into_inner();
        Ok(Spool {
            file: file.map_err(|error| temporary_file_failed(error.into_error()))?,
            runs: self.runs,
        })
    }
}

#[derive(Debug)]
pub(super) struct Spool {
    file: File,
    runs: Vec<Range<u64>>,
}

impl Spool {
    pub fn records(&self) -> impl Iterator<Item = Result<Record>> {
        let batch = (2048 / self.runs.len().max(1)).max(64);
        let runs = self
            .runs
            .iter()
            .map(move |run| self.read_run(run.clone(), batch));
        runs.kmerge_by(|a: &Result<Record>, b: &Result<Record>| a.as_ref().ok() < b.as_ref().ok())
    }

    fn read_run(&self, run: Range<u64>, batch: usize) -> impl Iterator<Item = Result<Record>> {
        run.clone().step_by(batch).flat_map(move |first| {
            let mut records = vec![Record::new_zeroed(); batch.min((run.end - first) as usize)];
            let at = first * size_of::<Record>() as u64;
            let read = self
                .file
                .read_exact_at(records.as_mut_bytes(), at)
                .map_err(temporary_file_failed);
            records
                .into_iter()
                .map(move |record| read.clone().map(|()| record))
        })
    }
}
