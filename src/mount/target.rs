//! Commands on an image or on a mount, which do the same on both.

use std::{
    ffi::OsString,
    path::{Path, PathBuf},
};

use serde::de::DeserializeOwned;

use super::{
    control::{Client, Command, Daemon, is_dead},
    kernel::{
        OwnMount,
        table::{self, Mounted},
    },
    paths::{from_mount_point, from_root},
};
use crate::{
    array::{has_members, is_array, lock_file},
    device::Location,
    error::{Error, ErrorKind, Result},
    fs::ZoneChoice,
    media::{Mode, is_held},
    text::show_path,
    volume::{
        Conversion, Converted, Fault, Injection, Map, Mended, Placed, Progress, Request, Snapshot,
        Status, StatusWithCosts, Volume, answer,
    },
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
    /// A mount that this process serves is known whatever becomes of its path.
    own: Option<(OwnMount, Daemon)>,
}

impl Target {
    /// Names an image, a mount point, or a directory below one.
    pub fn new(path: impl AsRef<Path>) -> Self {
        Self {
            path: path.as_ref().to_owned(),
            own: None,
        }
    }

    pub(super) fn of_own_mount(directory: &Path, mount: OwnMount, daemon: Daemon) -> Self {
        Self {
            path: directory.to_owned(),
            own: Some((mount, daemon)),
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
        let mut paths = paths_from_root(mounted.as_ref(), paths)?;
        if let Some(mounted) = &mounted
            && paths.is_empty()
            && mounted.root != Path::new("/")
        {
            paths.push(mounted.root.clone().into());
        }
        let request = Request::Map(paths);
        let mut map: Map = self.ask_at(mounted.as_ref(), &request, &mut |_, _| true)?;
        if let Some(mounted) = &mounted {
            let paths = map.files.iter_mut().map(|file| &mut file.path);
            paths
                .chain(
                    map.directories
                        .iter_mut()
                        .map(|directory| &mut directory.path),
                )
                .chain(&mut map.unlisted)
                .for_each(|path| from_mount_point(mounted, path));
        }
        Ok(map)
    }

    /// Chooses the zone of the files and directories at or below `paths`, and returns when they have moved there.
    /// A directory passes the choice on to its new files. [`ZoneChoice::Auto`] also puts each directory's small
    /// files side by side again. It fails if some data does not fit in a zone that was chosen.
    pub fn place(
        &self,
        paths: impl IntoIterator<Item = impl AsRef<Path>>,
        choice: ZoneChoice,
    ) -> Result<Placed> {
        self.place_with_progress(paths, choice, &mut |_, _| true)
    }

    pub(crate) fn place_with_progress(
        &self,
        paths: impl IntoIterator<Item = impl AsRef<Path>>,
        choice: ZoneChoice,
        progress: Progress<'_>,
    ) -> Result<Placed> {
        let mounted = self.mounted();
        let paths = paths_from_root(mounted.as_ref(), paths)?;
        self.ask_at(
            mounted.as_ref(),
            &Request::Place { paths, choice },
            progress,
        )
    }

    /// Where one sector lies, on the sled and in the image file.
    pub fn locate(&self, lbn: u64) -> Result<Location> {
        self.ask(&Request::Locate(lbn), &mut |_, _| true)
    }

    /// Returns once the damage is done. A file that is opened after that is read from the medium.
    pub fn inject(&self, fault: Fault) -> Result<Injection> {
        self.inject_with_progress(fault, &mut |_, _| true)
    }

    pub(crate) fn inject_with_progress(
        &self,
        mut fault: Fault,
        progress: Progress<'_>,
    ) -> Result<Injection> {
        let mounted = self.mounted();
        if let Some((mounted, path)) = mounted.as_ref().zip(fault.path_mut()) {
            *path = from_root(mounted, Path::new(path))?.into();
        }
        let mut done: Injection =
            self.ask_at(mounted.as_ref(), &Request::Inject(fault), progress)?;
        if let Some(mounted) = &mounted {
            for path in &mut done.damaged_files {
                from_mount_point(mounted, path);
            }
        }
        Ok(done)
    }

    /// Returns when all that can be rebuilt is.
    pub fn rebuild(&self) -> Result<Mended> {
        self.repair(&Request::Rebuild, &mut |_, _| true)
    }

    /// Reads all that is written, repairs it, and names the damaged files.
    pub fn scrub(&self) -> Result<Mended> {
        self.repair(&Request::Scrub, &mut |_, _| true)
    }

    /// Writes all of a hybrid's dirty data back, after which its disk alone holds everything.
    pub fn write_back(&self) -> Result<Mended> {
        self.repair(&Request::WriteBack, &mut |_, _| true)
    }

    /// Gives an enclosure new spare members.
    pub fn restock(&self, spare_members: usize) -> Result<Status> {
        self.ask(&Request::Restock(spare_members), &mut |_, _| true)
    }

    /// Trades a single image's capacity for spare tips, or back. It returns when the files have moved.
    pub fn convert(&self, conversion: Conversion) -> Result<Converted> {
        self.ask(
            &Request::Convert {
                conversion,
                dry_run: false,
            },
            &mut |_, _| true,
        )
    }

    /// What [`Self::convert`] would cost and gain. Nothing is converted.
    pub fn plan_conversion(&self, conversion: Conversion) -> Result<Converted> {
        self.ask(
            &Request::Convert {
                conversion,
                dry_run: true,
            },
            &mut |_, _| true,
        )
    }

    pub(crate) fn costs(&self, reset: bool, most_files: usize) -> Result<StatusWithCosts> {
        let mounted = self.mounted();
        let request = Request::Costs { reset, most_files };
        let mut answer: StatusWithCosts =
            self.ask_at(mounted.as_ref(), &request, &mut |_, _| true)?;
        if let Some(mounted) = &mounted {
            for file in &mut answer.costs.by_file {
                from_mount_point(mounted, &mut file.path);
            }
        }
        Ok(answer)
    }

    pub(crate) fn snapshot(&self, with_fill: bool) -> Result<Snapshot> {
        self.ask(&Request::Snapshot { with_fill }, &mut |_, _| true)
    }

    /// Runs a rebuild, a scrub or a write-back.
    pub(crate) fn repair(&self, request: &Request, progress: Progress<'_>) -> Result<Mended> {
        let mounted = self.mounted();
        let mut mended: Mended = self.ask_at(mounted.as_ref(), request, progress)?;
        if let Some(mounted) = &mounted {
            for path in &mut mended.damaged_files {
                from_mount_point(mounted, path);
            }
        }
        Ok(mended)
    }

    /// An image may itself lie on a mount.
    fn mounted(&self) -> Option<Mounted> {
        if let Some((own, _)) = &self.own {
            return own.entries().into_iter().next();
        }
        table::at(&self.path).or_else(|| {
            table::around(&self.path).filter(|_| self.path.is_dir() && !is_array(&self.path))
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
        self.ask_at(self.mounted().as_ref(), request, progress)
    }

    fn ask_at<T: DeserializeOwned>(
        &self,
        mounted: Option<&Mounted>,
        request: &Request,
        progress: Progress<'_>,
    ) -> Result<T> {
        let not_mounted = || {
            Error::failed(format!(
                "no image is mounted at {}; name a mount point or an image",
                show_path(&self.path)
            ))
        };
        let own = self.own.as_ref().filter(|_| mounted.is_some());
        let client = match (own.and_then(|own| own.1.connect()), mounted) {
            (Some(client), _) => client,
            (None, Some(mounted)) => Client::connect(mounted)?,
            (None, None) if self.own.is_some() => return Err(not_mounted()),
            (None, None) if self.path.is_dir() && !has_members(&self.path) => {
                return Err(not_mounted());
            }
            (None, None) => return self.ask_image(request, progress),
        };
        client.ask(&Command::Volume(request.clone()), progress)
    }

    fn ask_image<T: DeserializeOwned>(
        &self,
        request: &Request,
        progress: Progress<'_>,
    ) -> Result<T> {
        let open_options = request.open_options();
        refuse_if_mounted(&self.path, open_options.mode != Mode::ReadOnly)
            .map_err(|error| error.advise("or name the mount point"))?;
        let volume =
            Volume::open(&self.path, &open_options).map_err(|error| self.explain(error))?;
        let answer = answer(&volume, request, progress)?;
        volume.close()?;
        serde_json::from_str(&answer).map_err(|cause| Error::io("cannot read the answer", cause))
    }
}

/// The paths as a daemon takes them. Those for an image start at its root already.
fn paths_from_root(
    mounted: Option<&Mounted>,
    paths: impl IntoIterator<Item = impl AsRef<Path>>,
) -> Result<Vec<OsString>> {
    let convert = |path: &Path| match mounted {
        Some(mounted) => from_root(mounted, path).map(Into::into),
        None => Ok(path.into()),
    };
    paths
        .into_iter()
        .map(|path| convert(path.as_ref()))
        .collect()
}

/// Says where an image is mounted, without the wait that its lock would allow for a daemon that is
/// on its way out.
pub(crate) fn refuse_if_mounted(image: &Path, to_change: bool) -> Result<()> {
    let name = show_path(image);
    if let Some(mounted) = table::at(image).filter(|_| !image.is_file()) {
        let message = format!(
            "{name} is a mount point; unmount it, and name its image {}",
            show_path(&mounted.image)
        );
        return Err(Error::new(ErrorKind::InUse, message));
    }
    let path = table::resolve(image).path;
    let is_in_the_way = |mounted: &Mounted| {
        mounted.image == path
            && (to_change || !mounted.is_read_only)
            && is_held(&lock_file(image))
            && !is_dead(mounted)
    };
    table::all()
        .into_iter()
        .find(is_in_the_way)
        .map_or(Ok(()), |mounted| {
            let directory = show_path(&mounted.directory);
            Err(Error::new(
                ErrorKind::InUse,
                format!("{name} is in use: it is mounted at {directory}; unmount it first"),
            ))
        })
}
