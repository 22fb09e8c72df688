//! Writes that a full host has refused, kept in memory until it has room again.
//!
//! On a copy-on-write host any write to a mapped page can be refused, also in the middle of an
//! operation. That write and all later ones wait here, in order. So the operation ends whole in memory,
//! and the files stay as a kill at that moment would have left them. No new operation begins until the
//! backlog is written, which keeps it short.

use std::{
    collections::VecDeque,
    os::unix::fs::FileExt,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
    },
};

use parking_lot::Mutex;

use super::host_file::HostFile;
use crate::error::{ErrorKind, Result};

pub(super) enum Step {
    Write {
        offset: u64,
        bytes: Vec<u8>,
    },
    /// What comes before must be durable before what comes after is written.
    Flush,
}

/// Files whose writes depend on each other's order share one.
#[derive(Default)]
pub(crate) struct Backlog {
    /// Spares the usual write the lock.
    is_pending: AtomicBool,
    steps: Mutex<VecDeque<(Arc<HostFile>, Step)>>,
}

impl Backlog {
    pub(super) fn is_pending(&self) -> bool {
        self.is_pending.load(Ordering::Acquire)
    }

    pub(super) fn push(&self, file: &Arc<HostFile>, step: Step) {
        let mut steps = self.steps.lock();
        steps.push_back((Arc::clone(file), step));
        self.is_pending.store(true, Ordering::Release);
    }

    /// Lets `read` fill `into` from the file at `start`, and lays what is waiting over it.
    pub(super) fn read_through(
        &self,
        file: &Arc<HostFile>,
        start: u64,
        into: &mut [u8],
        read: impl FnOnce(&mut [u8]) -> Result<()>,
    ) -> Result<()> {
        let steps = self.steps.lock();
        let end = start + into.len() as u64;
        read(into)?;
        for (_, step) in steps.iter().filter(|step| Arc::ptr_eq(&step.0, file)) {
            let Step::Write { offset, bytes } = step else {
                continue;
            };
            let from = start.max(*offset);
            let to = end.min(offset + bytes.len() as u64);
            if from < to {
                into[(from - start) as usize..(to - start) as usize]
                    .copy_from_slice(&bytes[(from - offset) as usize..(to - offset) as usize]);
            }
        }
        Ok(())
    }

    /// Writes all that is waiting. It fails only if the host is still full: a file that fails in
    /// another way says so itself from then on.
    pub(super) fn drain(&self) -> Result<()> {
        if !self.is_pending() {
            return Ok(());
        }
        let mut steps = self.steps.lock();
        while let Some((file, step)) = steps.front() {
            match apply(file, step) {
                Err(error) if error.kind() == ErrorKind::HostFull => return Err(error),
                _ => steps.pop_front(),
            };
        }
        self.is_pending.store(false, Ordering::Release);
        Ok(())
    }

    /// Drops what is waiting for a file that is being closed.
    pub(super) fn forget(&self, file: &Arc<HostFile>) {
        self.steps.lock().retain(|step| !Arc::ptr_eq(&step.0, file));
    }
}

fn apply(file: &HostFile, step: &Step) -> Result<()> {
    // A write would make a truncated file long again.
    file.check_length()?;
    let Step::Write { offset, bytes } = step else {
        return file.sync();
    };
    file.file
        .write_all_at(bytes, *offset)
        .map_err(|cause| match file.refusal(cause) {
            error if error.kind() == ErrorKind::HostFull => error,
            error => file.fail(error),
        })
}
