//! A directory for images that are needed only for a while.

use std::path::{Path, PathBuf};

use tempfile::TempDir;

use crate::{
    error::{Error, Result},
    text::show_path,
};

/// Makes one in `parent`, or else among the temporary files. Its path is absolute.
pub(crate) fn scratch_directory(parent: Option<&Path>, name: &str) -> Result<TempDir> {
    let parent = parent.map_or_else(std::env::temp_dir, PathBuf::from);
    let made = tempfile::Builder::new()
        .prefix(&format!("{name}-"))
        .tempdir_in(&parent);
    made.map_err(|cause| {
        Error::io(
            format!("cannot make a directory in {}", show_path(&parent)),
            // The crate's own message repeats the path, and its error has lost the number.
            parent.read_dir().err().unwrap_or(cause.kind().into()),
        )
        .advise("name another with --scratch")
        .in_library("--scratch", "FailureTest::scratch")
    })
}
