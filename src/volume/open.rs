//! Opening and closing a volume, and the lock that serializes its users.

use std::{
    fs::File,
    path::Path,
    sync::{
        OnceLock,
        atomic::{AtomicBool, AtomicU64, Ordering},
    },
    thread::Thread,
};

use parking_lot::Mutex;
use priority_inheriting_lock::{PriorityInheritingLock, PriorityInheritingLockGuard};

use super::{
    contents::{Contents, VolumeFs},
    discard::Discard,
    format::Label,
    losses::{report_failed_files, with_uncommitted},
    mount_type::MountType,
    schedule_state::Schedule,
    stall_state::Stall,
};
use crate::{
    array::{BUFFER_BYTES, BackingDevice, HostInterface, refuse_to_overwrite_image},
    error::{Error, Result},
    fs::FsResult,
    media::{Mode, open_path},
    model::Parameters,
    text::show_path,
    timing::{Pace, Plan, QueuePolicy, RequestLog, Scheduler, Timer},
};

const MAX_WARNINGS: usize = 8;

/// The volatile cache of a mount's device.
#[derive(Debug, Clone, Copy)]
pub(crate) struct WriteCacheOptions {
    pub bytes: u64,
    /// Whether every power cut tears a write.
    pub is_torn: bool,
}

/// How a volume is opened.
#[derive(Debug, Clone)]
pub(crate) struct OpenOptions<'a> {
    pub mode: Mode,
    /// Without this, only the device is opened and no sector is read.
    pub with_files: bool,
    pub pace: Pace,
    pub policy: QueuePolicy,
    pub record: Option<&'a Path>,
    pub write_cache: Option<WriteCacheOptions>,
    pub is_mounted: bool,
    /// The user's consent to go on with an array whose data is gone or cannot be checked.
    pub accepts_loss: bool,
}

impl OpenOptions<'_> {
    /// For a command on an image that is not mounted: nobody waits for the sled.
    pub fn offline(mode: Mode, with_files: bool) -> Self {
        let policy = QueuePolicy::live(Scheduler::default(), Pace::Off);
        Self {
            mode,
            with_files,
            pace: Pace::Off,
            policy,
            record: None,
            write_cache: None,
            is_mounted: false,
            accepts_loss: false,
        }
    }
}

pub(crate) struct Volume {
    pub timer: Timer,
    pub(super) name: String,
    pub(super) label: Label,
    pub(super) parameters: Parameters,
    pub(super) is_mounted: bool,
    /// How it is mounted, and whether the kernel passes `sync` on.
    pub(super) mount: OnceLock<(MountType, bool)>,
    /// Leads to the image whatever becomes of its path, so that a remount can open it again. None once
    /// it is closed.
    pub(super) image: Mutex<Option<File>>,
    pub(super) writable: AtomicBool,
    /// How often a remount has opened the image again. It changes only while `contents` is locked.
    pub(super) reopens: AtomicU64,
    pub(super) shut_down: AtomicBool,
    /// What a shutdown has dropped, for the close to report.
    pub(super) shutdown_loss: Mutex<Option<Error>>,
    pub(super) discard: Mutex<Discard>,
    /// Whoever holds it gets the priority of a request that waits. It goes to its waiters in turn, so a
    /// rebuild with timing off cannot keep it to itself.
    pub(super) contents: PriorityInheritingLock<Contents>,
    /// The threads to wake when there is something to rebuild, or the volume is closing.
    pub(super) sleepers: PriorityInheritingLock<Vec<Thread>>,
    /// Held for the length of a commit that lets go of `contents` while it flushes.
    pub(super) committing: Mutex<()>,
    pub(super) injections: AtomicU64,
    pub(super) write_cache: Option<WriteCacheOptions>,
    /// It is locked after `contents`, and never while a fault strikes.
    pub(super) faults: Mutex<Schedule>,
    pub(super) stall: Stall,
    pub(super) lost_power: AtomicBool,
    pub(super) power_cut_hook: OnceLock<Box<dyn Fn() + Send + Sync>>,
    pub(super) warnings: Mutex<Vec<String>>,
    closing: AtomicBool,
    pub(super) closing_progress: Mutex<Option<(u64, u64)>>,
}

/// What a panic leaves in memory must not be committed.
struct PanicGuard<'a>(Option<PriorityInheritingLockGuard<'a, Contents>>);

impl Drop for PanicGuard<'_> {
    fn drop(&mut self) {
        if let Some(mut contents) = self.0.take() {
            *contents = Contents::Closed(Err(Error::failed(
                "an internal error stopped the filesystem at its last commit",
            )));
        }
    }
}

impl Volume {
    /// Opens an image, and changes nothing but a write that a kill left half done.
    pub fn open(path: &Path, open_options: &OpenOptions<'_>) -> Result<Self> {
        let mut device = BackingDevice::open(path, open_options.mode, open_options.accepts_loss)?;
        let ((parameters, label), drives) = (device.description(), device.drives()?);
        let label = Label::of(&label, &show_path(path))?;
        if open_options.with_files {
            device
                .check_usable()
                .map_err(|error| error.about(show_path(path)))?;
        }
        let cache_bytes = open_options.write_cache.map(|cache| cache.bytes);
        device.interface = cache_bytes
            .map(HostInterface::with_cache)
            .unwrap_or_default();
        let buffer_bytes = cache_bytes.or(device.hybrid().map(|_| BUFFER_BYTES));
        let policy = QueuePolicy {
            backlog_bytes: buffer_bytes.unwrap_or(open_options.policy.backlog_bytes),
            ..open_options.policy
        };
        let contents = Contents::new(device, label, open_options.with_files);
        open_options
            .record
            .map(refuse_to_overwrite_image)
            .transpose()?;
        let log = open_options
            .record
            .map(|path| RequestLog::create(path, drives.len() > 1, open_options.pace != Pace::Off))
            .transpose()?;
        Ok(Self {
            timer: Timer::start(drives, policy, open_options.pace, log)?,
            name: show_path(path),
            label,
            parameters,
            is_mounted: open_options.is_mounted,
            mount: OnceLock::new(),
            image: Mutex::new(open_path(path).ok()),
            writable: AtomicBool::new(open_options.mode != Mode::ReadOnly),
            reopens: AtomicU64::new(0),
            shut_down: AtomicBool::new(false),
            shutdown_loss: Mutex::new(None),
            discard: Mutex::default(),
            contents: PriorityInheritingLock::new(contents),
            sleepers: PriorityInheritingLock::default(),
            committing: Mutex::new(()),
            injections: AtomicU64::new(0),
            write_cache: open_options.write_cache,
            faults: Mutex::new(Schedule::new()),
            stall: Stall::default(),
            lost_power: AtomicBool::new(false),
            power_cut_hook: OnceLock::new(),
            warnings: Mutex::default(),
            closing: AtomicBool::new(false),
            closing_progress: Mutex::new(None),
        })
    }

    /// Gets ready for users.
    pub fn start(&self) -> Result<()> {
        let started = self.with(|contents| contents.start(self.label, self.is_writable()));
        started.map_err(|error| Error::from(error).about(&self.name))
    }

    pub fn note_mount(&self, mount_type: MountType, sync_commits: bool) {
        self.mount.get_or_init(|| (mount_type, sync_commits));
    }

    pub fn mount_type(&self) -> Option<MountType> {
        self.mount.get().map(|mount| mount.0)
    }

    pub fn sync_commits(&self) -> bool {
        self.mount.get().is_some_and(|mount| mount.1)
    }

    pub fn is_writable(&self) -> bool {
        self.writable.load(Ordering::Relaxed)
    }

    pub fn has_write_cache(&self) -> bool {
        self.write_cache.is_some()
    }

    pub fn is_raw(&self) -> bool {
        matches!(self.label, Label::Raw)
    }

    pub fn is_closing(&self) -> bool {
        self.closing.load(Ordering::Relaxed)
    }

    /// Rises with each fault, after which cached data may hide damage.
    pub fn injections(&self) -> u64 {
        self.injections.load(Ordering::Acquire)
    }

    pub(super) fn with<T>(&self, work: impl FnOnce(&mut Contents) -> T) -> T {
        let mut panic_guard = PanicGuard(None);
        let contents = panic_guard.0.insert(self.contents.lock());
        let result = work(contents);
        self.strike_by_request(contents);
        self.notice_power_cut(contents);
        let has_work = contents.device().is_ok_and(|device| {
            device.needs_rebuild() || device.hybrid().is_some_and(|hybrid| hybrid.has_idle_work())
        });
        panic_guard.0 = None;
        if has_work {
            self.wake_sleepers();
        }
        result
    }

    fn wake_sleepers(&self) {
        self.sleepers.lock().iter().for_each(Thread::unpark);
    }

    pub(super) fn without_noise<T>(&self, work: impl FnOnce(&mut Contents) -> T) -> T {
        self.with(|contents| contents.without_noise(work))
    }

    /// Does something with the filesystem, and adds what that takes to `plan`.
    pub fn with_files<T>(
        &self,
        plan: &mut Plan,
        work: impl FnOnce(&mut VolumeFs) -> FsResult<T>,
    ) -> FsResult<T> {
        self.with(|contents| contents.files()?.planning(plan, work))
    }

    pub(super) fn with_device<T>(
        &self,
        work: impl FnOnce(&mut BackingDevice) -> Result<T>,
    ) -> Result<T> {
        self.with(|contents| work(contents.device()?))
    }

    /// Tells the log and the status of trouble that has no caller to be told.
    pub fn warn(&self, trouble: &dyn std::fmt::Display) {
        let (warning, mut warnings) = (trouble.to_string(), self.warnings.lock());
        if !warnings.contains(&warning) {
            log::error!("{warning}");
            if warnings.len() == MAX_WARNINGS {
                warnings.remove(0);
            }
            warnings.push(warning);
        }
    }

    /// Commits, flushes, and lets go of the image. Every call returns the first one's result.
    pub fn close(&self) -> Result<()> {
        self.closing.store(true, Ordering::Relaxed);
        let _ = self.with_device(|device| {
            device.announce_closing();
            self.end_faults(device, "the image was unmounted");
            Ok(())
        });
        let _no_other_commit = self.committing.lock();
        let mut plan = Plan::default();
        let closed = self.with(|contents| {
            if let Contents::Closed(result) = contents {
                return result.clone();
            }
            let dropped = self.shutdown_loss.lock().take().map_or(Ok(()), Err);
            let committed = contents.files().map_or(dropped, |fs| {
                fs.planning(&mut plan, |fs| {
                    fs.finish_orphans().and(fs.commit_for_unmount())
                })
                .map_err(|error| with_uncommitted(fs, error.into()))
                .and_then(|()| report_failed_files(fs))
            });
            let flushed = contents.device().and_then(|device| {
                self.discard_at_unmount(device);
                device.close()?;
                self.shrink_at_close(device);
                Ok(())
            });
            self.image.lock().take();
            // The sled has to catch up too, and nobody is left to wait for this lock.
            plan.wait_for_write_back();
            self.timer.wait(plan);
            self.timer.close_log();
            let result = committed.and(flushed);
            *contents = Contents::Closed(result.clone());
            result
        });
        self.wake_sleepers();
        self.faults.lock().wake();
        closed
    }
}
