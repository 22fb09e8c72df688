//! `memsfs mount` and `unmount`, and `mount.memsfs` as mount(8) calls it.

use std::{
    os::unix::process::CommandExt,
    path::{Path, PathBuf},
    process::Command,
    time::Duration,
};

use clap::{Args, Parser};

use super::{DATA_LOST, logging, output::complain};
use crate::{
    error::{Error, ErrorKind, Result},
    mount::{MountOptions, RebuildMode, Timing, serve, start_in_background, unmount_with_warnings},
    timing::Scheduler,
    units::parse_time,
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
    /// The order in which queued requests are served: fcfs, clook, sstf or sptf
    #[arg(long, value_name = "NAME", default_value_t)]
    scheduler: Scheduler,
    /// Turn off the device's read-ahead
    #[arg(long)]
    no_read_ahead: bool,
    /// Do not merge adjacent queued requests
    #[arg(long)]
    no_merge: bool,
    /// Do not keep idle processors awake between requests. That saves power, and makes the timing less steady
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
    /// Do not flush the image to the host's disk at fsync. Data then survives a kill of the daemon, but not a power cut
    #[arg(long)]
    no_host_sync: bool,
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
    /// allow_other, allow_root, ro, suid, dev, noexec, noatime, sync, dirsync, and the device's flags above, as in timing=off
    #[arg(short, value_name = "OPTION,...")]
    options: Vec<String>,
    #[arg(skip)]
    is_pretended: bool,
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
        options = self
            .options
            .iter()
            .try_fold(options, |options, list| options.options(list))?;
        Ok(if self.read_only {
            options.read_only(true)
        } else {
            options
        })
    }

    pub fn run(self) -> Result<u8> {
        let (options, is_daemon) = (self.options()?, std::env::var_os(IS_DAEMON).is_some());
        match &self.log_file {
            _ if self.is_pretended => return Ok(0),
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
        let mut daemon = Command::new(
            std::env::current_exe()
                .map_err(|cause| Error::io("cannot find this program", cause))?,
        );
        let mut arguments = std::env::args_os();
        daemon
            .arg0(arguments.next().unwrap_or_default())
            .args(arguments)
            .env(IS_DAEMON, "1");
        start_in_background(daemon).map(|()| 0)
    }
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
    /// Only check the options
    #[arg(short = 'f')]
    fake: bool,
    /// Accepted and ignored, as are -n and -v
    #[arg(short = 's', short_aliases = ['n', 'v'], action = clap::ArgAction::Count)]
    _ignored: u8,
    /// Accepted and ignored
    #[arg(short = 't', value_name = "TYPE")]
    _kind: Option<String>,
}

impl From<Helper> for Arguments {
    fn from(helper: Helper) -> Self {
        let defaults = nix::unistd::getuid()
            .is_root()
            .then(|| "allow_other,suid,dev".to_owned());
        Self {
            image: helper.image,
            directory: helper.directory,
            options: defaults.into_iter().chain(helper.options).collect(),
            is_pretended: helper.fake,
            ..Self::default()
        }
    }
}
