//! The observer of a mount that records what it is asked to do.

use std::{path::PathBuf, sync::Arc};

use parking_lot::{Mutex, MutexGuard};

use super::{
    file_fault::{ArmedFault, Meeting},
    inodes::Inodes,
    observation::Observation,
    record_writer::RecordWriter,
    state::Recording,
};
use crate::{
    crash_model::{Call, CallKind, Effect, Outcome},
    error::{Error, Result},
    fs::{Applied, FsError, FsResult, Operation, Subject},
    harness::{OutputRecord, is_of_this_test},
    volume::{Observer, Origin, SyncScope, VolumeFs},
};

#[derive(Default)]
pub(super) struct Recorder(Mutex<RecorderState>);

#[derive(Default)]
pub(super) struct RecorderState {
    pub inodes: Inodes,
    current: Option<RecordWriter>,
}

impl Recorder {
    pub fn lock(&self) -> MutexGuard<'_, RecorderState> {
        self.0.lock()
    }

    /// Only with a `directory` for the data can states be built from the record.
    pub fn begin(&self, directory: Option<PathBuf>, output: Option<Arc<OutputRecord>>) {
        self.lock().current = Some(RecordWriter::new(directory, output));
    }

    /// Notes which calls `work` makes. The fault waits for one of those.
    pub fn during_run<T>(&self, fault: Option<ArmedFault>, work: impl FnOnce() -> T) -> T {
        if let Some(current) = &mut self.lock().current {
            current.start_run(fault);
        }
        let result = work();
        if let Some(current) = &mut self.lock().current {
            current.end_run();
        }
        result
    }

    pub fn finish(&self) -> Result<Recording> {
        let current = self.lock().current.take();
        current
            .ok_or_else(|| Error::failed("nothing was recorded"))?
            .finish()
    }
}

impl Observer for Recorder {
    fn apply(
        &self,
        fs: &mut VolumeFs,
        operation: Operation<'_>,
        origin: Origin,
    ) -> FsResult<Applied> {
        let RecorderState { inodes, current } = &mut *self.lock();
        let Some(current) = current else {
            return fs.apply(operation);
        };
        current.add_output();
        // The program may as well end now.
        current.check()?;
        let mut observation = Observation {
            fs,
            inodes,
            current,
            origin,
        };
        match operation.subject() {
            Subject::Names(names) => observation.change_names(operation, names),
            Subject::File(ino) => observation.change_file(operation, ino),
        }
    }

    fn sync(
        &self,
        fs: &mut VolumeFs,
        scope: SyncScope,
        data_only: bool,
        process: u32,
    ) -> FsResult<()> {
        let RecorderState { inodes, current } = &mut *self.lock();
        let Some(current) = current else {
            return Ok(());
        };
        current.add_output();
        let mut call = match scope {
            SyncScope::File(ino) => {
                let kind = [CallKind::Fsync, CallKind::Fdatasync][usize::from(data_only)];
                let file = current.note_file(fs, inodes, ino)?;
                Call::new(kind, Effect::Sync(Some(file)), current.path_of(fs, ino))
            }
            // Anybody's `sync` reaches every mount of the host.
            SyncScope::AllFiles if !is_of_this_test(process) => return Ok(()),
            SyncScope::AllFiles | SyncScope::LastChange => {
                Call::new(CallKind::Sync, Effect::Sync(None), ".".into())
            }
        };
        call.process = process;
        let fails = current.meet(&call) != Meeting::Not;
        call.outcome = if fails {
            Outcome::Failed
        } else {
            Outcome::Done
        };
        current.add(call);
        if fails { Err(FsError::Lost) } else { Ok(()) }
    }
}
