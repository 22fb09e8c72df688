//! Commands on an image or on a mount, which do the same on both.

use std::{
    ffi::OsString,
    path::{Path, PathBuf},
};

use serde::de::DeserializeOwned;

use super::{
    control::Client,
    table::{self, Mounted, refuse_if_mounted},
};
use crate::{
    Error, ErrorKind, Fault, Injection, Location, Map, Mended, Result, Status,
    array::{has_members, is_box},
    media::Mode,
    text::show_path,
    volume::{Progress, Request, Scene, Volume},
};

/// An image that is not mounted, or a mount point. An image is held only during each call.
///
/// ```
/// # let directory = tempfile::tempdir().unwrap();
/// # let image = directory.path().join("dev.img");
/// # memsfs::Format::new().create(&image)?;
/// let target = memsfs::Target::new(&image);
/// target.inject(memsfs::Fault::crash_tips([7, 12]))?;
/// assert_eq!(target.status()?.tips.failed, [7, 12]);
/// # Ok::<(), memsfs::Error>(())
/// ```
#[derive(Debug, Clone)]
pub struct Target {
    path: PathBuf,
}

impl Target {
    /// Names an image, a mount point, or a directory below one.
    pub fn new(path: impl AsRef<Path>) -> Self {
        Self {
            path: path.as_ref().to_owned(),
        }
    }

    /// The image or the mount point.
    pub fn path(&self) -> &Path {
        &self.path
    }

    /// The device's health and counters.
    pub fn status(&self) -> Result<Status> {
        self.ask(&Request::Status { reset: false }, &mut |_, _| true)
    }

    /// The status, after which its `io` and `energy_mj` start from zero.
    pub fn status_and_reset(&self) -> Result<Status> {
        self.ask(&Request::Status { reset: true }, &mut |_, _| true)
    }

    /// Where the regular files at or below `paths` lie. Without a path, that is every file.
    pub fn map(&self, paths: impl IntoIterator<Item = impl AsRef<Path>>) -> Result<Map> {
        let mounted = self.mounted();
        let paths = paths
            .into_iter()
            .map(|path| from_root(mounted.as_ref(), path.as_ref()));
        self.ask(&Request::Map(paths.collect()), &mut |_, _| true)
    }

    /// Where one sector lies, on the sled and in the image file.
    pub fn locate(&self, lbn: u64) -> Result<Location> {
        self.ask(&Request::Locate(lbn), &mut |_, _| true)
    }

    /// Returns once the damage is done. A file that is opened after that is read from the medium.
    pub fn inject(&self, mut fault: Fault) -> Result<Injection> {
        if let Some(path) = fault.path_mut() {
            *path = from_root(self.mounted().as_ref(), Path::new(path));
        }
        self.ask(&Request::Inject(fault), &mut |_, _| true)
    }

    /// Returns when all that can be rebuilt is.
    pub fn rebuild(&self) -> Result<Mended> {
        self.ask(&Request::Rebuild, &mut |_, _| true)
    }

    /// Reads all that is written, repairs it, and names the damaged files.
    pub fn scrub(&self) -> Result<Mended> {
        self.ask(&Request::Scrub, &mut |_, _| true)
    }

    /// Writes all of a hybrid's dirty data back, after which its disk alone holds everything.
    pub fn write_back(&self) -> Result<Mended> {
        self.ask(&Request::WriteBack, &mut |_, _| true)
    }

    /// Gives an enclosure new spare members.
    pub fn restock(&self, spare_members: usize) -> Result<Status> {
        self.ask(&Request::Restock(spare_members), &mut |_, _| true)
    }

    pub(crate) fn scene(&self, with_fill: bool) -> Result<Scene> {
        self.ask(&Request::Scene { with_fill }, &mut |_, _| true)
    }

    /// An image may itself lie on a mount.
    fn mounted(&self) -> Option<Mounted> {
        table::at(&self.path).or_else(|| {
            table::around(&self.path).filter(|_| self.path.is_dir() && !is_box(&self.path))
        })
    }

    fn explain(&self, error: Error) -> Error {
        match table::around(&self.path).filter(|_| error.kind() == ErrorKind::BadImage) {
            Some(mounted) => error.advise(format!(
                "for a file of the mount, name {} first",
                show_path(&mounted.directory)
            )),
            None => error,
        }
    }

    pub(crate) fn ask<T: DeserializeOwned>(
        &self,
        request: &Request,
        progress: Progress<'_>,
    ) -> Result<T> {
        let answer = match self.mounted() {
            Some(mounted) => Client::connect(&mounted)?.ask(request, progress)?,
            None if self.path.is_dir() && !has_members(&self.path) => {
                let name = show_path(&self.path);
                return Err(Error::failed(format!(
                    "no image is mounted at {name}; name a mount point or an image"
                )));
            }
            None => {
                let opening = request.opening();
                refuse_if_mounted(&self.path, opening.mode != Mode::Look)
                    .map_err(|error| error.advise("or name the mount point"))?;
                let volume =
                    Volume::open(&self.path, &opening).map_err(|error| self.explain(error))?;
                let answer = volume.answer(request, progress)?;
                volume.close().map(|()| answer)?
            }
        };
        serde_json::from_str(&answer)
            .map_err(|cause| Error::io("cannot understand the daemon's answer", cause))
    }
}

/// A path that exists from the filesystem's root is taken so. Otherwise it may lead below the mount
/// point from the working directory.
fn from_root(mounted: Option<&Mounted>, path: &Path) -> OsString {
    let inside = mounted.and_then(|mounted| {
        let exists_from_root = path.is_relative()
            && !path.starts_with("..")
            && mounted.directory.join(path).symlink_metadata().is_ok();
        let whole = table::absolute(&if exists_from_root {
            mounted.directory.join(path)
        } else {
            path.to_owned()
        });
        Some(Path::new("/").join(whole.strip_prefix(&mounted.directory).ok()?))
    });
    inside.unwrap_or(path.to_owned()).into()
}
