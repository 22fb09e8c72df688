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
    timing::{HostOptions, Pace, QueuePolicy, Scheduler},
    units::{parse_size, parse_time},
    volume::{BackgroundWork, OpenOptions, WriteCacheOptions},
};

const MAX_WRITE_CACHE_BYTES: u64 = 4 << 30;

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
#[derive(Debug, Clone)]
pub struct MountOptions {
    timing: Timing,
    time_scale: f64,
    scheduler: Scheduler,
    rebuild: RebuildMode,
    scrub_interval: Option<Duration>,
    record: Option<PathBuf>,
    host_sync: bool,
    write_cache_bytes: u64,
    is_torn: bool,
    read_ahead: bool,
    merge: bool,
    keep_awake: bool,
    priority: bool,
    acl: SessionACL,
    fuseblk: bool,
    has_32_bit_offsets: bool,
    is_remount: bool,
    generic: GenericOptions,
}

impl Default for MountOptions {
    fn default() -> Self {
        Self {
            timing: Timing::default(),
            time_scale: 1.0,
            scheduler: Scheduler::default(),
            rebuild: RebuildMode::default(),
            scrub_interval: None,
            record: None,
            host_sync: true,
            write_cache_bytes: 0,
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
        }
    }
}

impl MountOptions {
    /// The defaults: real timing, SPTF, and automatic rebuilds.
    pub fn new() -> Self {
        Self::default()
    }

    /// When replies leave.
    pub fn timing(self, timing: Timing) -> Self {
        Self { timing, ..self }
    }

    /// Lets the device take `factor` times as long, from 0.001 to 10,000.
    pub fn time_scale(self, factor: f64) -> Self {
        Self {
            time_scale: factor,
            ..self
        }
    }

    /// The order in which queued requests are served.
    pub fn scheduler(self, scheduler: Scheduler) -> Self {
        Self { scheduler, ..self }
    }

    /// Who starts a rebuild.
    pub fn rebuild(self, rebuild: RebuildMode) -> Self {
        Self { rebuild, ..self }
    }

    /// Scrubs in the background, with this much time between the end of one and the next.
    pub fn scrub_interval(self, interval: Duration) -> Self {
        Self {
            scrub_interval: Some(interval),
            ..self
        }
    }

    /// Writes the request log to a file.
    pub fn record(self, log: impl AsRef<Path>) -> Self {
        Self {
            record: Some(log.as_ref().to_owned()),
            ..self
        }
    }

    /// Whether `fsync` reaches the host's disk. Without it data survives a kill, but not the host's
    /// loss of power.
    pub fn host_sync(self, host_sync: bool) -> Self {
        Self { host_sync, ..self }
    }

    /// Gives the device a volatile cache of up to 4 GiB. A power cut keeps or loses each write in it. With 0,
    /// the default, a write is durable when it is done.
    pub fn write_cache(self, bytes: u64) -> Self {
        Self {
            write_cache_bytes: bytes,
            ..self
        }
    }

    /// Whether each power cut leaves the sectors under the tips unreadable. That takes a write cache.
    pub fn torn(self, is_torn: bool) -> Self {
        Self { is_torn, ..self }
    }

    /// Changes no byte of the image.
    pub fn read_only(mut self, read_only: bool) -> Self {
        self.generic.set(MsFlags::MS_RDONLY, read_only);
        self
    }

    /// Whether the device reads on after sequential reads.
    pub fn read_ahead(self, read_ahead: bool) -> Self {
        Self { read_ahead, ..self }
    }

    /// Whether the device serves adjacent queued requests as one.
    pub fn merge(self, merge: bool) -> Self {
        Self { merge, ..self }
    }

    /// Whether a host of up to four processors keeps them from halting while requests come and go.
    /// That takes their idle time, and makes a mount steadier on a virtual machine. With timing off it only polls. A mount
    /// that has real-time priority never does it.
    pub fn keep_awake(self, keep_awake: bool) -> Self {
        Self { keep_awake, ..self }
    }

    /// Whether the threads on a request's path take the lowest real-time priority, if the process may. That
    /// keeps the timing exact on a busy host. With timing off they never do.
    pub fn priority(self, priority: bool) -> Self {
        Self { priority, ..self }
    }

    /// Whether to mount as `fuseblk` if the process may, which takes root and a loop device. Only then
    /// does `sync` commit, and does `umount` wait until the image is complete.
    pub fn fuseblk(self, fuseblk: bool) -> Self {
        Self { fuseblk, ..self }
    }

    /// Applies options as `mount -o` takes them, such as `allow_other,timing=off`.
    pub fn options(self, list: &str) -> Result<Self> {
        self.options_or_skip(list, false)
    }

    /// With `is_sloppy`, passes over the options that it cannot apply, as `mount -s` asks.
    pub(crate) fn options_or_skip(self, list: &str, is_sloppy: bool) -> Result<Self> {
        // As in fstab, a comma within double quotes belongs to its option.
        let mut quoted = false;
        let is_separator = move |c: char| {
            quoted ^= c == '"';
            c == ',' && !quoted
        };
        list.split(is_separator).try_fold(self, |options, option| {
            match options.clone().option(option.trim()) {
                Err(_) if is_sloppy => Ok(options),
                applied => applied.map_err(|error| error.about(format!("mount option {option:?}"))),
            }
        })
    }

    fn option(mut self, option: &str) -> Result<Self> {
        let (key, value) = option
            .split_once('=')
            .map_or((option, None), |(key, value)| {
                (key, Some(value.trim_matches('"')))
            });
        if self.generic.apply(option)? {
            return Ok(self);
        }
        let key = key.to_lowercase().replace('_', "-");
        Ok(match (key.as_str(), value) {
            ("timing", Some(value)) => self.timing(value.parse()?),
            ("time-scale", Some(value)) => self.time_scale(
                value
                    .parse()
                    .map_err(|_| Error::invalid("that is not a number"))?,
            ),
            ("scheduler", Some(value)) => self.scheduler(value.parse()?),
            ("rebuild", Some(value)) => self.rebuild(value.parse()?),
            ("scrub-interval", Some(value)) => self.scrub_interval(parse_time(value)?),
            ("record", Some(value)) => self.record(value),
            ("write-cache", Some(value)) => self.write_cache(parse_size(value)?),
            ("torn", None) => self.torn(true),
            ("no-host-sync", None) => self.host_sync(false),
            ("no-read-ahead", None) => self.read_ahead(false),
            ("no-merge", None) => self.merge(false),
            ("no-keep-awake", None) => self.keep_awake(false),
            ("no-priority", None) => self.priority(false),
            ("no-fuseblk", None) => self.fuseblk(false),
            ("ro" | "read-only" | "rw", None) => self.read_only(key != "rw"),
            ("allow-other", None) => Self {
                acl: SessionACL::All,
                ..self
            },
            ("allow-root", None) => Self {
                acl: SessionACL::RootAndOwner,
                ..self
            },
            ("dir-offsets", Some(bits @ ("32" | "64"))) => Self {
                has_32_bit_offsets: bits == "32",
                ..self
            },
            ("remount", None) => Self {
                is_remount: true,
                ..self
            },
            _ => {
                return Err(Error::invalid(
                    "memsfs does not know it in this form; `memsfs mount --help` lists the options",
                ));
            }
        })
    }

    pub(super) fn for_timer(&self) -> HostOptions {
        HostOptions {
            takes_priority: self.priority,
            keeps_awake: self.keep_awake,
            syncs: self.host_sync,
        }
    }

    pub(crate) fn is_remount(&self) -> bool {
        self.is_remount
    }

    pub(super) fn has_32_bit_offsets(&self) -> bool {
        self.has_32_bit_offsets
    }

    pub(super) fn generic(&self) -> GenericOptions {
        self.generic.over(&GenericOptions::safe())
    }

    /// The options that last as long as the mount and are not the default, as `-o` would give them.
    fn fixed(&self) -> Vec<String> {
        let each = |options: &Self| {
            let unless = |is_on: bool, name: &str| if is_on { "" } else { name }.to_owned();
            [
                format!("timing={}", options.timing),
                format!("time-scale={}", options.time_scale),
                format!("scheduler={}", options.scheduler),
                format!("rebuild={}", options.rebuild),
                format!(
                    "scrub-interval={:?}",
                    options.scrub_interval.unwrap_or_default()
                ),
                format!("write-cache={}", options.write_cache_bytes),
                unless(!options.is_torn, "torn"),
                unless(options.record.is_none(), "record"),
                unless(options.host_sync, "no-host-sync"),
                unless(options.read_ahead, "no-read-ahead"),
                unless(options.merge, "no-merge"),
                unless(options.keep_awake, "no-keep-awake"),
                unless(options.priority, "no-priority"),
                unless(options.fuseblk, "no-fuseblk"),
                unless(!options.has_32_bit_offsets, "dir-offsets=32"),
            ]
        };
        let pairs = each(self).into_iter().zip(each(&Self::default()));
        Vec::from_iter(pairs.filter(|pair| pair.0 != pair.1).map(|pair| pair.0))
    }

    pub(super) fn live(&self) -> LiveOptions {
        LiveOptions::new(self.generic(), self.fixed(), self.host_sync)
    }

    pub(super) fn for_remount(&self) -> Remount {
        Remount {
            generic: self.generic.clone(),
            fixed: self.fixed(),
        }
    }

    pub(super) fn open_options(&self) -> Result<OpenOptions<'_>> {
        if self.is_remount {
            return Err(Error::invalid(
                "remount changes a mount and makes none; use `memsfs mount -o remount`",
            ));
        }
        let read_only = self.generic.has(MsFlags::MS_RDONLY);
        if !(0.001..=10_000.0).contains(&self.time_scale) {
            return Err(Error::invalid(format!(
                "--time-scale {} is out of range; choose from 0.001 to 10000",
                self.time_scale
            )));
        }
        match self.scrub_interval {
            Some(Duration::ZERO) => {
                return Err(Error::invalid("--scrub-interval must be longer than zero"));
            }
            Some(_) if read_only => {
                return Err(Error::invalid(
                    "a scrub repairs, so --scrub-interval cannot go with --read-only",
                ));
            }
            _ => {}
        }
        if self.write_cache_bytes > MAX_WRITE_CACHE_BYTES {
            return Err(Error::invalid(
                "--write-cache can be at most 4G, because the daemon keeps it in memory",
            ));
        }
        if self.is_torn && self.write_cache_bytes == 0 {
            return Err(Error::invalid(
                "only a write in the write cache can be torn; add --write-cache SIZE",
            ));
        }
        let pace = if self.timing == Timing::Real {
            Pace::Real {
                scale: self.time_scale,
            }
        } else {
            Pace::Off
        };
        Ok(OpenOptions {
            mode: if read_only {
                Mode::ReadOnly
            } else {
                Mode::ReadWrite {
                    host_sync: self.host_sync,
                }
            },
            with_files: true,
            pace,
            policy: QueuePolicy {
                read_ahead: self.read_ahead,
                merge: self.merge,
                ..QueuePolicy::live(self.scheduler, pace)
            },
            record: self.record.as_deref(),
            write_cache: (self.write_cache_bytes > 0).then_some(WriteCacheOptions {
                bytes: self.write_cache_bytes,
                is_torn: self.is_torn,
            }),
            is_mounted: true,
            accepts_loss: false,
        })
    }

    pub(super) fn background_work(&self) -> BackgroundWork {
        BackgroundWork {
            rebuilds: self.rebuild == RebuildMode::Auto,
            scrub_interval: self.scrub_interval,
        }
    }

    pub(super) fn for_kernel(&self) -> KernelOptions {
        let generic = self.generic();
        KernelOptions {
            flags: generic.flags(),
            flag_names: generic.flag_names(),
            security: generic.security,
            allows_others: self.acl != SessionACL::Owner,
            tries_fuseblk: self.fuseblk,
        }
    }

    /// Without `allow_other` the kernel itself keeps other users out. It still passes on their `sync`
    /// and root's commands, which fuser must not refuse.
    pub(super) fn for_fuser(&self) -> (SessionACL, fuser::Config) {
        let mut config = fuser::Config::default();
        config.mount_options = vec![MountOption::DefaultPermissions];
        match self.acl {
            SessionACL::RootAndOwner => (self.acl, config),
            _ => (SessionACL::All, config),
        }
    }
}
