//! Commits and flushes, on a thread of their own so that the host's disk holds up nobody else.

use std::{
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
        mpsc,
    },
    time::{Duration, Instant},
};

use super::{
    contents::{Contents, VolumeFs},
    discard::Discard,
    losses::report_failed_files,
    open::Volume,
};
use crate::{
    device::BlockDevice,
    error::{Error, Result},
    fs::{CommitKind, FsError, FsResult, Ino},
    timing::{Arrival, Plan, Polling, Priority},
};

const COMMIT_INTERVAL: Duration = Duration::from_secs(5);

/// 16 MiB.
const RECLAIM_BLOCKS: u64 = 4096;

/// The files whose lost data a sync reports.
#[derive(Debug, Clone, Copy)]
pub(crate) enum SyncScope {
    NoFile,
    File(Ino),
    AllFiles,
}

/// One `fsync`.
pub(crate) struct SyncRequest {
    pub arrival: Arrival,
    pub scope: SyncScope,
    pub data_only: bool,
    pub reply: Box<dyn FnOnce(FsResult<()>) + Send>,
}

enum Job {
    Sync(SyncRequest),
    /// A flush that nobody waits for.
    FlushAhead,
    /// Commits that let freed blocks be used again.
    Reclaim,
}

/// The way to the thread, which ends when the last of these is dropped.
#[derive(Clone)]
pub(crate) struct CommitThread {
    jobs: mpsc::Sender<Job>,
    /// Keeps more than one [`Job::Reclaim`] from waiting.
    awaits_reclaim: Arc<AtomicBool>,
}

impl CommitThread {
    /// If it `polls`, the thread looks for the next job for a moment before it sleeps.
    pub fn start(volume: Arc<Volume>, polls: bool) -> Result<Self> {
        let (jobs, receiver) = mpsc::channel();
        let awaits_reclaim = Arc::default();
        let flag = Arc::clone(&awaits_reclaim);
        let thread = std::thread::Builder::new()
            .name("commit".into())
            .spawn(move || volume.keep_committing(&receiver, &flag, polls.then(Polling::default)));
        thread
            .map(|_| Self {
                jobs,
                awaits_reclaim,
            })
            .map_err(Error::cannot_start_thread)
    }

    pub fn sync(&self, sync: SyncRequest) {
        // A reply that is dropped answers with EIO.
        let _ = self.jobs.send(Job::Sync(sync));
    }

    pub fn flush_ahead(&self) {
        let _ = self.jobs.send(Job::FlushAhead);
    }

    /// Asks for commits ahead of the timer if much freed space waits for them. New files would otherwise
    /// go to new places, and make the image grow.
    pub fn reclaim_if_due(&self, fs: &VolumeFs) {
        if fs.held_back_blocks() >= RECLAIM_BLOCKS
            && !self.awaits_reclaim.swap(true, Ordering::Relaxed)
        {
            let _ = self.jobs.send(Job::Reclaim);
        }
    }
}

fn next_job(
    jobs: &mpsc::Receiver<Job>,
    due: Instant,
    polling: Option<&Polling>,
) -> std::result::Result<Job, mpsc::RecvTimeoutError> {
    let mut job = None;
    if let Some(polling) = polling {
        polling.wait(|| {
            job = jobs.try_recv().ok();
            job.is_some()
        });
    }
    let sleep = || jobs.recv_timeout(due.saturating_duration_since(Instant::now()));
    job.map_or_else(sleep, Ok)
}

impl Volume {
    fn keep_committing(
        &self,
        jobs: &mpsc::Receiver<Job>,
        awaits_reclaim: &AtomicBool,
        polling: Option<Polling>,
    ) {
        let mut due = Instant::now() + COMMIT_INTERVAL;
        loop {
            match next_job(jobs, due, polling.as_ref()) {
                Ok(first) => {
                    let mut syncs = Vec::new();
                    let mut reclaims = false;
                    for job in [first].into_iter().chain(jobs.try_iter()) {
                        match job {
                            Job::Sync(sync) => syncs.push(sync),
                            Job::Reclaim => reclaims = true,
                            Job::FlushAhead => {}
                        }
                    }
                    if !syncs.is_empty() || !reclaims {
                        self.sync_all(syncs);
                    }
                    // After a failure the flag stays set, so that the next try is the timer's.
                    if reclaims && (0..2).all(|_| self.commit_in_background().is_ok()) {
                        self.shrink();
                        awaits_reclaim.store(false, Ordering::Relaxed);
                    }
                }
                Err(mpsc::RecvTimeoutError::Timeout) => {}
                Err(mpsc::RecvTimeoutError::Disconnected) => return,
            }
            if Instant::now() >= due {
                self.notice_dead_members();
                self.commit_in_background()
                    .unwrap_or_else(|error| self.warn(&format_args!("cannot commit: {error}")));
                self.shrink();
                awaits_reclaim.store(false, Ordering::Relaxed);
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
        let Some(arrival) = syncs.last().map(|sync| sync.arrival) else {
            return self.sync_image().unwrap_or_else(|error| self.warn(&error));
        };
        let discards = *self.discard.lock() == Discard::AtSync;
        let kind = match discards {
            // Only full commits free blocks.
            true => CommitKind::Full,
            false => CommitKind::Sync {
                data_only: syncs.iter().all(|sync| sync.data_only),
                // A program that syncs a file will soon sync again, and one that syncs everything is done.
                starts_log: syncs
                    .iter()
                    .any(|sync| !matches!(sync.scope, SyncScope::AllFiles)),
            },
        };
        let mut plan = Plan::default();
        plan.wait_for_write_back();
        // The sled works while the host flushes, so that only the slower of the two shows.
        let start_sled = |plan: &mut Plan| self.timer.start_at(arrival.at, plan.split_off_start());
        let synced = match self.commit_with(&mut plan, kind, start_sled) {
            Ok(false) => {
                start_sled(&mut plan);
                self.flush()
            }
            committed => committed.map(drop),
        };
        // The sync has succeeded whatever becomes of the second commit, which only frees blocks.
        if discards && synced.is_ok() {
            let _ = self.commit_if_due(&mut plan, CommitKind::Full);
            self.shrink();
        }
        let result = |sync: &SyncRequest| {
            synced.clone()?;
            self.with(|contents| match (contents, sync.scope) {
                (Contents::Files(fs), SyncScope::File(ino)) => fs.take_write_failure(ino),
                (Contents::Files(fs), SyncScope::AllFiles) if !fs.failed_files().is_empty() => {
                    Err(FsError::Lost)
                }
                // A raw device's flush may well be the last request before a power cut.
                (Contents::DeviceOnly(_, reason), _) if !self.is_raw() => Err(reason.clone()),
                _ => Ok(()),
            })
        };
        let replies: Vec<_> = syncs
            .into_iter()
            .map(|sync| (result(&sync), sync.reply))
            .collect();
        self.submit(arrival, plan, move || {
            replies
                .into_iter()
                .for_each(|(result, reply)| reply(result))
        });
    }

    fn commit_in_background(&self) -> FsResult<()> {
        let mut plan = Plan::default();
        plan.switch_to(Priority::WriteBack);
        let committed = self.commit_if_due(&mut plan, CommitKind::Full);
        self.timer.start_at(Instant::now(), plan);
        committed.map(drop)
    }

    /// Commits what has been done so far, and returns when the sled has written it. It takes a
    /// second commit for the device to hear of the blocks that the first has freed.
    pub fn commit_until_clean(&self) -> Result<()> {
        let mut plan = Plan::default();
        plan.wait_for_write_back();
        let committed =
            (0..2).try_for_each(|_| self.commit_if_due(&mut plan, CommitKind::Clean).map(drop));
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

    fn commit_if_due(&self, plan: &mut Plan, kind: CommitKind) -> FsResult<bool> {
        self.commit_with(plan, kind, |_| {})
    }

    /// Commits if there is anything to do, and says whether it did. `before_flush` gets the plan as far as it goes then.
    fn commit_with(
        &self,
        plan: &mut Plan,
        kind: CommitKind,
        before_flush: impl FnOnce(&mut Plan),
    ) -> FsResult<bool> {
        let _only_commit = self.committing.lock();
        // Requests go in between the steps, and so keep to their time.
        let steps = self.with(|contents| match contents {
            Contents::Files(fs) if self.timer.is_real() && fs.is_due(kind) => fs.steps_to_commit(),
            _ => 0,
        });
        for _ in 0..steps {
            if !self.with_files(plan, |fs| fs.prepare_commit(kind))? {
                break;
            }
        }
        let begun = self.with(|contents| match contents {
            Contents::Files(fs) if fs.is_due(kind) => {
                fs.planning(plan, |fs| fs.begin_commit(kind)).map(Some)
            }
            _ => Ok(None),
        });
        let Some((commit, flush)) = begun? else {
            return Ok(false);
        };
        before_flush(plan);
        let flushed = flush();
        if commit.is_only_flush() {
            return self.note_flush(flushed).map(|()| true);
        }
        let flushed = self.with_files(plan, |fs| fs.publish(&commit, flushed))?();
        self.with_files(plan, |fs| fs.end_commit(&commit, flushed))
            .map(|()| true)
    }

    pub(super) fn flush(&self) -> FsResult<()> {
        self.note_flush(self.with_device(|device| Ok(device.flush()))?())
    }

    /// Puts the image on the host's disk, without a request to the device.
    pub(super) fn sync_image(&self) -> FsResult<()> {
        self.note_flush(self.with_device(|device| Ok(device.sync_image()))?())
    }

    fn note_flush(&self, flushed: Result<()>) -> FsResult<()> {
        self.with(|contents| match contents {
            Contents::Files(fs) => fs.note_flush(flushed),
            _ => Ok(flushed?),
        })
    }
}
