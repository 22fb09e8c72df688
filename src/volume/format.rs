//! Making images.

use std::{ffi::OsStr, os::unix::ffi::OsStrExt, path::Path};

use serde::{Deserialize, Serialize};

use super::fs_label::{check_fs_label, set_fs_label};
use crate::{
    array::{ArrayConfig, BackingDevice, Enclosure, Hybrid, is_array, lock_file},
    device::{BlockDevice, Controller},
    error::{Error, Result},
    fs::{Fs, FsParameters, Layout, Owner},
    media::{ImageLayout, refuse_if_held},
    model::{DiskParameters, Parameters},
    text::show_path,
};

/// What an image's header says about the contents of the device.
#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(super) enum Label {
    Raw,
    Filesystem(FsParameters),
}

impl Label {
    pub fn of(label: &serde_json::Value, name: &str) -> Result<Self> {
        Self::deserialize(label).map_err(|_| match label.get("member") {
            Some(_) => Error::failed(format!(
                "{name} is a member of an enclosure or a hybrid; name its directory"
            )),
            None => Error::bad_image(format!(
                "{name} holds something that this version does not know; upgrade memsfs"
            )),
        })
    }

    fn attach(self, device: &mut BackingDevice, fs_label: &[u8]) -> Result<()> {
        device.set_label(serde_json::json!(self))?;
        set_fs_label(device, fs_label)?;
        device.close()
    }
}

/// How to make an image. The default is a `g2` device with a bipartite filesystem.
///
/// ```
/// # let directory = tempfile::tempdir().unwrap();
/// # let image = directory.path().join("dev.img");
/// let device = memsfs::Parameters::preset("g1")?;
/// memsfs::Format::new().device(device).create(&image)?;
/// # Ok::<(), memsfs::Error>(())
/// ```
#[derive(Debug, Clone, Serialize, Deserialize)]
#[must_use]
pub struct Format {
    device: Parameters,
    layout: Layout,
    small_file_limit: u64,
    label: Vec<u8>,
    raw: bool,
    force: bool,
    array: Option<ArrayConfig>,
    is_repeatable: bool,
}

impl Default for Format {
    fn default() -> Self {
        Self {
            device: Parameters::default(),
            layout: Layout::default(),
            small_file_limit: 64 << 10,
            label: Vec::new(),
            raw: false,
            force: false,
            array: None,
            is_repeatable: false,
        }
    }
}

impl Format {
    /// The defaults.
    pub fn new() -> Self {
        Self::default()
    }

    /// The device to emulate.
    pub fn device(self, device: Parameters) -> Self {
        Self { device, ..self }
    }

    /// How files are placed on the sled.
    pub fn layout(self, layout: Layout) -> Self {
        Self { layout, ..self }
    }

    pub(crate) fn chosen_layout(&self) -> Layout {
        self.layout
    }

    /// The largest file that counts as small: 64 KiB unless set, and at most 8 MiB.
    pub fn small_file_limit(self, bytes: u64) -> Self {
        Self {
            small_file_limit: bytes,
            ..self
        }
    }

    /// The filesystem's label, of at most 16 bytes.
    pub fn label(self, label: impl AsRef<OsStr>) -> Self {
        Self {
            label: label.as_ref().as_bytes().to_vec(),
            ..self
        }
    }

    /// Makes no filesystem. A mount then shows one file, `device`.
    pub fn raw(self, raw: bool) -> Self {
        Self { raw, ..self }
    }

    /// Makes an enclosure of such devices, as a directory.
    pub fn enclosure(self, enclosure: Enclosure) -> Self {
        self.array(Some(ArrayConfig::Enclosure(enclosure)))
    }

    /// Makes a hybrid of the device and a disk, as a directory.
    pub fn hybrid(self, hybrid: Hybrid) -> Self {
        self.array(Some(ArrayConfig::Hybrid(hybrid)))
    }

    /// Makes an Atlas 10K disk instead of a MEMS device, as a directory. A disk has no center, so this also chooses the simple layout.
    pub fn disk(self) -> Self {
        self.disk_with(DiskParameters::default())
    }

    pub(crate) fn disk_with(self, parameters: DiskParameters) -> Self {
        self.array(Some(ArrayConfig::Disk(parameters)))
            .layout(Layout::Simple)
    }

    pub(crate) fn array(self, array: Option<ArrayConfig>) -> Self {
        Self { array, ..self }
    }

    /// Hashes names alike in every image, so that the same operations cause the same requests.
    pub(crate) fn repeatable(self) -> Self {
        Self {
            is_repeatable: true,
            ..self
        }
    }

    /// Replaces a file that exists, unless it is an image in use. The new one has the old one's mode
    /// and owner.
    pub fn force(self, force: bool) -> Self {
        Self { force, ..self }
    }

    /// Makes the image. It appears complete or not at all.
    pub fn create(&self, image: impl AsRef<Path>) -> Result<()> {
        let path = image.as_ref();
        let name = show_path(image.as_ref());
        let hash_key = if self.is_repeatable {
            Default::default()
        } else {
            rand::random()
        };
        let fs_parameters = FsParameters::new(self.layout, self.small_file_limit, hash_key)?;
        check_fs_label(&self.label)?;
        if self.raw && !self.label.is_empty() {
            return Err(Error::invalid(
                "a raw device has no filesystem, and so no label",
            ));
        }
        let is_empty_directory = path
            .read_dir()
            .is_ok_and(|mut entries| entries.next().is_none());
        let exists = path.symlink_metadata().is_ok() && !is_empty_directory;
        if path.is_dir() && self.array.is_none() {
            return Err(Error::failed(format!(
                "{name} is a directory; name a file for a single image"
            )));
        }
        if exists && !self.force {
            return Err(
                Error::failed(format!("{name} exists already; add --force to replace it"))
                    .in_library("add --force", "set Format::force"),
            );
        }
        let _held = (is_array(path) || (path.exists() && !path.is_dir()))
            .then(|| refuse_if_held(&lock_file(path)))
            .transpose()?;
        // A symbolic link keeps pointing at the image.
        let path = path.canonicalize().unwrap_or(path.to_owned());
        let parameters = self.device.as_stored();
        match self.array {
            None => Controller::create(&path, &parameters).and_then(|(device, new)| {
                if path.is_file() {
                    new.copy_access(&path)?;
                }
                self.fill(device.into(), fs_parameters)
                    .and_then(|()| new.finish(exists))
            }),
            Some(array) => {
                BackingDevice::create_array(&path, &parameters, array).and_then(|(device, new)| {
                    self.fill(device, fs_parameters).and_then(|()| new.finish())
                })
            }
        }
    }

    fn fill(&self, mut device: BackingDevice, fs_parameters: FsParameters) -> Result<()> {
        // A release that cannot read the members must not take them for failed ones.
        let mut features = ImageLayout::new(&device.description().0)?.features();
        features.try_for_each(|feature| device.set_feature(feature, true))?;
        if self.raw {
            return Label::Raw.attach(&mut device, &[]);
        }
        let mut fs = Fs::format(device, fs_parameters, Owner::of_this_process())?;
        Label::Filesystem(fs.parameters()).attach(fs.device(), &self.label)
    }
}
