//! The filesystem that a program is tested on: memsfs itself, or one of the kernel's on a raw image.

use std::{
    ffi::OsStr,
    io,
    os::unix::process::CommandExt,
    path::{Path, PathBuf},
    process::{Command, Stdio},
};

use super::program::{Complaint, tail};
use crate::{
    error::{Error, ErrorKind, Result},
    mount::{LoopDevice, Mount, MountOptions, Timing},
    text::{named, printable, show_path},
    timing::Plan,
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
}

named!(TestedFilesystem, "filesystem", { Memsfs => "memsfs", Ext4 => "ext4", Xfs => "xfs" });

/// Fixed, so that ext4 hashes names alike in every test.
const UUID: &str = "6d656d73-6673-4000-8000-000000000001";

const LEAST_XFS_BYTES: u64 = 300 << 20;

/// How the images of one test are made and mounted.
pub(super) struct Mounter<'a> {
    pub filesystem: TestedFilesystem,
    pub options: &'a str,
    pub write_cache_bytes: u64,
}

/// Dropping it unmounts.
pub(super) struct MountedFilesystem {
    filesystem: TestedFilesystem,
    image: PathBuf,
    pub directory: PathBuf,
    /// Whether one of the kernel's filesystems is at `directory`.
    is_on_loop_device: bool,
    loop_device: Option<LoopDevice>,
    mount: Mount,
}

impl Mounter<'_> {
    pub fn format(&self, format: Format, image: &Path) -> Result<()> {
        let is_own = self.filesystem == TestedFilesystem::Memsfs;
        if !is_own && !nix::unistd::geteuid().is_root() {
            return Err(Error::failed(format!(
                "--on {} needs a loop device; run this as root, or use --on memsfs",
                self.filesystem
            ))
            .in_library("use --on memsfs", "test on memsfs")
            .in_library("--on", "a test on"));
        }
        format.raw(!is_own).repeatable().create(image)?;
        // Tables that ext4 fills in later would add writes that are not the program's.
        let settings = format!("lazy_itable_init=0,lazy_journal_init=0,hash_seed={UUID}");
        let command: &[&str] = match self.filesystem {
            TestedFilesystem::Memsfs => return Ok(()),
            TestedFilesystem::Ext4 => &[
                "mkfs.ext4",
                "-q",
                "-e",
                "continue",
                "-U",
                UUID,
                "-E",
                &settings,
            ],
            TestedFilesystem::Xfs => &["mkfs.xfs", "-q"],
        };
        let mounted = self.attach(image)?;
        let bytes = raw_bytes(mounted.volume())?;
        if self.filesystem == TestedFilesystem::Xfs && bytes < LEAST_XFS_BYTES {
            return Err(Error::invalid(format!(
                "XFS needs 300 MiB, and this device has {}; choose a larger one",
                show_size(bytes)
            )));
        }
        run_tool_or_fail(command, &[mounted.device()])?;
        mounted.mount.volume().close()
    }

    /// Mounts the image beside itself, with a loop device on it if it is raw.
    fn attach(&self, image: &Path) -> Result<MountedFilesystem> {
        let [directory, raw] = ["mnt", "raw"].map(|name| image.with_file_name(name));
        for path in [&directory, &raw] {
            std::fs::create_dir_all(path)
                .map_err(|cause| Error::cannot_create(show_path(path), cause))?;
        }
        let options = MountOptions::new()
            .timing(Timing::Off)
            .host_sync(false)
            .keep_awake(false)
            .write_cache(self.write_cache_bytes);
        // The image is soon deleted, so giving its space back would only take time.
        let options = options.options("nodiscard")?;
        let (mount, loop_device) = if self.filesystem == TestedFilesystem::Memsfs {
            let mount = options.options(self.options)?.mount(image, &directory)?;
            mount.volume().with_files(&mut Plan::default(), |fs| {
                fs.write_overwrites_through();
                Ok(())
            })?;
            (mount, None)
        } else {
            // As `fuseblk` it would hear of every `sync` on the host, and flush behind the filesystem's back.
            let mount = options.fuseblk(false).mount(image, &raw)?;
            let loop_device = LoopDevice::on_file(&raw.join("device"))
                .map_err(|cause| Error::io("cannot set up a loop device", cause))?;
            (mount, Some(loop_device))
        };
        Ok(MountedFilesystem {
            filesystem: self.filesystem,
            image: image.to_owned(),
            directory,
            is_on_loop_device: false,
            loop_device,
            mount,
        })
    }

    /// The outer error is the host's. The inner one says that the filesystem cannot be mounted.
    pub fn mount(&self, image: &Path) -> Result<Result<MountedFilesystem>> {
        let mut mounted = match self.attach(image) {
            Err(error) if matches!(error.kind(), ErrorKind::BadImage | ErrorKind::DataLost) => {
                return Ok(Err(error));
            }
            attached => attached?,
        };
        // Every run has a copy of the same filesystem, and XFS refuses a second with one UUID.
        let options = match self.filesystem {
            TestedFilesystem::Memsfs => return Ok(Ok(mounted)),
            TestedFilesystem::Ext4 => format!("rw,{}", self.options),
            TestedFilesystem::Xfs => format!("nouuid,{}", self.options),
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

    fn device(&self) -> &Path {
        self.loop_device
            .as_ref()
            .map_or(Path::new(""), |device| &device.path)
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
            _ if nix::unistd::geteuid().is_root() => {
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
        unmounted
            .inspect_err(|_| _ = run_tool_or_fail(&["umount", "-n", "--lazy"], &[&self.directory]))
    }

    /// Fails unless everything has reached the image.
    pub fn unmount(mut self) -> Result<()> {
        self.leave_loop_device()?;
        self.loop_device = None;
        self.mount.end()
    }

    /// Unmounts, and says what is wrong with the filesystem's structure.
    pub fn unmount_and_check(mut self) -> Result<Option<Complaint>> {
        let command: &[&str] = match self.filesystem {
            TestedFilesystem::Memsfs => {
                let image = self.image.clone();
                let problems = match self.unmount().and_then(|()| check(image)) {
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
                return Ok((!problems.is_empty()).then(|| Complaint {
                    how: "fsck found problems".to_owned(),
                    output,
                }));
            }
            TestedFilesystem::Ext4 => &["e2fsck", "-f", "-n"],
            TestedFilesystem::Xfs => &["xfs_repair", "-n"],
        };
        self.leave_loop_device()?;
        run_tool(command, &[self.device()])
    }
}

impl Drop for MountedFilesystem {
    fn drop(&mut self) {
        let _ = self.leave_loop_device();
    }
}

fn one_line(output: &str) -> String {
    printable(
        Vec::from_iter(output.split_whitespace())
            .join(" ")
            .as_bytes(),
    )
}

fn run_tool_or_fail(command: &[&str], paths: &[&Path]) -> Result<()> {
    run_tool(command, paths)?.map_or(Ok(()), |complaint| {
        Err(Error::failed(format!(
            "{}: {}",
            complaint.how,
            one_line(&complaint.output)
        )))
    })
}

/// The kernel's work for a tool waits for this process, so that must not make the calls itself: a kill
/// would then leave it hanging. The tool is out of the reach of Ctrl-C, so that it finishes.
fn run_tool(command: &[&str], paths: &[&Path]) -> Result<Option<Complaint>> {
    let name = command[0];
    let arguments = command[1..]
        .iter()
        .map(OsStr::new)
        .chain(paths.iter().map(|path| path.as_os_str()));
    let ended = Command::new(name)
        .args(arguments)
        .stdin(Stdio::null())
        .process_group(0)
        .output();
    let ended = ended.map_err(|cause| match cause.kind() {
        io::ErrorKind::NotFound => Error::failed(format!(
            "{name} is not on the PATH; install e2fsprogs for ext4, or xfsprogs for XFS"
        )),
        _ => Error::io(format!("cannot run {name}"), cause),
    })?;
    Ok((!ended.status.success()).then(|| Complaint {
        how: format!("{name} failed with {}", ended.status),
        output: tail(&[ended.stdout, ended.stderr].concat()),
    }))
}
