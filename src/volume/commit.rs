//! Commits and flushes, on a thread of their own so that the host's disk holds up nobody else.

use std::{
    sync::{Arc, mpsc},
    time::{Duration, Instant},
};

use super::{
    contents::{Contents, VolumeFs},
    losses::report_failed_files,
    open::Volume,
};
use crate::{
    device::BlockDevice,
    error::{Error, Result},
    fs::{FsError, FsResult, Ino},
    timing::{Plan, Priority},
};

const COMMIT_INTERVAL: Duration = Duration::from_secs(5);

/// The files whose lost data a sync reports.
#[derive(Debug, Clone, Copy)]
pub(crate) enum SyncScope {
    NoFile,
    File(Ino),
    AllFiles,
}

/// One `fsync`.
pub(crate) struct SyncRequest {
    pub arrived: Instant,
    pub scope: SyncScope,
    pub data_only: bool,
    pub reply: Box<dyn FnOnce(FsResult<()>) + Send>,
}

/// The way to the thread, which ends when the last of these is dropped. `None` asks for a flush
/// that nobody waits for.
#[derive(Clone)]
pub(crate) struct CommitThread(mpsc::Sender<Option<SyncRequest>>);

impl CommitThread {
    pub fn start(volume: Arc<Volume>) -> Result<Self> {
        let (sender, syncs) = mpsc::channel();
        let thread = std::thread::Builder::new()
            .name("commit".into())
            .spawn(move || volume.keep_committing(&syncs));
        thread
            .map(|_| Self(sender))
            .map_err(|cause| Error::io("cannot start a thread", cause))
    }

    pub fn sync(&self, sync: SyncRequest) {
        // A reply that is dropped answers with EIO.
        let _ = self.0.send(Some(sync));
    }

    pub fn flush_ahead(&self) {
        let _ = self.0.send(None);
    }
}

impl Volume {
    fn keep_committing(&self, syncs: &mpsc::Receiver<Option<SyncRequest>>) {
        let mut due = Instant::now() + COMMIT_INTERVAL;
        loop {
            match syncs.recv_timeout(due.saturating_duration_since(Instant::now())) {
                Ok(first) => self.sync_all(
                    [first]
                        .into_iter()
                        .chain(syncs.try_iter())
                        .flatten()
                        .collect(),
                ),
                Err(mpsc::RecvTimeoutError::Timeout) => {}
                Err(mpsc::RecvTimeoutError::Disconnected) => return,
            }
            if Instant::now() >= due {
                self.notice_dead_members();
                self.commit_in_background()
                    .unwrap_or_else(|error| self.warn(&format_args!("cannot commit: {error}")));
                self.timer
                    .flush_log()
                    .unwrap_or_else(|error| self.warn(&error));
                due = Instant::now() + COMMIT_INTERVAL;
            }
        }
    }

    pub(super) fn notice_dead_members(&self) {
        self.with(|contents| {
            contents
                .device()
                .into_iter()
                .for_each(|device| device.notice_dead_members())
        });
    }

    /// Those that have piled up share one commit.
    fn sync_all(&self, syncs: Vec<SyncRequest>) {
        if syncs.is_empty() {
            return self.flush().unwrap_or_else(|error| self.warn(&error));
        }
        let (mut plan, data_only) = (Plan::default(), syncs.iter().all(|sync| sync.data_only));
        plan.wait_for_write_back();
        let synced = match self.commit_if(&mut plan, |fs| fs.is_dirty(data_only)) {
            Ok(false) => self.flush(),
            committed => committed.map(drop),
        };
        let result = |sync: &SyncRequest| {
            synced.clone()?;
            self.with(|contents| match (contents, sync.scope) {
                (Contents::Files(fs), SyncScope::File(ino)) => fs.take_write_failure(ino),
                (Contents::Files(fs), SyncScope::AllFiles) if !fs.failed_files().is_empty() => {
                    Err(FsError::Lost)
                }
                _ => Ok(()),
            })
        };
        let arrived = syncs
            .iter()
            .map(|sync| sync.arrived)
            .max()
            .unwrap_or_else(Instant::now);
        let replies: Vec<_> = syncs
            .into_iter()
            .map(|sync| (result(&sync), sync.reply))
            .collect();
        self.timer.submit(arrived, plan, move || {
            replies
                .into_iter()
                .for_each(|(result, reply)| reply(result))
        });
    }

    fn commit_in_background(&self) -> FsResult<()> {
        let mut plan = Plan::default();
        plan.switch_to(Priority::WriteBack);
        let committed = self.commit_if(&mut plan, |fs| fs.needs_commit());
        self.timer.submit(Instant::now(), plan, || {});
        committed.map(drop)
    }

    /// Commits what has been done so far, and returns when the sled has written it. It takes a
    /// second commit for the device to hear of the blocks that the first has freed.
    pub fn commit_until_clean(&self) -> Result<()> {
        let mut plan = Plan::default();
        plan.wait_for_write_back();
        let committed =
            (0..2).try_for_each(|_| self.commit_if(&mut plan, |fs| fs.needs_commit()).map(drop));
        self.timer.wait(plan);
        Ok(committed?)
    }

    /// Puts everything into the image, as a close does.
    pub fn commit_all(&self) -> Result<()> {
        self.commit_until_clean()?;
        self.flush()?;
        self.with(|contents| contents.files().map_or(Ok(()), report_failed_files))?;
        self.timer.flush_log()
    }

    fn commit_if(&self, plan: &mut Plan, is_due: impl FnOnce(&VolumeFs) -> bool) -> FsResult<bool> {
        let _only_commit = self.committing.lock();
        let begun = self.with(|contents| match contents {
            Contents::Files(fs) if is_due(fs) => {
                fs.planning(plan, VolumeFs::begin_commit).map(Some)
            }
            _ => Ok(None),
        });
        let Some((commit, flush)) = begun? else {
            return Ok(false);
        };
        let flushed = flush();
        let flushed = self.with_files(plan, |fs| fs.publish(&commit, flushed))?();
        self.with_files(plan, |fs| fs.end_commit(&commit, flushed))
            .map(|()| true)
    }

    pub(super) fn flush(&self) -> FsResult<()> {
        let flushed = self.with_device(|device| Ok(device.flush()))?();
        self.with(|contents| match contents {
            Contents::Files(fs) => fs.note_flush(flushed),
            _ => Ok(flushed?),
        })
    }
}
