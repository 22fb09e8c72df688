//! Opening an image file under its lock: one process changes it, or several read it.
//!
//! NFS turns `flock` into a lock on all bytes. So an exclusive lock needs a descriptor that is open for
//! writing, a shared one a descriptor that is open for reading, and a directory can have neither.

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

type Attempt = std::result::Result<(), TryLockError>;

/// What the holder of the lock tells others, each by a read lock on one byte. Any descriptor can test for
/// those, without taking a lock.
#[derive(Clone, Copy)]
enum Notice {
    Closing = 0,
    /// Not the next byte, because the kernel joins locks that touch.
    Reading = 2,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Mode {
    /// No byte of the file changes.
    ReadOnly,
    /// `host_sync` says whether a flush reaches the host's disk.
    ReadWrite { host_sync: bool },
}

pub(crate) fn open_locked(path: &Path, mode: Mode) -> Result<File> {
    let file = open(path, mode)?;
    if mode == Mode::ReadOnly {
        lock(path, &file, File::try_lock_shared)?;
        announce(&file, Notice::Reading);
    } else {
        lock(path, &file, File::try_lock)?;
    }
    Ok(file)
}

fn open(path: &Path, mode: Mode) -> Result<File> {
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
    Ok(file)
}

/// Takes the lock of a file that is about to be replaced.
pub(crate) fn refuse_if_held(path: &Path) -> Result<File> {
    if let Ok(file) = open(path, Mode::ReadWrite { host_sync: false }) {
        return lock(path, &file, File::try_lock).map(|()| file);
    }
    // Replacing a file takes no permission to write it.
    let file = open(path, Mode::ReadOnly)?;
    lock(path, &file, try_lock_as_only_reader).map(|()| file)
}

/// Whether a process has the image open.
pub(crate) fn is_held(path: &Path) -> bool {
    let is_held = |file| {
        matches!(
            try_lock_as_only_reader(&file),
            Err(TryLockError::WouldBlock)
        )
    };
    path.is_file() && File::open(path).is_ok_and(is_held)
}

/// Waits for a daemon that has been unmounted to let go of the image. False if it does not.
pub(crate) fn await_release(path: &Path) -> bool {
    !open_locked(path, Mode::ReadOnly).is_err_and(|error| error.kind() == ErrorKind::InUse)
}

fn try_lock_as_only_reader(file: &File) -> Attempt {
    file.try_lock_shared()?;
    match lock_in_the_way(file, Notice::Reading) {
        Some(_) => Err(TryLockError::WouldBlock),
        None => Ok(()),
    }
}

fn lock(path: &Path, file: &File, try_lock: fn(&File) -> Attempt) -> Result<()> {
    let mut deadline = Instant::now() + LOCK_TIMEOUT;
    let error = loop {
        match try_lock(file) {
            Ok(()) => return Ok(()),
            Err(TryLockError::Error(cause)) => break Error::io("cannot lock the image", cause),
            Err(TryLockError::WouldBlock) if is_closing(file) => {
                deadline = Instant::now() + LOCK_TIMEOUT
            }
            Err(TryLockError::WouldBlock) if Instant::now() < deadline => {}
            Err(TryLockError::WouldBlock) => {
                let message =
                    "the image is in use by another process; unmount it or wait for that process";
                break Error::new(ErrorKind::InUse, message);
            }
        }
        std::thread::sleep(Duration::from_millis(5));
    };
    Err(error.about(show_path(path)))
}

/// Tells whoever wants the image next that it is worth waiting, however long the last flush takes.
pub(super) fn announce_closing(file: &File) {
    announce(file, Notice::Closing);
}

/// On NFS, a reader's lock covers this byte too, but is longer.
fn is_closing(file: &File) -> bool {
    lock_in_the_way(file, Notice::Closing)
        .is_some_and(|lock| i32::from(lock.l_type) == libc::F_RDLCK && lock.l_len == 1)
}

fn announce(file: &File, notice: Notice) {
    let _ = fcntl(
        file,
        FcntlArg::F_OFD_SETLK(&byte_lock(notice, libc::F_RDLCK)),
    );
}

/// A lock that somebody else has on the byte of a notice.
fn lock_in_the_way(file: &File, notice: Notice) -> Option<libc::flock> {
    let mut probe = byte_lock(notice, libc::F_WRLCK);
    fcntl(file, FcntlArg::F_OFD_GETLK(&mut probe)).ok()?;
    (i32::from(probe.l_type) != libc::F_UNLCK).then_some(probe)
}

fn byte_lock(notice: Notice, kind: i32) -> libc::flock {
    libc::flock {
        l_type: kind as i16,
        l_whence: libc::SEEK_SET as i16,
        l_start: notice as libc::off_t,
        l_len: 1,
        l_pid: 0,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_reader_and_a_writer_both_hold_an_image_and_can_say_that_they_are_closing() {
        assert!(!is_held(tempfile::NamedTempFile::new().unwrap().path()));
        for mode in [Mode::ReadOnly, Mode::ReadWrite { host_sync: false }] {
            let image = tempfile::NamedTempFile::new().unwrap();
            let holder = open_locked(image.path(), mode).unwrap();
            assert!(is_held(image.path()));
            assert!(!is_closing(image.as_file()));
            announce_closing(&holder);
            assert!(is_closing(image.as_file()));
        }
    }
}
