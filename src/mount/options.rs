//! How an image is mounted.

use std::{
    path::{Path, PathBuf},
    time::Duration,
};

use fuser::{MountOption, SessionACL};
use nix::mount::MsFlags;

use super::{
    generic_options::GenericOptions,
    kernel::KernelOptions,
    live_options::{LiveOptions, Remount},
};
use crate::{
    error::{Error, Result},
    media::Mode,
    text::named,
    timing::{CustomScheduler, HostOptions, Pace, QueuePolicy, Scheduler, SchedulerFactory},
    volume::{BackgroundWork, OpenOptions, WriteCacheOptions},
};

const MAX_WRITE_CACHE_BYTES: u64 = 4 << 30;
const DEFAULT_ATOMIC_BYTES: u64 = 512;

/// When replies leave.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Timing {
    /// When the model says.
    #[default]
    Real,
    /// At once. The model still counts time and energy.
    Off,
}

named!(Timing, "timing", { Real => "real", Off => "off" });

/// Who starts a rebuild.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum RebuildMode {
    /// The mount, as soon as there is something to rebuild.
    #[default]
    Auto,
    /// The user.
    Manual,
}

named!(RebuildMode, "rebuild mode", { Auto => "auto", Manual => "manual" });

/// How to mount an image. [`MountOptions::mount`] does it.
#[derive(Debug, Clone, Default)]
#[must_use]
pub struct MountOptions {
    pub(super) values: OptionValues,
    /// The rows of the table of options that were given.
    pub(super) named: Vec<&'static str>,
}

/// The options of the process that serves a mount. The library's caller is that process itself.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub(crate) struct ProcessOptions {
    pub is_foreground: bool,
    pub log_file: Option<PathBuf>,
}

#[derive(Debug, Clone)]
pub(super) struct OptionValues {
    pub timing: Timing,
    pub time_scale: f64,
    pub scheduler: Scheduler,
    pub custom_scheduler: Option<SchedulerFactory>,
    pub rebuild: RebuildMode,
    pub scrub_interval: Option<Duration>,
    pub idle_cleaning: bool,
    pub record: Option<PathBuf>,
    pub host_sync: bool,
    pub write_cache_bytes: u64,
    pub atomic_bytes: u64,
    pub is_torn: bool,
    pub read_ahead: bool,
    pub merge: bool,
    pub keep_awake: bool,
    pub priority: bool,
    pub acl: SessionACL,
    pub fuseblk: bool,
    pub has_32_bit_offsets: bool,
    pub is_remount: bool,
    pub generic: GenericOptions,
    pub process: ProcessOptions,
}

impl Default for OptionValues {
    fn default() -> Self {
        Self {
            timing: Timing::default(),
            time_scale: 1.0,
            scheduler: Scheduler::default(),
            custom_scheduler: None,
            rebuild: RebuildMode::default(),
            scrub_interval: None,
            idle_cleaning: false,
            record: None,
            host_sync: true,
            write_cache_bytes: 0,
            atomic_bytes: DEFAULT_ATOMIC_BYTES,
            is_torn: false,
            read_ahead: true,
            merge: true,
            keep_awake: true,
            priority: true,
            acl: SessionACL::Owner,
            fuseblk: true,
            has_32_bit_offsets: false,
            is_remount: false,
            generic: GenericOptions::default(),
            process: ProcessOptions::default(),
        }
    }
}

impl MountOptions {
    /// The defaults: real timing, SPTF, and automatic rebuilds.
    pub fn new() -> Self {
        Self::default()
    }

    /// When replies leave.
    pub fn timing(mut self, timing: Timing) -> Self {
        self.values.timing = timing;
        self
    }

    /// Lets the device take `factor` times as long, from 0.001 to 10,000.
    pub fn time_scale(mut self, factor: f64) -> Self {
        self.values.time_scale = factor;
        self
    }

    /// The order in which queued requests are served.
    pub fn scheduler(mut self, scheduler: Scheduler) -> Self {
        self.values.scheduler = scheduler;
        self.values.custom_scheduler = None;
        self
    }

    /// Lets your own code choose instead. It runs while replies wait, so it should be quick. A request that has waited for
    /// a second still goes first, and requests of users and background work have separate queues.
    pub fn custom_scheduler(mut self, scheduler: impl CustomScheduler + Clone) -> Self {
        self.values.custom_scheduler = Some(SchedulerFactory::new(scheduler));
        self
    }

    /// Who starts a rebuild.
    pub fn rebuild(mut self, rebuild: RebuildMode) -> Self {
        self.values.rebuild = rebuild;
        self
    }

    /// Scrubs in the background, with this much time between the end of one and the next.
    pub fn scrub_interval(mut self, interval: Duration) -> Self {
        self.values.scrub_interval = Some(interval);
        self
    }

    /// Writes the request log to a file.
    pub fn record(mut self, log: impl AsRef<Path>) -> Self {
        self.values.record = Some(log.as_ref().to_owned());
        self
    }

    /// Whether `fsync` reaches the host's disk. Without it data survives a kill, but not the host's
    /// loss of power.
    pub fn host_sync(mut self, host_sync: bool) -> Self {
        self.values.host_sync = host_sync;
        self
    }

    /// Gives the device a volatile cache of up to 4 GiB. A power cut keeps each write in it, loses it, or keeps
    /// a part. With 0, the default, a write is durable when it is done.
    pub fn write_cache(mut self, bytes: u64) -> Self {
        self.values.write_cache_bytes = bytes;
        self
    }

    /// How much of a cached write a power cut keeps or loses whole: a multiple of 512 bytes, which is the default.
    pub fn atomic_size(mut self, bytes: u64) -> Self {
        self.values.atomic_bytes = bytes;
        self
    }

    /// Whether each power cut leaves the sectors under the tips unreadable. That takes a write cache.
    pub fn torn(mut self, is_torn: bool) -> Self {
        self.values.is_torn = is_torn;
        self
    }

    /// Changes no byte of the image.
    pub fn read_only(mut self, read_only: bool) -> Self {
        self.values.generic.set(MsFlags::MS_RDONLY, read_only);
        self
    }

    /// Whether the device reads on after sequential reads.
    pub fn read_ahead(mut self, read_ahead: bool) -> Self {
        self.values.read_ahead = read_ahead;
        self
    }

    /// Whether the device serves adjacent queued requests as one.
    pub fn merge(mut self, merge: bool) -> Self {
        self.values.merge = merge;
        self
    }

    /// Whether a host of up to four processors keeps them from halting while requests come and go.
    /// That takes their idle time, and makes a mount steadier on a virtual machine. With timing off it only polls. A mount
    /// that has real-time priority never does it.
    pub fn keep_awake(mut self, keep_awake: bool) -> Self {
        self.values.keep_awake = keep_awake;
        self
    }

    /// Whether the threads on a request's path take the lowest real-time priority, if the process may. That
    /// keeps the timing exact on a busy host. With timing off they never do.
    pub fn priority(mut self, priority: bool) -> Self {
        self.values.priority = priority;
        self
    }

    /// Whether to mount as `fuseblk` if the process may, which takes root and a loop device. Only then
    /// does `umount` wait until the image is complete, and from Linux 6.18 on does `sync` commit.
    pub fn fuseblk(mut self, fuseblk: bool) -> Self {
        self.values.fuseblk = fuseblk;
        self
    }

    pub(super) fn for_timer(&self) -> HostOptions {
        HostOptions {
            takes_priority: self.values.priority,
            keeps_awake: self.values.keep_awake,
            syncs: self.values.host_sync,
        }
    }

    /// Whether timing is off, although other options show an interest in the queue.
    pub(super) fn expects_queue_in_vain(&self) -> bool {
        let values = &self.values;
        values.timing == Timing::Off
            && (self.named.contains(&"scheduler")
                || values.scheduler != Scheduler::default()
                || values.custom_scheduler.is_some()
                || values.record.is_some())
    }

    pub(crate) fn is_remount(&self) -> bool {
        self.values.is_remount
    }

    /// Fills in what root's mounts of other filesystems have, unless the options say otherwise.
    pub(crate) fn with_defaults_of_root(mut self) -> Self {
        if self.values.acl == SessionACL::Owner {
            self.values.acl = SessionACL::All;
        }
        self.values.generic = self.values.generic.over(&GenericOptions::permissive());
        self
    }

    pub(crate) fn process(&self) -> &ProcessOptions {
        &self.values.process
    }

    pub(super) fn is_open_to_all(&self) -> bool {
        self.values.acl == SessionACL::All
    }

    pub(super) fn has_32_bit_offsets(&self) -> bool {
        self.values.has_32_bit_offsets
    }

    pub(super) fn generic(&self) -> GenericOptions {
        self.values.generic.over(&GenericOptions::safe())
    }

    pub(super) fn live(&self) -> LiveOptions {
        LiveOptions::new(self.generic(), self.fixed(), self.values.host_sync)
    }

    pub(super) fn for_remount(&self) -> Remount {
        Remount {
            generic: self.values.generic.clone(),
            fixed: self.fixed_and_named(),
        }
    }

    pub(super) fn open_options(&self) -> Result<OpenOptions<'_>> {
        if self.values.is_remount {
            return Err(Error::invalid(
                "remount changes a mount and makes none; use `memsfs mount -o remount`",
            ));
        }
        self.values.generic.check()?;
        let read_only = self.values.generic.has(MsFlags::MS_RDONLY);
        if !(0.001..=10_000.0).contains(&self.values.time_scale) {
            return Err(Error::invalid_option(format!(
                "--time-scale {} is out of range; choose from 0.001 to 10000",
                self.values.time_scale
            )));
        }
        match self.values.scrub_interval {
            Some(Duration::ZERO) => {
                return Err(Error::invalid_option(
                    "--scrub-interval must be longer than zero",
                ));
            }
            Some(_) if read_only => {
                return Err(Error::invalid_option(
                    "a scrub repairs, so --scrub-interval cannot go with --read-only",
                ));
            }
            _ => {}
        }
        if self.values.write_cache_bytes > MAX_WRITE_CACHE_BYTES {
            return Err(Error::invalid_option(
                "--write-cache can be at most 4G, because the daemon keeps it in memory",
            ));
        }
        if self.values.atomic_bytes == 0
            || !self
                .values
                .atomic_bytes
                .is_multiple_of(DEFAULT_ATOMIC_BYTES)
        {
            return Err(Error::invalid_option(
                "--atomic-size must be a multiple of 512 bytes, such as 4K",
            ));
        }
        if self.values.is_torn && self.values.write_cache_bytes == 0 {
            return Err(Error::invalid(
                "only a write in the write cache can be torn; add --write-cache SIZE",
            )
            .in_library("--write-cache SIZE", "write_cache"));
        }
        let pace = if self.values.timing == Timing::Real {
            Pace::Real {
                scale: self.values.time_scale,
            }
        } else {
            Pace::Off
        };
        Ok(OpenOptions {
            mode: if read_only {
                Mode::ReadOnly
            } else {
                Mode::ReadWrite {
                    host_sync: self.values.host_sync,
                }
            },
            with_files: true,
            pace,
            policy: QueuePolicy {
                read_ahead: self.values.read_ahead,
                merge: self.values.merge,
                ..QueuePolicy::live(self.values.scheduler, pace)
            },
            custom_scheduler: self.values.custom_scheduler.clone(),
            record: self.values.record.as_deref(),
            write_cache: (self.values.write_cache_bytes > 0).then_some(WriteCacheOptions {
                bytes: self.values.write_cache_bytes,
                atomic_bytes: self.values.atomic_bytes,
                is_torn: self.values.is_torn,
            }),
            is_mounted: true,
            accepts_loss: false,
            takes_unusable: false,
        })
    }

    pub(super) fn background_work(&self) -> BackgroundWork {
        BackgroundWork {
            rebuilds: self.values.rebuild == RebuildMode::Auto,
            scrub_interval: self.values.scrub_interval,
            idle_cleaning: self.values.idle_cleaning,
        }
    }

    pub(super) fn for_kernel(&self) -> KernelOptions {
        let generic = self.generic();
        KernelOptions {
            flags: generic.flags(),
            flag_names: generic.flag_names(),
            security: generic.security,
            allows_others: self.values.acl != SessionACL::Owner,
            tries_fuseblk: self.values.fuseblk,
        }
    }

    /// Without `allow_other` the kernel itself keeps other users out. It still passes on their `sync`
    /// and root's commands, which fuser must not refuse.
    pub(super) fn for_fuser(&self) -> (SessionACL, fuser::Config) {
        let mut config = fuser::Config::default();
        config.mount_options = vec![MountOption::DefaultPermissions];
        match self.values.acl {
            SessionACL::RootAndOwner => (self.values.acl, config),
            _ => (SessionACL::All, config),
        }
    }
}
