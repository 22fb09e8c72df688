//! Opening an image file under its lock: one process changes it, or several read it.

use std::{
    fs::{File, TryLockError},
    os::unix::fs::OpenOptionsExt,
    path::Path,
    time::{Duration, Instant},
};

use nix::fcntl::{FcntlArg, fcntl};

use crate::{
    error::{Error, ErrorKind, Result},
    text::show_path,
};

/// Long enough for a killed daemon to be gone, and for an unmounted one to notice.
const LOCK_TIMEOUT: Duration = Duration::from_secs(2);

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Mode {
    /// No byte of the file changes.
    ReadOnly,
    /// `host_sync` says whether a flush reaches the host's disk.
    ReadWrite { host_sync: bool },
}

pub(crate) fn open_locked(path: &Path, mode: Mode) -> Result<File> {
    let name = show_path(path);
    let mut options = File::options();
    // Opening a FIFO must not block.
    options
        .read(true)
        .write(mode != Mode::ReadOnly)
        .custom_flags(libc::O_NONBLOCK);
    let file = options.open(path).map_err(|cause| {
        let advice = match cause.kind() {
            std::io::ErrorKind::NotFound => "check the path, or make an image with mkfs-memsfs",
            std::io::ErrorKind::IsADirectory => "name the image file",
            _ => "check who may read and write it",
        };
        Error::io(format!("cannot open the image {name}"), cause).advise(advice)
    })?;
    if !file.metadata().is_ok_and(|metadata| metadata.is_file()) {
        return Err(Error::bad_image(format!(
            "{name} is not a regular file; name the image file"
        )));
    }
    lock(&file, mode).map_err(|error| error.about(name))?;
    Ok(file)
}

/// Takes the lock of a file that is about to be replaced.
pub(crate) fn refuse_if_held(path: &Path) -> Result<File> {
    let file = open_locked(path, Mode::ReadOnly)?;
    let mode = Mode::ReadWrite { host_sync: false };
    lock(&file, mode).map_err(|error| error.about(show_path(path)))?;
    Ok(file)
}

/// Whether a process has the image open.
pub(crate) fn is_held(path: &Path) -> bool {
    path.is_file() && File::open(path).is_ok_and(|file| file.try_lock().is_err())
}

/// Waits for a daemon that has been unmounted to let go of the image. False if it does not.
pub(crate) fn await_release(path: &Path) -> bool {
    !open_locked(path, Mode::ReadOnly).is_err_and(|error| error.kind() == ErrorKind::InUse)
}

fn lock(file: &File, mode: Mode) -> Result<()> {
    let mut deadline = Instant::now() + LOCK_TIMEOUT;
    loop {
        match if mode == Mode::ReadOnly {
            file.try_lock_shared()
        } else {
            file.try_lock()
        } {
            Ok(()) => return Ok(()),
            Err(TryLockError::Error(cause)) => {
                return Err(Error::io("cannot lock the image", cause));
            }
            Err(TryLockError::WouldBlock) if is_closing(file) => {
                deadline = Instant::now() + LOCK_TIMEOUT
            }
            Err(TryLockError::WouldBlock) if Instant::now() < deadline => {}
            Err(TryLockError::WouldBlock) => {
                let message =
                    "the image is in use by another process; unmount it or wait for that process";
                return Err(Error::new(ErrorKind::InUse, message));
            }
        }
        std::thread::sleep(Duration::from_millis(5));
    }
}

/// Tells whoever wants the image next that it is worth waiting, however long the last flush takes.
pub(super) fn announce_closing(file: &File) {
    let _ = fcntl(file, FcntlArg::F_OFD_SETLK(&first_byte(libc::F_RDLCK)));
}

fn is_closing(file: &File) -> bool {
    let mut probe = first_byte(libc::F_WRLCK);
    let answered = fcntl(file, FcntlArg::F_OFD_GETLK(&mut probe)).is_ok();
    answered && i32::from(probe.l_type) == libc::F_RDLCK && probe.l_len == 1
}

fn first_byte(kind: i32) -> libc::flock {
    libc::flock {
        l_type: kind as i16,
        l_whence: libc::SEEK_SET as i16,
        l_start: 0,
        l_len: 1,
        l_pid: 0,
    }
}
