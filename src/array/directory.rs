//! A box on the host: making its files, and finding out which of them is which.

use std::{
    collections::BTreeMap,
    fs::File,
    os::unix::fs::PermissionsExt,
    path::{Path, PathBuf},
    sync::Arc,
};

use serde::{Deserialize, Serialize};

use super::{
    backing_device::{BackingDevice, DeviceKind},
    enclosure::{Enclosure, RaidDevice},
    hybrid::{Hybrid, HybridDevice},
};
use crate::{
    device::{BlockDevice, Controller, DiskImage, Member},
    error::{Error, ErrorKind, Result},
    media::{Backlog, ImageLayout, Mode, Nvram, copy_access, open_path, path_of},
    model::Parameters,
    text::show_path,
};

pub(super) const MEMS_FILE: &str = "mems.img";
pub(super) const DISK_FILE: &str = "disk.img";

/// The map of this much always fits the nonvolatile memory.
const MAX_MEMS_BYTES: u64 = 1 << 30;

/// How devices make one.
#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum ArrayConfig {
    Enclosure(Enclosure),
    Hybrid(Hybrid),
}

/// What a box says about itself.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(super) struct Manifest {
    /// What a program must understand to open the box. This version knows of none.
    features: Vec<String>,
    pub id: u64,
    pub build: ArrayConfig,
    pub parameters: Parameters,
    pub label: serde_json::Value,
}

/// The label of a member's image.
#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
enum MemberLabel {
    Member { id: u64, index: usize },
}

/// The files of an open box.
pub(super) struct ArrayDirectory {
    /// The directory may be renamed while it is open, or be covered by its own mount.
    handle: File,
    /// Keeps the writes to an enclosure's files in order while the host is full.
    backlog: Arc<Backlog>,
    mode: Mode,
    pub manifest: Manifest,
    /// The names under which members were found.
    pub names: BTreeMap<usize, String>,
    /// About files that are there and are not used.
    pub warnings: Vec<String>,
}

pub(crate) fn is_array(path: &Path) -> bool {
    path.join(Nvram::FILE).exists()
}

/// Whether a directory has a box's files, even if it lacks the one that makes it one.
pub(crate) fn has_members(path: &Path) -> bool {
    let is_member = |file: &PathBuf| {
        file.file_name()
            .is_some_and(|name| is_array_file(&name.to_string_lossy()))
    };
    files_in(path).is_ok_and(|files| files.iter().any(is_member))
}

/// The file whose lock says that an image or a box is in use.
pub(crate) fn lock_file(path: &Path) -> PathBuf {
    if path.is_dir() {
        path.join(Nvram::FILE)
    } else {
        path.to_owned()
    }
}

/// Changes when the host goes down, and with it all that had not been flushed.
pub(super) fn boot_id() -> String {
    let id = std::fs::read_to_string("/proc/sys/kernel/random/boot_id");
    id.unwrap_or_default().trim().to_owned()
}

pub(super) fn member_file(index: usize) -> String {
    format!("member-{index:02}.img")
}

pub(super) fn is_array_file(name: &str) -> bool {
    let is_member = name
        .strip_prefix("member-")
        .and_then(|rest| rest.strip_suffix(".img"))
        .is_some_and(|index| index.parse::<u8>().is_ok());
    is_member || [Nvram::FILE, MEMS_FILE, DISK_FILE].contains(&name)
}

fn files_in(directory: &Path) -> std::io::Result<Vec<PathBuf>> {
    let mut files = directory
        .read_dir()?
        .map(|entry| entry.map(|entry| entry.path()))
        .collect::<std::io::Result<Vec<_>>>()?;
    files.sort();
    Ok(files)
}

impl Manifest {
    fn make_member(&self, path: &Path, index: usize) -> Result<Controller> {
        let (mut member, new) = Controller::create(path, &self.parameters)?;
        // A user who may add to another's box cannot give the file away.
        let _ = new.copy_access(&path.with_file_name(Nvram::FILE));
        member.set_label(serde_json::json!(MemberLabel::Member {
            id: self.id,
            index
        }))?;
        member.flush()()
            .and_then(|()| new.finish(false))
            .map(|()| member)
    }
}

/// A box under a temporary name, which disappears unless it is finished.
pub(crate) struct NewArray(tempfile::TempDir, PathBuf);

impl NewArray {
    /// Gives each new file the mode and the owner of the one that it replaces, or else of its like.
    fn copy_access(&self) -> Result<()> {
        let is_old = |file: &PathBuf| {
            file.is_file() && is_array_file(&file.file_name().unwrap_or_default().to_string_lossy())
        };
        let any_old = files_in(&self.1)
            .unwrap_or_default()
            .into_iter()
            .find(is_old);
        let Some(any_old) = any_old.or(self.1.is_file().then(|| self.1.clone())) else {
            return Ok(());
        };
        for new in files_in(self.0.path()).unwrap_or_default() {
            let namesake = self.1.join(new.file_name().unwrap_or_default());
            copy_access(
                if namesake.is_file() {
                    &namesake
                } else {
                    &any_old
                },
                &new,
            )?;
        }
        if self.1.is_file() {
            copy_access(&self.1, self.0.path())?;
        }
        Ok(())
    }

    /// Of a directory that exists, only the files that an earlier box had are replaced.
    pub fn finish(self) -> Result<()> {
        self.copy_access()?;
        let move_in = || {
            if self.1.is_file() {
                std::fs::remove_file(&self.1)?;
            }
            if !self.1.is_dir() {
                return std::fs::rename(&self.0, &self.1);
            }
            let name = |file: &Path| file.file_name().unwrap_or_default().to_owned();
            files_in(&self.1)?
                .iter()
                .filter(|file| is_array_file(&name(file).to_string_lossy()))
                .try_for_each(std::fs::remove_file)?;
            files_in(self.0.path())?
                .iter()
                .rev()
                .try_for_each(|file| std::fs::rename(file, self.1.join(name(file))))
        };
        move_in()
            .map_err(|cause| Error::io(format!("cannot create {}", show_path(&self.1)), cause))?;
        let _ = [&self.1, &self.1.join("..")]
            .map(|directory| File::open(directory).and_then(|directory| directory.sync_all()));
        Ok(())
    }
}

impl BackingDevice {
    pub fn create_array(
        path: &Path,
        parameters: &Parameters,
        build: ArrayConfig,
    ) -> Result<(Self, NewArray)> {
        let geometry = ImageLayout::new(parameters)?.geometry;
        let beside = if path.is_dir() {
            path
        } else {
            path.parent()
                .filter(|parent| *parent != Path::new(""))
                .unwrap_or(Path::new("."))
        };
        let temporary = tempfile::Builder::new()
            .prefix(".memsfs-")
            .permissions(PermissionsExt::from_mode(if path.exists() {
                0o700
            } else {
                0o777
            }))
            .tempdir_in(beside);
        let temporary = temporary.map_err(|cause| Error::cannot_create(show_path(path), cause))?;
        let manifest = Manifest {
            features: Vec::new(),
            id: rand::random(),
            build,
            parameters: parameters.clone(),
            label: serde_json::Value::Null,
        };
        let (at, mut nvram) = (temporary.path(), Nvram::create(temporary.path())?);
        nvram.set_header(&manifest)?;
        match build {
            ArrayConfig::Enclosure(shape) => {
                let members = (0..shape.files()?)
                    .map(|index| manifest.make_member(&at.join(member_file(index)), index));
                RaidDevice::new(
                    &shape,
                    geometry,
                    members.collect::<Result<_>>()?,
                    Some(nvram),
                )?;
            }
            ArrayConfig::Hybrid(shape) if shape.mems_bytes > MAX_MEMS_BYTES => {
                return Err(Error::invalid(format!(
                    "--mems-size {} is out of range; an image takes at most 1G",
                    shape.mems_bytes
                )));
            }
            ArrayConfig::Hybrid(shape) => {
                shape.slots(geometry.sector_bytes, geometry.sectors())?;
                manifest.make_member(&at.join(MEMS_FILE), 0)?;
                DiskImage::create(&at.join(DISK_FILE), manifest.id)?;
                HybridDevice::<Controller, DiskImage>::format(&mut nvram)?;
            }
        }
        Ok((
            Self::open_array(at, Mode::ReadWrite { host_sync: true }, false)?,
            NewArray(temporary, path.to_owned()),
        ))
    }

    /// `accepts_loss` is the user's consent to go on where data is gone or cannot be checked.
    pub(super) fn open_array(path: &Path, mode: Mode, accepts_loss: bool) -> Result<Self> {
        if !is_array(path) {
            return Err(Error::bad_image(format!(
                "{} is a directory without {}, which an enclosure or a hybrid needs; put it back, or name an image",
                show_path(path),
                Nvram::FILE
            )));
        }
        let nvram = Nvram::open(path, mode)?;
        let features = nvram.header::<serde_json::Value>()?["features"]
            .get(0)
            .cloned();
        if let Some(feature) = features {
            return Err(Error::bad_image(format!(
                "{} needs the feature {feature} of a newer version; upgrade memsfs",
                show_path(path)
            )));
        }
        let manifest: Manifest = nvram.header()?;
        let geometry = ImageLayout::new(&manifest.parameters)
            .map_err(|_| nvram.damaged())?
            .geometry;
        let handle = open_path(path)
            .map_err(|cause| Error::io(format!("cannot open {}", show_path(path)), cause))?;
        let mut directory = ArrayDirectory {
            handle,
            backlog: nvram.backlog(),
            mode,
            manifest,
            names: BTreeMap::new(),
            warnings: Vec::new(),
        };
        let mut members = directory.find_members(path)?;
        let device = match directory.manifest.build {
            ArrayConfig::Enclosure(shape) => {
                for member in members.iter_mut().flatten() {
                    member.share_backlog(nvram.backlog())?;
                }
                RaidDevice::open(&shape, geometry, members, nvram, accepts_loss)
                    .map(DeviceKind::Enclosure)
            }
            ArrayConfig::Hybrid(shape) => {
                let disk =
                    DiskImage::open(&directory.find_disk(path), mode, directory.manifest.id)?;
                HybridDevice::open(
                    &shape,
                    geometry.sectors(),
                    members.first_mut().and_then(Option::take),
                    disk,
                    Some(nvram),
                    accepts_loss,
                )
                .map(DeviceKind::Hybrid)
            }
        };
        let mut backing_device = Self {
            device: device.map_err(|error| error.about(show_path(path)))?,
            directory: None,
        };
        let sleds = backing_device.sleds();
        for (&index, name) in &directory.names {
            if sleds.get(index).is_some_and(Option::is_none) {
                directory.warnings.push(format!(
                    "{name} is not used: it is damaged, has missed writes, or is from another copy"
                ));
            }
        }
        backing_device.directory = Some(directory);
        Ok(backing_device)
    }
}

fn images_in(directory: &Path) -> Vec<PathBuf> {
    let files = files_in(directory).unwrap_or_default().into_iter();
    files
        .filter(|file| {
            file.extension().is_some_and(|extension| extension == "img") && file.is_file()
        })
        .collect()
}

impl ArrayDirectory {
    /// Makes and opens a new member of an enclosure.
    pub fn add_member(&mut self, index: usize) -> Result<Controller> {
        let directory = path_of(&self.handle);
        // A file that somebody has given this name is left alone.
        let names = (0..100)
            .map(|again| member_file(index).replace(".img", &format!("{}.img", "+".repeat(again))));
        let mut free = names.filter(|name| directory.join(name).symlink_metadata().is_err());
        let name = free.next().unwrap_or_default();
        drop(self.manifest.make_member(&directory.join(&name), index)?);
        let mut member = Controller::open(&directory.join(&name), self.mode)?;
        member.share_backlog(Arc::clone(&self.backlog))?;
        self.names.insert(index, name);
        Ok(member)
    }

    fn is_disk(&self, file: &Path) -> bool {
        matches!(self.manifest.build, ArrayConfig::Hybrid(_))
            && DiskImage::open(file, Mode::ReadOnly, self.manifest.id).is_ok()
    }

    fn find_disk(&self, path: &Path) -> PathBuf {
        let others = images_in(path)
            .into_iter()
            .filter(|file| self.names.values().all(|name| !file.ends_with(name)));
        [path.join(DISK_FILE)]
            .into_iter()
            .chain(others)
            .find(|file| self.is_disk(file))
            .unwrap_or(path.join(DISK_FILE))
    }

    /// Members are known by their labels, whatever their files are called. Of two copies of one, the
    /// newer counts. Files are only looked at until they are known to be ours.
    fn find_members(&mut self, path: &Path) -> Result<Vec<Option<Controller>>> {
        let mut found = BTreeMap::<usize, (u64, bool, PathBuf)>::new();
        for file in images_in(path) {
            let name = show_path(Path::new(file.file_name().unwrap_or_default()));
            match Controller::peek(&file) {
                Ok((header, generation)) => match MemberLabel::deserialize(&header.label) {
                    Ok(MemberLabel::Member { id, index })
                        if id == self.manifest.id
                            && index <= u8::MAX.into()
                            && header.parameters == self.manifest.parameters =>
                    {
                        let candidate = (generation, is_array_file(&name), file);
                        found
                            .entry(index)
                            .and_modify(|best| *best = best.clone().max(candidate.clone()))
                            .or_insert(candidate);
                    }
                    _ => self.warnings.push(format!(
                        "{name} belongs to something else, and is left alone"
                    )),
                },
                Err(error) if error.kind() != ErrorKind::BadImage => return Err(error),
                Err(_) => {}
            }
        }
        let mut members = Vec::new();
        for (index, (.., file)) in found {
            members.resize_with(index, || None);
            members.push(match Controller::open(&file, self.mode) {
                Err(error) if error.kind() == ErrorKind::BadImage => None,
                opened => Some(opened?).filter(|member| member.generation().is_ok()),
            });
            self.names.insert(
                index,
                show_path(Path::new(file.file_name().unwrap_or_default())),
            );
        }
        Ok(members)
    }
}
