//! Telling the user which files have lost data.

use super::{
    contents::{Contents, VolumeFs},
    format::Label,
};
use crate::{
    error::{Error, ErrorKind, Result},
    fs::Ino,
    text::{printable, unicode},
    timing::Plan,
};

/// A sentence names no more files than this.
pub(super) const MAX_FILES_NAMED: usize = 10;

pub(super) fn path_for_message(fs: &mut VolumeFs, ino: Ino) -> String {
    let path = fs.planning(&mut Plan::default(), |fs| fs.path_of(ino));
    path.map_or(format!("inode {}", ino.0), |path| printable(&path))
}

fn list(fs: &mut VolumeFs, files: &[Ino]) -> String {
    let named = files.iter().take(MAX_FILES_NAMED);
    let names = Vec::from_iter(named.map(|&ino| path_for_message(fs, ino))).join(", ");
    match files.len().saturating_sub(MAX_FILES_NAMED) {
        0 => names,
        more => format!("{names} and {more} more"),
    }
}

/// The files that cannot be read in full. A path that ends in `/` cannot be listed.
pub(super) fn damaged_paths(contents: &mut Contents) -> Result<Vec<String>> {
    let device = contents.device()?;
    let lost = device.lost_runs();
    let is_raw = Label::of(&device.description().1, "").is_ok_and(|it| matches!(it, Label::Raw));
    let damaged = match contents.files() {
        Ok(fs) => {
            fs.drop_cache();
            fs.planning(&mut Plan::default(), |fs| fs.damaged_paths(&lost))?
        }
        Err(_) if is_raw => Vec::from_iter(lost.first().map(|_| b"/device".to_vec())),
        Err(_) => vec![b"/".to_vec()],
    };
    Ok(damaged.iter().map(|path| unicode(path)).collect())
}

/// Fails if files have lost data on its way to the device, and no `fsync` has said so.
pub(super) fn report_failed_files(fs: &mut VolumeFs) -> Result<()> {
    match fs.failed_files() {
        files if files.is_empty() => Ok(()),
        files => Err(Error::new(
            ErrorKind::DataLost,
            format!("data written to {} could not be stored", list(fs, &files)),
        )),
    }
}

/// Adds to the error of the last commit what is lost with it.
pub(super) fn with_uncommitted(fs: &mut VolumeFs, error: Error) -> Error {
    let lost = "the changes since the last commit are lost";
    let lost = match fs.buffered_files() {
        _ if !fs.has_unsynced_operations() => return error,
        files if files.is_empty() => lost.to_owned(),
        files => format!("{lost}, with data of {}", list(fs, &files)),
    };
    error.about(lost).with_kind(ErrorKind::DataLost)
}
