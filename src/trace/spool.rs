//! A trace's requests in a temporary file, in order, so that any number of runs can stream them.

use std::{
    cmp::Reverse,
    collections::BinaryHeap,
    fs::File,
    io::{BufWriter, Write},
    os::unix::fs::FileExt,
};

use zerocopy::{FromBytes, FromZeros, Immutable, IntoBytes};

use crate::error::{Error, Result};

/// A request may stand this many lines after its place.
pub(super) const WINDOW: usize = 1 << 16;

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub(super) struct Record {
    /// The time as a number that sorts, and then the line.
    order: [u64; 2],
    held: u64,
    pub offset: u64,
    pub bytes: u32,
    pub device: u16,
    pub is_read: u8,
    pub event: u8,
}

impl Record {
    pub fn new(time: f64, line: u64, held: f64) -> Self {
        // Flipping the sign bit, or all bits of a negative number, makes floats sort as integers.
        let order = time.to_bits() ^ (((time.to_bits() as i64) >> 63) as u64 | 1 << 63);
        Self {
            order: [order, line],
            held: held.to_bits(),
            ..Self::new_zeroed()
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
}

fn failed(cause: std::io::Error) -> Error {
    Error::io("cannot use a temporary file", cause).advise("set TMPDIR to a place with room")
}

pub(super) struct Spooler {
    file: BufWriter<File>,
    /// None where the order is to stay.
    window: Option<BinaryHeap<Reverse<Record>>>,
    last: Option<Record>,
    records: u64,
}

impl Spooler {
    pub fn new(sorts: bool) -> Result<Self> {
        let file = BufWriter::with_capacity(1 << 16, tempfile::tempfile().map_err(failed)?);
        Ok(Self {
            file,
            window: sorts.then(BinaryHeap::new),
            last: None,
            records: 0,
        })
    }

    pub fn push(&mut self, record: Record) -> Result<()> {
        self.records += 1;
        let due = match &mut self.window {
            None => Some(record),
            Some(_) if self.last.is_some_and(|last| record < last) => {
                return Err(Error::invalid(format!(
                    "its time is earlier than those of more than {WINDOW} lines before it; sort the trace by time"
                )));
            }
            Some(window) => {
                window.push(Reverse(record));
                (window.len() > WINDOW)
                    .then(|| window.pop())
                    .flatten()
                    .map(|due| due.0)
            }
        };
        self.last = due;
        due.map_or(Ok(()), |due| {
            self.file.write_all(due.as_bytes()).map_err(failed)
        })
    }

    pub fn finish(mut self) -> Result<Spool> {
        for Reverse(record) in self
            .window
            .unwrap_or_default()
            .into_sorted_vec()
            .iter()
            .rev()
        {
            self.file.write_all(record.as_bytes()).map_err(failed)?;
        }
        Ok(Spool {
            file: self
                .file
                .into_inner()
                .map_err(|error| failed(error.into_error()))?,
            records: self.records,
        })
    }
}

#[derive(Debug)]
pub(super) struct Spool {
    file: File,
    records: u64,
}

impl Spool {
    pub fn records(&self) -> impl Iterator<Item = Result<Record>> {
        const BATCH: u64 = 2048;
        (0..self.records).step_by(BATCH as usize).flat_map(|first| {
            let mut batch = vec![Record::new_zeroed(); BATCH.min(self.records - first) as usize];
            let read = self
                .file
                .read_exact_at(batch.as_mut_bytes(), first * size_of::<Record>() as u64)
                .map_err(failed);
            batch
                .into_iter()
                .map(move |record| read.clone().map(|()| record))
        })
    }
}
