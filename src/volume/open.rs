//! Opening and closing a volume, and the locks that serialize its users. Each other part of its state has a type with
//! its own rules, and the commands are functions that take the volume.

use std::{
    path::Path,
    sync::{Arc, OnceLock},
    time::{Duration, Instant},
};

use parking_lot::{Mutex, MutexGuard};
use priority_inheriting_lock::{PriorityInheritingLock, PriorityInheritingLockGuard};

use super::{
    contents::{Contents, VolumeFs},
    faults::{FaultContext, Faults},
    format::Label,
    halt::{Halt, HaltCause},
    host_space::{Discard, HostSpace},
    image::OpenImage,
    losses::{report_failed_files, with_uncommitted},
    mount_type::MountType,
    observer::Observer,
    options::OpenOptions,
    sleepers::Sleepers,
    warnings::Warnings,
};
use crate::{
    array::{BUFFER_BYTES, BackingDevice, refuse_to_overwrite_image},
    device::BlockDevice,
    error::{Error, Result},
    fs::FsResult,
    host_interface::{HostInterface, RequestCounts},
    model::DriveParameters,
    text::show_path,
    timing::{Arrival, LogColumns, Pace, Plan, QueuePolicy, RequestLog, Timer},
};

pub(crate) struct Volume {
    pub timer: Timer,
    pub(super) name: String,
    pub(super) label: Label,
    pub(super) parameters: DriveParameters,
    pub(super) is_mounted: bool,
    /// How it is mounted, and whether the kernel passes `sync` on.
    mount: OnceLock<(MountType, bool)>,
    observer: OnceLock<Arc<dyn Observer>>,
    scrub_interval: OnceLock<Duration>,
    pub(super) image: OpenImage,
    pub halt: Halt,
    pub host_space: HostSpace,
    pub(super) faults: Faults,
    pub(super) warnings: Warnings,
    sleepers: Sleepers,
    /// Whoever holds it gets the priority of a request that waits. It goes to its waiters in turn, so a
    /// rebuild with timing off cannot keep it to itself.
    contents: PriorityInheritingLock<Contents>,
    /// Is taken before `contents`, and held for the length of a commit that lets go of that while it flushes.
    committing: Mutex<()>,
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
        let (_, label) = device.description();
        let parameters = device.drive_parameters();
        if open_options.write_cache.is_some_and(|cache| cache.is_torn) {
            device.check_has_tips()?;
        }
        let drives = device.drives()?;
        let label = Label::of(&label, &show_path(path))?;
        if open_options.with_files && !open_options.takes_unusable {
            device
                .check_usable()
                .map_err(|error| error.about(show_path(path)))?;
        }
        let cache_bytes = open_options.write_cache.map(|cache| cache.bytes);
        device.interface = open_options
            .write_cache
            .map(|cache| HostInterface::with_cache(cache.bytes, cache.atomic_bytes))
            .unwrap_or_default();
        let buffer_bytes = cache_bytes.or(device.hybrid().map(|_| BUFFER_BYTES));
        let policy = QueuePolicy {
            backlog_bytes: buffer_bytes.unwrap_or(open_options.policy.backlog_bytes),
            ..open_options.policy
        };
        let mut contents = Contents::new(device, label, open_options.with_files);
        open_options
            .record
            .map(refuse_to_overwrite_image)
            .transpose()?;
        let columns = LogColumns {
            member: drives.len() > 1,
            lateness: open_options.pace != Pace::Off,
            attribution: true,
        };
        let log = open_options
            .record
            .map(|path| RequestLog::create(path, columns))
            .transpose()?;
        let timer = Timer::start(drives, policy, open_options.pace, log)?;
        if let Some(factory) = &open_options.custom_scheduler {
            timer.use_scheduler(factory.clone());
        }
        if let Ok(fs) = contents.files()
            && open_options.is_mounted
        {
            fs.report_names_to(Arc::clone(&timer.file_names));
        }
        Ok(Self {
            timer,
            name: show_path(path),
            label,
            parameters,
            is_mounted: open_options.is_mounted,
            mount: OnceLock::new(),
            observer: OnceLock::new(),
            scrub_interval: OnceLock::new(),
            image: OpenImage::new(path, open_options.mode),
            halt: Halt::default(),
            host_space: HostSpace::default(),
            contents: PriorityInheritingLock::new(contents),
            sleepers: Sleepers::default(),
            committing: Mutex::new(()),
            faults: Faults::new(open_options.write_cache),
            warnings: Warnings::default(),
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

    /// A volume has one observer at most.
    pub fn observe(&self, observer: Arc<dyn Observer>) {
        self.observer.get_or_init(|| observer);
    }

    pub fn observer(&self) -> Option<&dyn Observer> {
        self.observer.get().map(Arc::as_ref)
    }

    pub(super) fn note_scrub_interval(&self, interval: Duration) {
        self.scrub_interval.get_or_init(|| interval);
    }

    /// That of a mount which scrubs by itself.
    pub(super) fn scrub_interval(&self) -> Option<Duration> {
        self.scrub_interval.get().copied()
    }

    pub fn is_writable(&self) -> bool {
        self.image.is_writable()
    }

    pub fn has_write_cache(&self) -> bool {
        self.faults.has_write_cache()
    }

    pub fn is_raw(&self) -> bool {
        matches!(self.label, Label::Raw)
    }

    pub fn is_closing(&self) -> bool {
        self.sleepers.is_closing()
    }

    /// Rises with each fault, after which cached data may hide damage.
    pub fn injections(&self) -> u64 {
        self.faults.strikes()
    }

    pub(super) fn with<T>(&self, work: impl FnOnce(&mut Contents) -> T) -> T {
        let mut panic_guard = PanicGuard(None);
        let contents = panic_guard.0.insert(self.contents.lock());
        let result = work(contents);
        self.faults
            .strike_by_request(&mut self.fault_context(contents));
        self.notice_power_cut(contents);
        let has_work = contents.device().is_ok_and(|device| {
            device.needs_rebuild() || device.hybrid().is_some_and(|hybrid| hybrid.has_idle_work())
        });
        panic_guard.0 = None;
        if has_work {
            self.sleepers.wake();
        }
        result
    }

    pub(super) fn fault_context<'a>(&'a self, contents: &'a mut Contents) -> FaultContext<'a> {
        FaultContext {
            contents,
            timer: &self.timer,
            image: &self.image,
        }
    }

    /// Follows the device when that has lost power.
    fn notice_power_cut(&self, contents: &mut Contents) {
        if let Ok(device) = contents.device()
            && device.interface.has_lost_power()
            && !self.halt.has_lost_power()
        {
            self.stop(contents, HaltCause::PowerCut);
            if let Ok(device) = contents.device() {
                self.faults.end_all(device, "the power was cut");
            }
        }
    }

    /// Stops the filesystem dead. What is not committed is lost, and every request fails from now on.
    pub fn shut_down(&self) {
        let _no_other_commit = self.exclude_commits();
        self.with(|contents| self.stop(contents, HaltCause::Shutdown));
    }

    fn stop(&self, contents: &mut Contents, cause: HaltCause) {
        self.halt.stop(contents, cause);
        self.host_space.set_discard(Discard::Never);
        self.warn(&cause.error());
    }

    /// Runs a user's plan, and calls `reply` when the device has done it.
    pub fn submit(&self, arrival: Arrival, plan: Plan, reply: impl FnOnce() + Send + 'static) {
        self.faults.submit(&self.timer, arrival, plan, reply);
    }

    /// Sleeps until `until`, or until `is_due`. False once the volume is closing.
    pub fn sleep_until(
        &self,
        until: Option<Instant>,
        is_due: impl Fn(&mut BackingDevice) -> bool,
    ) -> bool {
        let is_due = || self.contents.lock().device().ok().map(&is_due);
        self.sleepers.sleep_until(until, is_due)
    }

    /// Waits for the commit that is under way, and keeps the next from starting.
    pub(super) fn exclude_commits(&self) -> MutexGuard<'_, ()> {
        self.committing.lock()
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

    pub fn end_stall(&self) {
        self.faults.end_stall();
    }

    pub fn request_counts(&self) -> Result<RequestCounts> {
        self.with_device(|device| Ok(device.interface.counts))
    }

    /// `hook` runs as each flush reaches the device. It must not use the volume.
    pub fn on_flush(&self, hook: impl Fn() + Send + Sync + 'static) -> Result<()> {
        self.with_device(|device| {
            device.interface.flush_hook = Some(Box::new(hook));
            Ok(())
        })
    }

    pub(super) fn notice_dead_members(&self) {
        self.with(|contents| {
            contents
                .device()
                .into_iter()
                .for_each(|device| device.notice_dead_members())
        });
    }

    pub(super) fn flush(&self) -> FsResult<()> {
        self.note_flush(self.with_device(|device| Ok(device.flush()))?())
    }

    /// Puts the image on the host's disk, without a request to the device.
    pub(super) fn sync_image(&self) -> FsResult<()> {
        self.note_flush(self.with_device(|device| Ok(device.sync_image()))?())
    }

    pub(super) fn note_flush(&self, flushed: Result<()>) -> FsResult<()> {
        self.with(|contents| match contents {
            Contents::Files(fs) => fs.note_flush(flushed),
            _ => Ok(flushed?),
        })
    }

    /// Tells the log and the status of trouble that has no caller to be told.
    pub fn warn(&self, trouble: &dyn std::fmt::Display) {
        self.warnings.add(trouble.to_string());
    }

    /// Commits, flushes, and lets go of the image. Every call returns the first one's result.
    pub fn close(&self) -> Result<()> {
        self.sleepers.announce_closing();
        let _ = self.with_device(|device| {
            device.announce_closing();
            self.faults.end_all(device, "the image was unmounted");
            Ok(())
        });
        let _no_other_commit = self.exclude_commits();
        let mut plan = Plan::default();
        let closed = self.with(|contents| {
            if let Contents::Closed(result) = contents {
                return result.clone();
            }
            let dropped = self.halt.check_nothing_dropped();
            let committed = contents.files().map_or(dropped, |fs| {
                fs.planning(&mut plan, |fs| {
                    fs.finish_orphans().and(fs.commit_for_unmount())
                })
                .map_err(|error| with_uncommitted(fs, error.into()))
                .and_then(|()| report_failed_files(fs))
            });
            let flushed = contents.device().and_then(|device| {
                if self.is_mounted && self.is_writable() {
                    self.host_space.discard_at_unmount(device);
                }
                device.close()?;
                self.host_space.shrink_at_close(device);
                Ok(())
            });
            self.image.close();
            // The sled has to catch up too, and nobody is left to wait for this lock.
            plan.wait_for_write_back();
            self.timer.wait(plan);
            self.timer.close_log();
            let result = committed.and(flushed);
            *contents = Contents::Closed(result.clone());
            result
        });
        self.sleepers.wake();
        self.faults.wake();
        closed
    }
}
