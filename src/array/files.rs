//! The names of an array's files on the host.

use std::path::{Path, PathBuf};

use crate::media::Nvram;

pub(super) const MEMS_FILE: &str = "mems.img";
pub(super) const DISK_FILE: &str = "disk.img";

pub(crate) fn is_array(path: &Path) -> bool {
    path.join(Nvram::FILE).exists()
}

/// Whether a directory has an array's files, even if it lacks the one that makes it one.
pub(crate) fn has_members(path: &Path) -> bool {
    files_in(path).is_ok_and(|files| files.iter().any(|file| is_array_file(file)))
}

/// The file whose lock says that an image or an array is in use.
pub(crate) fn lock_file(path: &Path) -> PathBuf {
    if path.is_dir() {
        path.join(Nvram::FILE)
    } else {
        path.to_owned()
    }
}

pub(super) fn member_file(index: usize) -> String {
    format!("member-{index:02}.img")
}

/// Whether a file has one of the names that memsfs gives to those of an array.
pub(super) fn is_array_file(file: &Path) -> bool {
    let name = file.file_name().unwrap_or_default().to_string_lossy();
    let is_member = name
        .strip_prefix("member-")
        .and_then(|rest| rest.strip_suffix(".img"))
        .is_some_and(|index| index.trim_end_matches('+').parse::<u8>().is_ok());
    is_member || [Nvram::FILE, MEMS_FILE, DISK_FILE].contains(&&*name)
}

pub(super) fn files_in(directory: &Path) -> std::io::Result<Vec<PathBuf>> {
    let mut files = directory
        .read_dir()?
        .map(|entry| entry.map(|entry| entry.path()))
        .collect::<std::io::Result<Vec<_>>>()?;
    files.sort();
    Ok(files)
}

pub(super) fn images_in(directory: &Path) -> Vec<PathBuf> {
    let files = files_in(directory).unwrap_or_default().into_iter();
    files
        .filter(|file| {
            file.extension().is_some_and(|extension| extension == "img") && file.is_file()
        })
        .collect()
}
