//! A test's scratch directory. It goes with its mounts when the test ends, however that does.
//!
//! The test holds a lock on a file in it. If the test is killed, whoever gets that lock clears the directory: a
//! process that waits for it, or else the next test.

use std::{
    fs::{File, Permissions},
    io,
    os::unix::{
        fs::{MetadataExt, PermissionsExt},
        process::CommandExt,
    },
    path::{Path, PathBuf},
    process::{Child, ExitCode, Stdio},
};

use nix::{
    mount::{MsFlags, mount},
    sys::stat::{Mode, SFlag, mknod},
    unistd::geteuid,
};
use parking_lot::Mutex;

use super::processes::this_program_as;
use crate::{
    error::{Error, Result},
    media::scratch_directory,
    mount::{LoopDevice, abandon, mount_points_below},
    text::show_path,
};

/// Its argument is the directory.
pub(crate) const CLEANER_NAME: &str = "memsfs-cleaner";

const PREFIX: &str = "memsfs-runs";
const LOCK: &str = "lock";

pub(crate) struct Scratch {
    /// It has no symbolic link, so it is what `pwd` and the mount table show.
    pub path: PathBuf,
    /// Where the commands see their mount.
    pub common_path: PathBuf,
    _lock: File,
    cleaner: Option<Child>,
    has_node_directory: Mutex<bool>,
}

/// A program that gives up root must still reach its mount and the output, whatever the umask.
pub(crate) fn let_others_pass(directory: &Path) -> io::Result<()> {
    let mode = directory.metadata()?.mode() | if geteuid().is_root() { 0o111 } else { 0 };
    std::fs::set_permissions(directory, Permissions::from_mode(mode))
}

impl Scratch {
    /// Makes one in `parent`, or else among the temporary files, and clears those of dead tests there.
    pub fn new(parent: Option<&Path>) -> Result<Self> {
        let directory = scratch_directory(parent, PREFIX)?;
        let scratch = Self::adopt(directory.path())
            .map_err(|cause| Error::cannot_create(show_path(directory.path()), cause))?;
        let _ = directory.keep();
        let neighbors = scratch
            .path
            .parent()
            .and_then(|parent| parent.read_dir().ok());
        for entry in neighbors.into_iter().flatten().flatten() {
            if entry.path() != scratch.path
                && let Some(lock) = open_lock(&entry.path())
                && lock.try_lock().is_ok()
            {
                clear(&entry.path());
            }
        }
        Ok(scratch)
    }

    /// Makes that of an earlier test again, for the sake of the paths that its programs have stored.
    pub fn again(path: &Path) -> Option<Self> {
        (is_scratch_name(path) && std::fs::create_dir(path).is_ok())
            .then(|| Self::adopt(path).ok())?
    }

    fn adopt(path: &Path) -> io::Result<Self> {
        let path = path.canonicalize()?;
        let_others_pass(&path)?;
        // It gets its name when it is locked, or it would look like that of a dead test.
        let lock = tempfile::NamedTempFile::new_in(&path)?;
        // Where files cannot be locked, no other test gets the lock either.
        let _ = lock.as_file().lock();
        let common_path = path.join("mnt");
        std::fs::create_dir(&common_path)?;
        Ok(Self {
            _lock: lock.persist(path.join(LOCK))?,
            path,
            common_path,
            cleaner: None,
            has_node_directory: Mutex::new(false),
        })
    }

    /// Only the program `memsfs` can do that.
    pub fn start_cleaner(&mut self) {
        let mut cleaner = this_program_as(CLEANER_NAME);
        cleaner.arg(&self.path).process_group(0);
        cleaner
            .stdin(Stdio::null())
            .stdout(Stdio::null())
            .stderr(Stdio::null());
        self.cleaner = cleaner.spawn().ok();
    }

    /// A container's /dev has no node for a device that the kernel made after the container started. Such a
    /// device gets one here, on a filesystem that allows it.
    pub fn node_of(&self, device: &LoopDevice) -> io::Result<PathBuf> {
        if device.path.exists() {
            return Ok(device.path.clone());
        }
        let directory = self.path.join("dev");
        let mut has_node_directory = self.has_node_directory.lock();
        if !*has_node_directory {
            std::fs::create_dir_all(&directory)?;
            mount(
                Some("tmpfs"),
                &directory,
                Some("tmpfs"),
                MsFlags::empty(),
                Some("mode=700"),
            )?;
            *has_node_directory = true;
        }
        let node = directory.join(device.path.file_name().unwrap_or_default());
        if !node.exists() {
            let number = device.file.metadata()?.rdev();
            mknod(&node, SFlag::S_IFBLK, Mode::S_IRUSR | Mode::S_IWUSR, number)?;
        }
        Ok(node)
    }
}

impl Drop for Scratch {
    fn drop(&mut self) {
        clear(&self.path);
        if let Some(cleaner) = &mut self.cleaner {
            let _ = cleaner.kill();
            let _ = cleaner.wait();
        }
    }
}

fn is_scratch_name(path: &Path) -> bool {
    let name = path
        .file_name()
        .and_then(|name| name.to_str()?.strip_prefix(PREFIX));
    name.is_some_and(|rest| rest.starts_with('-'))
}

/// None unless it is a scratch directory of this user.
fn open_lock(directory: &Path) -> Option<File> {
    let metadata = is_scratch_name(directory).then(|| directory.symlink_metadata().ok())??;
    let is_own = metadata.is_dir() && metadata.uid() == geteuid().as_raw();
    is_own.then(|| {
        File::options()
            .read(true)
            .write(true)
            .open(directory.join(LOCK))
            .ok()
    })?
}

/// It deletes nothing while a mount is left, which could be of anything.
fn clear(directory: &Path) {
    let mounts = mount_points_below(directory).unwrap_or_default();
    mounts.iter().rev().for_each(|point| abandon(point));
    if mount_points_below(directory).is_ok_and(|left| left.is_empty()) {
        let _ = std::fs::remove_dir_all(directory);
    }
}

/// The process that waits for the end of a test.
pub(crate) fn run_cleaner() -> ExitCode {
    let directory = PathBuf::from(std::env::args_os().nth(1).unwrap_or_default());
    match open_lock(&directory).filter(|lock| lock.lock().is_ok()) {
        Some(_lock) => clear(&directory),
        None => return ExitCode::FAILURE,
    }
    ExitCode::SUCCESS
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_test_clears_only_the_directories_of_dead_tests() {
        let parent = tempfile::tempdir().unwrap();
        let living = Scratch::new(Some(parent.path())).unwrap();
        let [dead, unknown, other] =
            ["memsfs-runs-dead", "memsfs-runs-old", "other"].map(|name| parent.path().join(name));
        for directory in [&dead, &unknown, &other] {
            std::fs::create_dir(directory).unwrap();
        }
        for directory in [&dead, &other] {
            File::create(directory.join(LOCK)).unwrap();
        }
        std::os::unix::fs::symlink(&other, parent.path().join("memsfs-runs-link")).unwrap();
        let next = Scratch::new(Some(parent.path())).unwrap().path.clone();
        let left =
            [&living.path, &unknown, &other.join(LOCK), &dead, &next].map(|path| path.exists());
        assert_eq!(left, [true, true, true, false, false]);
    }
}
