//! The filesystem that a program is tested on: memsfs itself, or one of the kernel's on a raw image.

use std::{
    fs::File,
    os::unix::fs::OpenOptionsExt,
    path::{Path, PathBuf},
    time::{Duration, Instant},
};

use nix::unistd::geteuid;

use super::{
    output::tail,
    program::Complaint,
    scratch::Scratch,
    tools::{one_line, run_tool, run_tool_or_fail},
};
use crate::{
    error::{Error, ErrorKind, Result},
    mount::{LoopDevice, Mount, MountOptions, Outdated, Timing, own_and_other_options},
    text::{named, show_path},
    units::show_size,
    volume::{Format, MountType, Volume, check, raw_bytes},
};

/// The filesystem under a program in a failure test.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum TestedFilesystem {
    /// It commits all files at any `fsync`, and so forgives mistakes that the others do not.
    #[default]
    Memsfs,
    /// On a raw image, through a loop device. That takes root.
    Ext4,
    /// XFS on a raw image of at least 300 MiB, through a loop device. That takes root.
    Xfs,
    /// Btrfs on a raw image, through a loop device. That takes root.
    Btrfs,
}

named!(TestedFilesystem, "filesystem", { Memsfs => "memsfs", Ext4 => "ext4", Xfs => "xfs", Btrfs => "btrfs" });

impl TestedFilesystem {
    pub(crate) fn check_privilege(self) -> Result<()> {
        if self == Self::Memsfs || geteuid().is_root() {
            return Ok(());
        }
        Err(Error::failed(format!(
            "--on {self} needs a loop device; run this as root, or use --on memsfs"
        ))
        .in_library("use --on memsfs", "test on memsfs")
        .in_library("--on", "a test on"))
    }

    /// Why copies of one image cannot be mounted side by side.
    pub(crate) fn obstacle_to_copies(self) -> Option<&'static str> {
        let tells_copies_apart = || {
            // Opening this loads the module.
            let _ = File::open("/dev/btrfs-control");
            Path::new("/sys/fs/btrfs/features/temp_fsid").exists()
        };
        (self == Self::Btrfs && !tells_copies_apart())
            .then_some("Btrfs mounts two copies of a filesystem only from Linux 6.7 on")
    }

    /// The program that makes it, with its arguments. The user's come last, and so win.
    fn mkfs_command(self, options: &[String]) -> Vec<String> {
        // Tables that ext4 fills in later would add writes that are not the program's.
        let settings = format!("lazy_itable_init=0,lazy_journal_init=0,hash_seed={UUID}");
        let own: &[&str] = match self {
            Self::Memsfs => &[],
            Self::Ext4 => &[
                "mkfs.ext4",
                "-q",
                "-e",
                "continue",
                "-U",
                UUID,
                "-E",
                &settings,
            ],
            Self::Xfs => &["mkfs.xfs", "-q"],
            Self::Btrfs => &["mkfs.btrfs", "-q"],
        };
        let mut command = Vec::from_iter(own.iter().map(|&word| word.to_owned()));
        for option in options {
            // A second -E takes the place of the first.
            let is_extended = self == Self::Ext4 && command.last().is_some_and(|last| last == "-E");
            command.push(if is_extended {
                format!("{settings},{option}")
            } else {
                option.clone()
            });
        }
        command
    }
}

/// Fixed, so that ext4 hashes names alike in every test.
const UUID: &str = "6d656d73-6673-4000-8000-000000000001";

const LEAST_XFS_BYTES: u64 = 300 << 20;

const RELEASE_TIMEOUT: Duration = Duration::from_secs(60);

/// For work whose time does not count.
pub(crate) fn untimed() -> MountOptions {
    MountOptions::new().timing(Timing::Off).keep_awake(false)
}

/// How the images of one test are made and mounted.
pub(crate) struct Mounter<'a> {
    pub filesystem: TestedFilesystem,
    /// Under one of the kernel's filesystems, memsfs's own options go to the raw mount.
    pub options: &'a str,
    /// Of the image itself, whichever filesystem is on it.
    pub device: MountOptions,
    pub scratch: &'a Scratch,
}

/// Dropping it unmounts.
pub(crate) struct MountedFilesystem {
    filesystem: TestedFilesystem,
    image: PathBuf,
    pub directory: PathBuf,
    /// Whether one of the kernel's filesystems is at `directory`.
    is_on_loop_device: bool,
    /// With the path of a node for it.
    loop_device: Option<(LoopDevice, PathBuf)>,
    mount: Mount,
}

impl Mounter<'_> {
    pub fn format(&self, format: Format, mkfs_options: &[String], image: &Path) -> Result<()> {
        let is_own = self.filesystem == TestedFilesystem::Memsfs;
        self.filesystem.check_privilege()?;
        format.raw(!is_own).repeatable().create(image)?;
        if is_own {
            return Ok(());
        }
        let mounted = self.attach(image, &self.scratch.common_path)?;
        let bytes = raw_bytes(mounted.volume())?;
        if self.filesystem == TestedFilesystem::Xfs && bytes < LEAST_XFS_BYTES {
            return Err(Error::invalid(format!(
                "XFS needs 300 MiB, and this device has {}; choose a larger one",
                show_size(bytes)
            )));
        }
        let command = self.filesystem.mkfs_command(mkfs_options);
        run_tool_or_fail(
            &Vec::from_iter(command.iter().map(String::as_str)),
            &[mounted.device()],
        )?;
        mounted.mount.volume().close()
    }

    /// Mounts the image at `directory`, or if it is raw, beside itself with a loop device on it.
    fn attach(&self, image: &Path, directory: &Path) -> Result<MountedFilesystem> {
        let raw = image.with_file_name("raw");
        for path in [directory, &raw] {
            std::fs::create_dir_all(path)
                .map_err(|cause| Error::cannot_create(show_path(path), cause))?;
        }
        let options = self.device.clone().host_sync(false);
        // The image is soon deleted, so giving its space back would only take time.
        let options = options.options("nodiscard")?;
        let (mount, loop_device) = if self.filesystem == TestedFilesystem::Memsfs {
            let mut options = options.options(self.options)?;
            if geteuid().is_root() {
                options = options.with_defaults_of_root();
            }
            (options.mount(image, directory)?, None)
        } else {
            let options = options.options(&own_and_other_options(self.options).0)?;
            // As `fuseblk` it would hear of every `sync` on the host, and flush behind the filesystem's back.
            let mount = options.fuseblk(false).mount(image, &raw)?;
            let loop_device = LoopDevice::on_file(&raw.join("device"))
                .and_then(|device| self.scratch.node_of(&device).map(|node| (device, node)))
                .map_err(|cause| Error::io("cannot set up a loop device", cause))?;
            (mount, Some(loop_device))
        };
        Ok(MountedFilesystem {
            filesystem: self.filesystem,
            image: image.to_owned(),
            directory: directory.to_owned(),
            is_on_loop_device: false,
            loop_device,
            mount,
        })
    }

    /// The outer error is the host's. The inner one says that the filesystem cannot be mounted.
    pub fn mount(&self, image: &Path, directory: &Path) -> Result<Result<MountedFilesystem>> {
        let mut mounted = match self.attach(image, directory) {
            Err(error) if matches!(error.kind(), ErrorKind::BadImage | ErrorKind::DataLost) => {
                return Ok(Err(error));
            }
            attached => attached?,
        };
        let (_, options) = own_and_other_options(self.options);
        // Every run has a copy of the same filesystem, and XFS refuses a second with one UUID.
        let options = match self.filesystem {
            TestedFilesystem::Memsfs => return Ok(Ok(mounted)),
            TestedFilesystem::Ext4 | TestedFilesystem::Btrfs => format!("rw,{options}"),
            TestedFilesystem::Xfs => format!("nouuid,{options}"),
        };
        let command = [
            "mount",
            "-n",
            "-t",
            &self.filesystem.to_string(),
            "-o",
            options.trim_end_matches(','),
        ];
        Ok(
            match run_tool(&command, &[mounted.device(), &mounted.directory])? {
                Some(complaint) => Err(Error::failed(one_line(&complaint.output))),
                None => {
                    mounted.is_on_loop_device = true;
                    Ok(mounted)
                }
            },
        )
    }
}

impl MountedFilesystem {
    pub fn volume(&self) -> &Volume {
        self.mount.volume()
    }

    pub fn forget(&self, outdated: &Outdated) {
        self.mount.forget(outdated);
    }

    pub fn hand_over_stores(&self) {
        self.mount.hand_over_stores();
    }

    /// Makes all files durable. `fsync` reaches memsfs on every kernel, and the others need `syncfs`.
    pub fn sync(&self) -> Result<()> {
        let takes_syncfs = self.is_on_loop_device || self.volume().sync_commits();
        let command: &[&str] = if takes_syncfs {
            &["sync", "-f"]
        } else {
            &["sync"]
        };
        run_tool_or_fail(command, &[&self.directory])
    }

    fn device(&self) -> &Path {
        self.loop_device
            .as_ref()
            .map_or(Path::new(""), |device| &device.1)
    }

    /// Why `sync` makes no data durable, and what would. None if it does.
    pub fn sync_warning(&self) -> Option<&'static str> {
        if self.is_on_loop_device || self.volume().sync_commits() {
            return None;
        }
        Some(match self.volume().mount_type() {
            Some(MountType::Fuseblk) => {
                "`sync` does not reach this mount, because only Linux 6.18 and later pass it on; if the program relies on it, test with --on ext4"
            }
            _ if geteuid().is_root() => {
                "`sync` does not reach this mount, which is not `fuseblk`; if the program relies on it, the test needs a loop device, and Linux 6.18 or --on ext4"
            }
            _ => {
                "`sync` does not reach this mount, which is not `fuseblk`; if the program relies on it, run the test as root, on Linux 6.18 or later or with --on ext4"
            }
        })
    }

    fn leave_loop_device(&mut self) -> Result<()> {
        if !std::mem::take(&mut self.is_on_loop_device) {
            return Ok(());
        }
        let unmounted = run_tool_or_fail(&["umount", "-n"], &[&self.directory]);
        unmounted.inspect_err(|_| {
            _ = run_tool_or_fail(&["umount", "-n", "--lazy"], &[&self.directory])
        })?;
        self.await_release()
    }

    /// The mount namespace of another job has a copy of the mount, which keeps the filesystem going. Removing the mount
    /// point ends all copies.
    fn await_release(&self) -> Result<()> {
        let is_held = || {
            let opened = File::options()
                .read(true)
                .custom_flags(libc::O_EXCL)
                .open(self.device());
            opened.is_err_and(|cause| cause.raw_os_error() == Some(libc::EBUSY))
        };
        if is_held() {
            run_tool_or_fail(&["rmdir"], &[&self.directory])?;
        }
        let start = Instant::now();
        while is_held() {
            if start.elapsed() > RELEASE_TIMEOUT {
                return Err(Error::failed(
                    "the filesystem of a run is still mounted elsewhere; let the commands undo their own mounts",
                ));
            }
            std::thread::sleep(Duration::from_millis(1));
        }
        Ok(())
    }

    /// Fails unless everything has reached the image.
    pub fn unmount(mut self) -> Result<()> {
        self.leave_loop_device()?;
        self.loop_device = None;
        self.mount.end()
    }

    /// Unmounts, and says what is wrong with the filesystem's structure. `unmounted` is called in between.
    pub fn unmount_and_check(mut self, unmounted: impl FnOnce()) -> Result<Option<Complaint>> {
        let command: &[&str] = match self.filesystem {
            TestedFilesystem::Memsfs => {
                let image = self.image.clone();
                let ended = self.unmount();
                unmounted();
                let problems = match ended.and_then(|()| check(image)) {
                    Ok(report) => Vec::from_iter(
                        report
                            .problems
                            .into_iter()
                            .map(|problem| problem.description),
                    ),
                    Err(error) if error.is_transient() => return Err(error),
                    Err(error) => vec![error.for_command().to_owned()],
                };
                let output = tail(problems.join("\n").as_bytes());
                return Ok(
                    (!problems.is_empty()).then(|| Complaint::new("fsck found problems", output))
                );
            }
            TestedFilesystem::Ext4 => &["e2fsck", "-f", "-n"],
            TestedFilesystem::Xfs => &["xfs_repair", "-n"],
            TestedFilesystem::Btrfs => &["btrfs", "check", "--readonly"],
        };
        self.leave_loop_device()?;
        unmounted();
        run_tool(command, &[self.device()])
    }
}

impl Drop for MountedFilesystem {
    fn drop(&mut self) {
        let _ = self.leave_loop_device();
    }
}
