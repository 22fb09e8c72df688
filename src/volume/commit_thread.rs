//! The thread that commits for `fsync` and for the timer, so that the host's disk holds up nobody else.

use std::{
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
        mpsc,
    },
    time::{Duration, Instant},
};

use super::{
    commit::{commit_if_due, commit_with},
    contents::{Contents, VolumeFs},
    host_space::Discard,
    open::Volume,
    shrink::shrink,
    sync_scope::SyncScope,
};
use crate::{
    error::{Error, Result},
    fs::{CommitKind, FsError, FsResult},
    timing::{AccessCause, AnsweredSync, Arrival, Attribution, Plan, Polling, Priority},
};

const COMMIT_INTERVAL: Duration = Duration::from_secs(5);

/// 16 MiB.
const RECLAIM_BLOCKS: u64 = 4096;

/// One `fsync`.
pub(crate) struct SyncRequest {
    pub arrival: Arrival,
    /// None for the mount's own.
    pub pid: Option<u32>,
    pub scope: SyncScope,
    pub data_only: bool,
    pub reply: Box<dyn FnOnce(FsResult<()>) + Send>,
}

impl SyncRequest {
    fn attribution(&self, cause: AccessCause) -> Attribution {
        let file = match self.scope {
            SyncScope::File(ino) => ino.0,
            SyncScope::AllFiles | SyncScope::LastChange => 0,
        };
        let pid = self.pid.unwrap_or(0);
        Attribution { cause, file, pid }
    }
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
        let committer = Committer {
            volume,
            jobs: receiver,
            awaits_reclaim: Arc::clone(&awaits_reclaim),
            polling: polls.then(Polling::default),
            due: Instant::now() + COMMIT_INTERVAL,
        };
        let thread = std::thread::Builder::new()
            .name("commit".into())
            .spawn(move || committer.run());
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

/// The thread's own side.
struct Committer {
    volume: Arc<Volume>,
    jobs: mpsc::Receiver<Job>,
    awaits_reclaim: Arc<AtomicBool>,
    polling: Option<Polling>,
    /// The time of the timer's next commit.
    due: Instant,
}

impl Committer {
    fn run(mut self) {
        loop {
            match self.next_job() {
                Ok(first) => self.do_waiting_jobs(first),
                Err(mpsc::RecvTimeoutError::Timeout) => {}
                Err(mpsc::RecvTimeoutError::Disconnected) => return,
            }
            if Instant::now() >= self.due {
                self.commit_by_timer();
            }
        }
    }

    fn next_job(&self) -> std::result::Result<Job, mpsc::RecvTimeoutError> {
        let mut job = None;
        if let Some(polling) = &self.polling {
            polling.wait(|| {
                job = self.jobs.try_recv().ok();
                job.is_some()
            });
        }
        let time_left = || self.due.saturating_duration_since(Instant::now());
        job.map_or_else(|| self.jobs.recv_timeout(time_left()), Ok)
    }

    fn do_waiting_jobs(&self, first: Job) {
        let mut syncs = Vec::new();
        let mut reclaims = false;
        for job in [first].into_iter().chain(self.jobs.try_iter()) {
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
            shrink(&self.volume, 0);
            self.awaits_reclaim.store(false, Ordering::Relaxed);
        }
    }

    fn commit_by_timer(&mut self) {
        let volume = &*self.volume;
        volume.notice_dead_members();
        if let Err(error) = self.commit_in_background() {
            volume.warn(&format_args!("cannot commit: {error}"));
        }
        shrink(volume, 0);
        self.awaits_reclaim.store(false, Ordering::Relaxed);
        if let Err(error) = volume.timer.flush_log() {
            volume.warn(&error);
        }
        self.due = Instant::now() + COMMIT_INTERVAL;
    }

    /// Those that have piled up share one commit.
    fn sync_all(&self, syncs: Vec<SyncRequest>) {
        let volume = &*self.volume;
        let Some(arrival) = syncs.last().map(|sync| sync.arrival) else {
            return volume
                .sync_image()
                .unwrap_or_else(|error| volume.warn(&error));
        };
        let discards = volume.host_space.discard() == Discard::AtSync;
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
        plan.attribution = syncs[0].attribution(AccessCause::Data);
        plan.wait_for_write_back();
        // The sled works while the host flushes, so that only the slower of the two shows.
        let start_sled =
            |plan: &mut Plan| volume.timer.start_at(arrival.at, plan.split_off_start());
        let synced = match commit_with(volume, &mut plan, kind, start_sled) {
            Ok(false) => {
                start_sled(&mut plan);
                volume.flush()
            }
            committed => committed.map(drop),
        };
        // The sync has succeeded whatever becomes of the second commit, which only frees blocks.
        if discards && synced.is_ok() {
            let _ = commit_if_due(volume, &mut plan, CommitKind::Full);
            shrink(volume, 0);
        }
        let result = |sync: &SyncRequest| {
            synced.clone()?;
            volume.with(|contents| match (contents, sync.scope) {
                (Contents::Files(fs), SyncScope::File(ino)) => fs.take_write_failure(ino),
                (Contents::Files(fs), SyncScope::AllFiles) if !fs.failed_files().is_empty() => {
                    Err(FsError::Lost)
                }
                // A raw device's flush may well be the last request before a power cut.
                (Contents::DeviceOnly(_, reason), _) if !volume.is_raw() => Err(reason.clone()),
                _ => Ok(()),
            })
        };
        let of_users = syncs.iter().filter(|sync| sync.pid.is_some());
        plan.syncs.extend(of_users.map(|sync| AnsweredSync {
            attribution: sync.attribution(AccessCause::Flush),
            head_start: arrival.at.saturating_duration_since(sync.arrival.at),
        }));
        let replies: Vec<_> = syncs
            .into_iter()
            .map(|sync| (result(&sync), sync.reply))
            .collect();
        volume.submit(arrival, plan, move || {
            replies
                .into_iter()
                .for_each(|(result, reply)| reply(result))
        });
    }

    fn commit_in_background(&self) -> FsResult<()> {
        let volume = &*self.volume;
        let mut plan = Plan::default();
        plan.switch_to(Priority::WriteBack);
        let committed = commit_if_due(volume, &mut plan, CommitKind::Full);
        volume.timer.start_at(Instant::now(), plan);
        committed.map(drop)
    }
}
