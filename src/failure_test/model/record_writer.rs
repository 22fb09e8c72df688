//! A recording that is under way, and its limits.

use std::{
    collections::btree_map::Entry,
    io::{self, Write},
    path::PathBuf,
    sync::Arc,
};

use super::{
    file_fault::{ArmedFault, Meeting},
    inodes::{Inodes, Paths, read_file, unique_number},
    state::Recording,
};
use crate::{
    crash_model::{Call, CallKind, Effect, FileId, Name, Source},
    error::{Error, Result},
    fs::{FsResult, Ino},
    harness::{MAX_PASSED_ON_BYTES, OutputRecord},
    syscalls::page_bytes,
    volume::VolumeFs,
};

/// A record takes some 300 bytes of memory for each.
const MAX_CALLS: usize = 1_000_000;

/// A report shows so much of a line of output.
const SHOWN_LINE_BYTES: usize = 60;

pub(super) struct RecordWriter {
    recording: Recording,
    /// Where its data goes. Without that, the record only says what has changed.
    directory: Option<PathBuf>,
    data_bytes: u64,
    pub paths: Paths,
    output: Option<Arc<OutputRecord>>,
    fault: Option<ArmedFault>,
    error: Option<Error>,
}

impl RecordWriter {
    pub fn new(directory: Option<PathBuf>, output: Option<Arc<OutputRecord>>) -> Self {
        output.iter().for_each(|output| output.start_passing_on());
        Self {
            recording: Recording {
                number: unique_number(),
                ..Recording::default()
            },
            directory,
            data_bytes: 0,
            paths: Paths::default(),
            output,
            fault: None,
            error: None,
        }
    }

    pub fn start_run(&mut self, fault: Option<ArmedFault>) {
        self.recording.record.run.start = self.recording.record.calls.len();
        self.fault = fault;
    }

    pub fn end_run(&mut self) {
        self.add_output();
        self.recording.record.run.end = self.recording.record.calls.len();
        self.fault = None;
    }

    /// Fails once the record has a gap.
    pub fn check(&self) -> Result<()> {
        self.error.clone().map_or(Ok(()), Err)
    }

    pub fn finish(self) -> Result<Recording> {
        self.check().map(|()| self.recording)
    }

    /// Comes before a call changes the entry.
    pub fn note_entry(&mut self, name: Name, named: Option<FileId>) {
        self.recording
            .record
            .first_entries
            .entry(name)
            .or_insert(named);
    }

    pub fn add(&mut self, call: Call) {
        if self.recording.record.calls.len() < MAX_CALLS {
            return self.recording.record.calls.push(call);
        }
        self.error.get_or_insert_with(|| {
            Error::invalid(format!(
                "a command made more than {MAX_CALLS} changes, syncs and lines of output, which is the limit of a record; give it less to do"
            ))
        });
    }

    /// Each line is a call, and so is the start of one that has been printed when another call comes.
    pub fn add_output(&mut self) {
        let printed = self.output.as_ref().map(|output| output.take_new());
        let printed = printed.unwrap_or_default();
        let start = self.recording.output.len();
        if start + printed.len() > MAX_PASSED_ON_BYTES {
            self.error = Some(Error::invalid(
                "the program printed more than 64 MiB, which is the limit of a record; let it print only its acknowledgments",
            ));
            return;
        }
        for line in printed.split_inclusive(|&byte| byte == b'\n') {
            let start = self.recording.output.len() as u64;
            self.recording.output.extend(line);
            let effect = Effect::Output(start..start + line.len() as u64);
            let shown = line[..line.len().min(SHOWN_LINE_BYTES)].trim_ascii_end();
            self.add(Call {
                text: Some(String::from_utf8_lossy(shown).into()),
                ..Call::new(CallKind::Output, effect, "".into())
            });
        }
    }

    /// The kernel sends the first page of a write on its own if it has only a part of it. Whether this is the rest.
    pub fn continues_last_write(&self, call: &Call, file: FileId, offset: u64) -> bool {
        let page = page_bytes() as u64;
        self.recording.record.calls.last().is_some_and(|last| {
            let is_first_page = matches!(&last.effect, Effect::Write { file: written, bytes, .. }
                if *written == file && bytes.end == offset && offset - bytes.start < page);
            let traits = |call: &Call| (call.kind, call.process, call.needs_space, call.outcome);
            is_first_page && offset.is_multiple_of(page) && traits(last) == traits(call)
        })
    }

    /// For a write that [continues the last one](Self::continues_last_write).
    pub fn extend_last_write(&mut self, end: u64, size: u64) {
        let last = self.recording.record.calls.last_mut();
        if let Some(Effect::Write { bytes, growth, .. }) = last.map(|last| &mut last.effect) {
            bytes.end = end;
            growth.end = size;
        }
    }

    pub fn meet(&mut self, call: &Call) -> Meeting {
        let fault = self.fault.as_mut();
        let meeting = fault.map_or(Meeting::Not, |fault| fault.meet(call));
        if meeting == Meeting::First {
            self.recording.record.run.start = self.recording.record.calls.len() + 1;
        }
        meeting
    }

    /// Comes before a call changes the file.
    pub fn note_file(&mut self, fs: &mut VolumeFs, inodes: &Inodes, ino: Ino) -> FsResult<FileId> {
        let file = inodes.file_of(ino);
        if let Entry::Vacant(first) = self.recording.record.first_files.entry(file) {
            first.insert(read_file(fs, ino)?);
        }
        Ok(file)
    }

    pub fn path_of(&mut self, fs: &mut VolumeFs, ino: Ino) -> Arc<str> {
        match self.directory {
            Some(_) => self.paths.of(fs, ino),
            None => Arc::default(),
        }
    }

    /// For bytes that are written at `offset`.
    pub fn store(&mut self, offset: u64, data: &[u8]) -> Source {
        if let Err(cause) = self.append(data) {
            let error = Error::io("cannot store the data of the record", cause);
            self.error = Some(error.advise("give the scratch directory more room"));
        }
        let shift = self.data_bytes.wrapping_sub(offset);
        self.data_bytes += data.len() as u64;
        Source::Written {
            record: self.recording.number,
            shift,
        }
    }

    fn append(&mut self, data: &[u8]) -> io::Result<()> {
        match (&mut self.recording.data, &self.directory) {
            (Some(file), _) => file.write_all(data),
            (none, Some(directory)) => none
                .insert(tempfile::tempfile_in(directory)?)
                .write_all(data),
            (None, None) => Ok(()),
        }
    }
}
