//! Holding on to a file or a directory whatever becomes of its path.

use std::{
    fs::File,
    io,
    os::{fd::AsRawFd, unix::fs::MetadataExt},
    path::{Path, PathBuf},
};

use nix::{
    fcntl::{OFlag, open},
    sys::stat::Mode,
};

/// A file's device and inode number.
pub(crate) type FileId = (u64, u64);

pub(crate) fn file_id(path: &Path) -> Option<FileId> {
    path.metadata().ok().map(|file| (file.dev(), file.ino()))
}

/// Whether an open file has lost its last name.
pub(crate) fn is_deleted(file: &File) -> bool {
    file.metadata().is_ok_and(|file| file.nlink() == 0)
}

/// A handle that needs no permission on the file, and asks nothing of its filesystem.
pub(crate) fn open_path(path: &Path) -> io::Result<File> {
    // The standard library drops `O_PATH` on musl, which counts it among the access modes.
    Ok(open(path, OFlag::O_PATH | OFlag::O_CLOEXEC, Mode::empty())?.into())
}

/// A path that leads to an open file, also after it was renamed or a mount has covered it.
pub(crate) fn path_of(file: &File) -> PathBuf {
    format!("/proc/thread-self/fd/{}", file.as_raw_fd()).into()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_handle_does_not_open_its_file() {
        let file = tempfile::NamedTempFile::new().unwrap();
        let error = io::read_to_string(open_path(file.path()).unwrap()).unwrap_err();
        assert_eq!(error.raw_os_error(), Some(libc::EBADF));
    }
}
