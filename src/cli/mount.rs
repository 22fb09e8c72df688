//! `memsfs mount` and `unmount`, and `mount.memsfs` as mount(8) calls it.

use std::{
    fs::File,
    os::unix::process::CommandExt,
    path::{Path, PathBuf},
    process::Command,
};

use clap::{Args, Parser};
use nix::sched::{CloneFlags, setns};

use super::{
    DATA_LOST, logging,
    mount_flags::MountFlags,
    output::{Output, complain},
    progress::Bar,
};
use crate::{
    error::{Error, ErrorKind, Result},
    mount::{MountOptions, remount, serve, start_in_background, unmount_with_warnings},
    text::show_path,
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
    #[command(flatten)]
    flags: MountFlags,
    /// The generic options of mount(8), such as ro, noatime, sync and remount; allow_other, allow_root, discard, nodiscard, norecovery, errors=, dir-offsets=32; and the flags above, as in timing=off
    #[arg(short, value_name = "OPTION,...")]
    options: Vec<String>,
    #[arg(skip)]
    helper: HelperFlags,
    #[arg(skip)]
    is_helper: bool,
}

impl Arguments {
    fn options(&self) -> Result<MountOptions> {
        let mut options = self.flags.options.clone();
        for list in &self.options {
            options = options.options_or_skip(list, self.helper.sloppy)?;
        }
        // mount(8) names only what differs from these, also for a remount.
        if self.is_helper && nix::unistd::getuid().is_root() {
            options = options.with_defaults_of_root();
        }
        Ok(if self.flags.is_read_only {
            options.read_only(true)
        } else {
            options
        })
    }

    pub fn run(self) -> Result<u8> {
        let options = self.options()?;
        let is_daemon = std::env::var_os(IS_DAEMON).is_some();
        if self.helper.fake {
            return Ok(0);
        }
        // The daemon enters it after it has started, because this program may not exist in there.
        if is_daemon || options.is_remount() {
            self.helper.enter_namespace()?;
        }
        if options.is_remount() {
            return remount(&options, &self.image, &self.directory, self.is_helper).map(|()| 0);
        }
        let process = options.process();
        match &process.log_file {
            Some(path) => logging::to_file(path)?,
            None if is_daemon => logging::to_system_log(),
            None => logging::to_standard_error(),
        }
        if process.is_foreground || is_daemon {
            logging::log_panics();
            let Err(loss) = serve(&options, &self.image, &self.directory, is_daemon)? else {
                return Ok(0);
            };
            if is_daemon || process.log_file.is_some() {
                log::error!("{}", loss.for_command());
            }
            complain(&loss.for_command());
            return Ok(DATA_LOST);
        }
        let mut daemon = daemon_command()?;
        let mut arguments = std::env::args_os();
        daemon
            .arg0(arguments.next().unwrap_or_default())
            .args(arguments);
        for warning in start_in_background(daemon)? {
            complain(&format_args!("warning: {warning}"));
        }
        if self.helper.verbose {
            let image = show_path(&self.image);
            let directory = show_path(&self.directory);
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
    let bar = Bar::if_long("unmounting");
    let unmounted = unmount_with_warnings(directory, &|done, all| bar.show(done, all));
    drop(bar);
    match unmounted {
        Ok(warnings) => {
            for warning in warnings {
                complain(&format_args!("warning: {warning}"));
            }
            Ok(0)
        }
        Err(error) if error.kind() == ErrorKind::DataLost => {
            complain(&error.for_command());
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
        Self {
            image: helper.image,
            directory: helper.directory,
            options: helper.options,
            is_helper: true,
            helper: helper.flags,
            ..Self::default()
        }
    }
}
