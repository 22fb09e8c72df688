//! A record with its bytes, and the states that are built from such.

use std::{fs::File, io, os::unix::fs::FileExt, sync::Arc};

use crate::crash_model::{Crash, Record, Tree};

#[derive(Default)]
pub(super) struct Recording {
    /// What the record's writes call it.
    pub number: u64,
    pub record: Record,
    /// The bytes of those writes. It has no name, so it goes with the recording.
    pub data: Option<File>,
    pub output: Vec<u8>,
}

/// What a check gets. The default is the setup.
#[derive(Clone, Default)]
pub(super) struct State {
    pub tree: Tree,
    /// Those that have led to it. The first is the program's.
    recordings: Vec<Arc<Recording>>,
    printed_bytes: usize,
}

impl State {
    pub fn after(&self, recording: &Arc<Recording>, crash: &Crash) -> Self {
        Self {
            tree: self.tree.after(&recording.record, crash),
            recordings: [&self.recordings[..], &[Arc::clone(recording)]].concat(),
            printed_bytes: match self.recordings.is_empty() {
                true => recording.record.printed_bytes(crash.after) as usize,
                false => self.printed_bytes,
            },
        }
    }

    pub fn after_all(&self, recording: &Arc<Recording>) -> Self {
        let end = Crash::without_losses(recording.record.calls.len());
        self.after(recording, &end)
    }

    /// The same files, with the output that `other` has.
    pub fn with_output_of(self, other: &Self) -> Self {
        Self {
            printed_bytes: other.printed_bytes,
            ..self
        }
    }

    pub fn output(&self) -> &[u8] {
        let first = self.recordings.first();
        first.map_or(&[], |first| &first.output[..self.printed_bytes])
    }

    /// Is equal for states that no check can tell apart, but by their times.
    pub fn fingerprint(&self) -> Fingerprint {
        let program = self.recordings.first().map(|first| first.number);
        (self.tree.fingerprint(), program, self.printed_bytes)
    }

    pub fn read_written(&self, recording: u64, offset: u64, bytes: &mut [u8]) -> io::Result<()> {
        let found = self.recordings.iter().find(|one| one.number == recording);
        let data = found.and_then(|found| found.data.as_ref());
        data.ok_or(io::ErrorKind::NotFound)?
            .read_exact_at(bytes, offset)
    }
}

pub(super) type Fingerprint = (u64, Option<u64>, usize);
