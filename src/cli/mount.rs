//! `memsfs mount` and `unmount`, and `mount.memsfs` as mount(8) calls it.

use std::{
    fs::File,
    os::unix::process::CommandExt,
    path::{Path, PathBuf},
    process::Command,
    time::Duration,
};

use clap::{Args, Parser};
use nix::sched::{CloneFlags, setns};

use super::{
    DATA_LOST, logging,
    output::{Output, complain},
};
use crate::{
    error::{Error, ErrorKind, Result},
    mount::{
        MountOptions, RebuildMode, Timing, remount, serve, start_in_background,
        unmount_with_warnings,
    },
    text::show_path,
    timing::Scheduler,
    units::{parse_size, parse_time},
};

/// Set in the environment of the process that serves a mount in the background.
const IS_DAEMON: &str = "MEMSFS_IS_DAEMON";

/// Mount an image, and return when the directory is usable
#[derive(Args, Default)]
#[command(after_help = "Example:\n  memsfs mount dev.img mnt --scheduler fcfs -o allow_other")]
pub(super) struct Arguments {
    /// The image
    image: PathBuf,
    /// The mount point
    #[arg(value_name = "DIR")]
    directory: PathBuf,
    /// real: each request takes as long as on the modeled device; off: answer at once
    #[arg(long, value_name = "real|off", default_value_t)]
    timing: Timing,
    /// Multiply all of the device's times by this factor
    #[arg(long, value_name = "FACTOR", allow_negative_numbers = true)]
    time_scale: Option<f64>,
    /// The order in which queued requests are served: fcfs, clook, sstf, sptf or zsptf
    #[arg(long, value_name = "NAME", default_value_t)]
    scheduler: Scheduler,
    /// Turn off the device's read-ahead
    #[arg(long)]
    no_read_ahead: bool,
    /// Do not merge adjacent queued requests
    #[arg(long)]
    no_merge: bool,
    /// Do not take real-time priority. The timing then suffers when the host is busy
    #[arg(long)]
    no_priority: bool,
    /// Without real-time priority, do not keep idle processors awake between requests. That saves power, and makes the timing less steady
    #[arg(long)]
    no_keep_awake: bool,
    /// auto: rebuild in the background; manual: only on `memsfs rebuild`
    #[arg(long, value_name = "auto|manual", default_value_t)]
    rebuild: RebuildMode,
    /// Scrub in the background, with this much time between scrubs
    #[arg(long, value_name = "TIME", value_parser = parse_time)]
    scrub_interval: Option<Duration>,
    /// Write each device request to a CSV file
    #[arg(long, value_name = "FILE")]
    record: Option<PathBuf>,
    /// Do not flush the image to the host's disk at fsync. Data then survives a kill of the daemon, but not a crash of the host
    #[arg(long)]
    no_host_sync: bool,
    /// Give the device a volatile cache of this size. `inject power-cut` keeps or loses each write in it
    #[arg(long, value_name = "SIZE", value_parser = parse_size)]
    write_cache: Option<u64>,
    /// Let a power cut leave the sectors under the tips unreadable
    #[arg(long)]
    torn: bool,
    /// Mount as plain fuse, without a loop device: sync then commits nothing, and umount does not wait
    #[arg(long)]
    no_fuseblk: bool,
    /// Change no byte of the image
    #[arg(long)]
    read_only: bool,
    /// Stay in the foreground, and log to standard error
    #[arg(long, short)]
    foreground: bool,
    /// Log to this file, instead of the system log
    #[arg(long, value_name = "FILE")]
    log_file: Option<PathBuf>,
    /// The generic options of mount(8), such as ro, noatime, sync and remount; allow_other, allow_root, discard, nodiscard, errors=, dir-offsets=32; and the flags above, as in timing=off
    #[arg(short, value_name = "OPTION,...")]
    options: Vec<String>,
    #[arg(skip)]
    helper: HelperFlags,
}

impl Arguments {
    fn options(&self) -> Result<MountOptions> {
        let mut options = MountOptions::new()
            .timing(self.timing)
            .scheduler(self.scheduler)
            .rebuild(self.rebuild);
        options = options
            .read_ahead(!self.no_read_ahead)
            .merge(!self.no_merge)
            .keep_awake(!self.no_keep_awake)
            .priority(!self.no_priority)
            .write_cache(self.write_cache.unwrap_or_default())
            .torn(self.torn)
            .fuseblk(!self.no_fuseblk)
            .host_sync(!self.no_host_sync);
        options = self
            .time_scale
            .into_iter()
            .fold(options, MountOptions::time_scale);
        options = self
            .scrub_interval
            .into_iter()
            .fold(options, MountOptions::scrub_interval);
        options = self.record.iter().fold(options, MountOptions::record);
        options = self.options.iter().try_fold(options, |options, list| {
            options.options_or_skip(list, self.helper.sloppy)
        })?;
        Ok(if self.read_only {
            options.read_only(true)
        } else {
            options
        })
    }

    pub fn run(self) -> Result<u8> {
        let (options, is_daemon) = (self.options()?, std::env::var_os(IS_DAEMON).is_some());
        if self.helper.fake {
            return Ok(0);
        }
        // The daemon enters it after it has started, because this program may not exist in there.
        if is_daemon || options.is_remount() {
            self.helper.enter_namespace()?;
        }
        if options.is_remount() {
            return remount(&options, &self.image, &self.directory).map(|()| 0);
        }
        match &self.log_file {
            Some(path) => logging::to_file(path)?,
            None if is_daemon => logging::to_system_log(),
            None => logging::to_standard_error(),
        }
        if self.foreground || is_daemon {
            logging::log_panics();
            let Err(loss) = serve(&options, &self.image, &self.directory, is_daemon)? else {
                return Ok(0);
            };
            if is_daemon || self.log_file.is_some() {
                log::error!("{loss}");
            }
            complain(&loss);
            return Ok(DATA_LOST);
        }
        let mut daemon = daemon_command()?;
        let mut arguments = std::env::args_os();
        daemon
            .arg0(arguments.next().unwrap_or_default())
            .args(arguments);
        start_in_background(daemon)?;
        if self.helper.verbose {
            let (image, directory) = (show_path(&self.image), show_path(&self.directory));
            Output { json: false }.show(&(), |()| format!("{image} mounted on {directory}"))?;
        }
        Ok(0)
    }
}

/// This program again, marked as the process that serves a mount in the background.
pub(super) fn daemon_command() -> Result<Command> {
    let program =
        std::env::current_exe().map_err(|cause| Error::io("cannot find this program", cause))?;
    let mut daemon = Command::new(program);
    daemon.env(IS_DAEMON, "1");
    Ok(daemon)
}

pub(super) fn unmount(directory: &Path) -> Result<u8> {
    match unmount_with_warnings(directory) {
        Ok(warnings) => {
            for warning in warnings {
                complain(&format_args!("warning: {warning}"));
            }
            Ok(0)
        }
        Err(error) if error.kind() == ErrorKind::DataLost => {
            complain(&error);
            Ok(DATA_LOST)
        }
        Err(error) => Err(error),
    }
}

/// Mount an image for mount(8). As root's other mounts, it is open to all users
#[derive(Parser)]
#[command(
    version,
    args_override_self = true,
    after_help = "Example:\n  mount -t memsfs -o timing=off dev.img /mnt"
)]
pub(super) struct Helper {
    /// The image
    image: PathBuf,
    /// The mount point
    #[arg(value_name = "DIR")]
    directory: PathBuf,
    /// As for `memsfs mount`
    #[arg(short, value_name = "OPTION,...")]
    options: Vec<String>,
    #[command(flatten)]
    flags: HelperFlags,
}

/// The flags that mount(8) passes on.
#[derive(Args, Default)]
struct HelperFlags {
    /// Only check the options
    #[arg(short = 'f')]
    fake: bool,
    /// Pass over options that cannot be applied
    #[arg(short = 's')]
    sloppy: bool,
    /// Say what was mounted
    #[arg(short = 'v')]
    verbose: bool,
    /// Mount in this mount namespace, given by a process id or a file
    #[arg(short = 'N', value_name = "NAMESPACE")]
    namespace: Option<PathBuf>,
    /// Accepted and ignored: there is no mtab to write
    #[arg(short = 'n')]
    _no_mtab: bool,
    /// Accepted and ignored
    #[arg(short = 't', value_name = "TYPE")]
    _kind: Option<String>,
}

impl HelperFlags {
    /// This process must have only one thread.
    fn enter_namespace(&self) -> Result<()> {
        let Some(given) = &self.namespace else {
            return Ok(());
        };
        let pid = given.to_str().and_then(|text| text.parse::<u32>().ok());
        let path = pid.map_or(given.clone(), |pid| format!("/proc/{pid}/ns/mnt").into());
        let enter = |namespace: File| {
            // Entering moves to the root directory, and relative paths should go on meaning the same.
            let directory = std::env::current_dir();
            setns(namespace, CloneFlags::CLONE_NEWNS)?;
            let _ = directory.and_then(std::env::set_current_dir);
            Ok(())
        };
        File::open(&path).and_then(enter).map_err(|cause| {
            Error::io(
                format!("cannot enter the mount namespace {}", show_path(&path)),
                cause,
            )
        })
    }
}

impl From<Helper> for Arguments {
    fn from(helper: Helper) -> Self {
        // mount(8) names only what differs from these, also for a remount.
        let defaults = nix::unistd::getuid()
            .is_root()
            .then(|| "allow_other,suid,dev,exec,symfollow,nolazytime,async,nodirsync".to_owned());
        Self {
            image: helper.image,
            directory: helper.directory,
            options: defaults.into_iter().chain(helper.options).collect(),
            helper: helper.flags,
            ..Self::default()
        }
    }
}
