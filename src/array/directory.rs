//! The directory of an array: its manifest, and which of its files is which member.

use std::{
    collections::{BTreeMap, BTreeSet},
    fs::File,
    path::{Path, PathBuf},
    sync::Arc,
};

use serde::{Deserialize, Serialize};

use super::{
    enclosure::Enclosure,
    files::{DISK_FILE, images_in, is_array_file, member_file},
    hybrid::Hybrid,
};
use crate::{
    device::{BlockDevice, Controller, DiskImage, Member},
    error::{Error, ErrorKind, Result},
    media::{Backlog, Feature, Mode, Nvram, open_path, path_of},
    model::{DiskParameters, Parameters},
    text::show_path,
};

/// Which kind of array it is, and its shape.
#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum ArrayConfig {
    Enclosure(Enclosure),
    Hybrid(Hybrid),
    Disk(DiskParameters),
}

/// What an array says about itself.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(super) struct Manifest {
    /// What a program must understand to open the array.
    pub features: BTreeSet<Feature>,
    pub id: u64,
    #[serde(rename = "build")]
    pub config: ArrayConfig,
    pub parameters: Parameters,
    pub label: serde_json::Value,
}

/// The label of a member's image.
#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(super) enum MemberLabel {
    Member {
        id: u64,
        index: usize,
        /// Of an enclosure's `controller.nvram`.
        #[serde(default)]
        backup: serde_json::Value,
    },
}

/// The files of an open array.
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

impl Manifest {
    pub fn new(config: ArrayConfig, parameters: &Parameters) -> Self {
        Self {
            features: BTreeSet::from_iter(
                matches!(config, ArrayConfig::Disk(_)).then_some(Feature::Disk),
            ),
            id: rand::random(),
            config,
            parameters: parameters.clone(),
            label: serde_json::Value::Null,
        }
    }

    pub fn make_member(&self, path: &Path, index: usize) -> Result<Controller> {
        let (mut member, new) = Controller::create(path, &self.parameters)?;
        // A user who may add to another's array cannot give the file away.
        let _ = new.copy_access(&path.with_file_name(Nvram::FILE));
        member.set_label(serde_json::json!(MemberLabel::Member {
            id: self.id,
            index,
            backup: serde_json::Value::Null,
        }))?;
        member.flush()()
            .and_then(|()| new.finish(false))
            .map(|()| member)
    }
}

impl ArrayDirectory {
    pub fn open(
        path: &Path,
        mode: Mode,
        manifest: Manifest,
        backlog: Arc<Backlog>,
    ) -> Result<Self> {
        let handle = open_path(path)
            .map_err(|cause| Error::io(format!("cannot open {}", show_path(path)), cause))?;
        Ok(Self {
            handle,
            backlog,
            mode,
            manifest,
            names: BTreeMap::new(),
            warnings: Vec::new(),
        })
    }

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
        !matches!(self.manifest.config, ArrayConfig::Enclosure(_))
            && DiskImage::open(file, Mode::ReadOnly, self.manifest.id).is_ok()
    }

    pub fn find_disk(&self, path: &Path) -> PathBuf {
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
    pub fn find_members(&mut self, path: &Path) -> Result<Vec<Option<Controller>>> {
        let mut found = BTreeMap::<usize, (u64, bool, PathBuf)>::new();
        for file in images_in(path) {
            let name = show_path(Path::new(file.file_name().unwrap_or_default()));
            match Controller::peek(&file) {
                Ok((header, generation)) => match MemberLabel::deserialize(&header.label) {
                    Ok(MemberLabel::Member { id, index, .. })
                        if id == self.manifest.id
                            && index <= u8::MAX.into()
                            && header.parameters == self.manifest.parameters =>
                    {
                        let candidate = (generation, is_array_file(&file), file);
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
