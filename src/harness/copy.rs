//! Copying an image without filling its holes.

use std::{
    fs::File,
    io::{self, Read, Seek},
    path::Path,
};

use nix::{
    errno::Errno,
    unistd::{Whence, lseek},
};

use crate::{
    error::{Error, Result},
    text::show_path,
};

/// Copies a file, or the directory of an array. `to` must not exist.
pub(crate) fn copy_image(from: &Path, to: &Path) -> Result<()> {
    let copy_directory = || {
        std::fs::create_dir(to)?;
        from.read_dir()?.try_for_each(|entry| {
            entry.and_then(|entry| copy_file(&entry.path(), &to.join(entry.file_name())))
        })
    };
    let copied = if from.is_dir() {
        copy_directory()
    } else {
        copy_file(from, to)
    };
    copied.map_err(|cause| Error::io(format!("cannot copy the image to {}", show_path(to)), cause))
}

fn copy_file(from: &Path, to: &Path) -> io::Result<()> {
    let mut from = File::open(from)?;
    let mut to = File::create_new(to)?;
    let mut end = 0;
    to.set_len(from.metadata()?.len())?;
    loop {
        let start = match lseek(&from, end, Whence::SeekData) {
            Err(Errno::ENXIO) => return Ok(()),
            start => start?,
        };
        end = lseek(&from, start, Whence::SeekHole)?;
        from.seek(io::SeekFrom::Start(start as u64))?;
        to.seek(io::SeekFrom::Start(start as u64))?;
        io::copy(&mut (&from).take((end - start) as u64), &mut to)?;
    }
}
