//! Between the paths that a user sees and those from the filesystem's root. The two differ by the
//! mount point, and under a bind mount of a subdirectory also by that directory.

use std::{
    os::unix::ffi::OsStrExt,
    path::{Path, PathBuf},
};

use super::kernel::table::{self, Mounted, Resolved};
use crate::{
    error::{Error, Result},
    text::{show_path, unicode},
};

fn join(base: &Path, rest: &Path) -> PathBuf {
    PathBuf::from_iter(base.iter().chain(rest.strip_prefix("/").unwrap_or(rest)))
}

/// A path that leads into the filesystem from the working directory means that file, as in the shell,
/// if the working directory is inside the filesystem or the mount point has no such path. Any other
/// path starts at the mount point.
pub(super) fn from_root(mounted: &Mounted, path: &Path) -> Result<PathBuf> {
    let from_mount_point = join(&mounted.directory, path);
    let exists_there = !path.strip_prefix("/").unwrap_or(path).starts_with("..")
        && from_mount_point.symlink_metadata().is_ok();
    let as_given = table::resolve(path);
    let leads_in =
        as_given.path.starts_with(&mounted.directory) || inside(mounted, &as_given).is_some();
    let starts_inside = inside(mounted, &table::resolve(Path::new("."))).is_some()
        && (path.starts_with(".") || path.symlink_metadata().is_ok());
    let found = match (exists_there, leads_in) {
        (_, true) if starts_inside => as_given,
        (true, _) if path.is_relative() => table::resolve(&from_mount_point),
        (_, true) => as_given,
        (true, false) => table::resolve(&from_mount_point),
        (false, false) if mounted.root == Path::new("/") => return Ok(path.to_owned()),
        (false, false) => return Ok(join(&mounted.root, path)),
    };
    inside(mounted, &found).ok_or_else(|| {
        Error::invalid(format!(
            "{} lies on another filesystem than that of {}; name a file of this mount",
            show_path(path),
            show_path(&mounted.directory)
        ))
    })
}

/// The path from the filesystem's root, through whichever of its mounts it was found.
fn inside(mounted: &Mounted, found: &Resolved) -> Option<PathBuf> {
    let around = found.mounted.as_ref()?;
    let below = found.path.strip_prefix(&around.directory).ok()?;
    (around.device == mounted.device).then(|| join(&around.root, below))
}

/// Turns a path from the filesystem's root into one from the mount point. What a bind mount does not
/// show starts with `/..`.
pub(super) fn from_mount_point(mounted: &Mounted, path: &mut String) {
    for (levels, above) in mounted.root.ancestors().enumerate() {
        let above = unicode(above.as_os_str().as_bytes());
        let rest = path.strip_prefix(above.trim_end_matches('/'));
        if let Some(rest) = rest.filter(|rest| rest.starts_with('/')) {
            *path = "/..".repeat(levels) + rest;
            return;
        }
    }
}
