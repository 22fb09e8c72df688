//! Making images.

use std::path::Path;

use serde::{Deserialize, Serialize};

use crate::{
    Error, Layout, Parameters, Result,
    device::{BlockDevice, Controller},
    fs::{Charter, Fs, Owner},
    media::refuse_if_held,
    text::show_path,
};

/// What an image's header says about the contents of the device.
#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(super) enum Label {
    Raw,
    Filesystem(Charter),
}

impl Label {
    pub fn of(device: &Controller) -> Result<Self> {
        Self::deserialize(&device.header().label).map_err(|_| {
            Error::bad_image(format!(
                "{} holds something that this version does not know; upgrade memsfs",
                device.name()
            ))
        })
    }

    fn attach(self, device: &mut Controller) -> Result<()> {
        device.set_label(serde_json::json!(self))?;
        device.flush()()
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
#[derive(Debug, Clone)]
pub struct Format {
    device: Parameters,
    layout: Layout,
    small_file_limit: u64,
    raw: bool,
    force: bool,
}

impl Default for Format {
    fn default() -> Self {
        Self {
            device: Parameters::default(),
            layout: Layout::default(),
            small_file_limit: 64 << 10,
            raw: false,
            force: false,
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

    /// The largest file that counts as small: 64 KiB unless set, and at most 8 MiB.
    pub fn small_file_limit(self, bytes: u64) -> Self {
        Self {
            small_file_limit: bytes,
            ..self
        }
    }

    /// Makes no filesystem. A mount then shows one file, `device`.
    pub fn raw(self, raw: bool) -> Self {
        Self { raw, ..self }
    }

    /// Replaces a file that exists, unless it is an image in use.
    pub fn force(self, force: bool) -> Self {
        Self { force, ..self }
    }

    /// Makes the image. It appears complete or not at all.
    pub fn create(&self, image: impl AsRef<Path>) -> Result<()> {
        let (path, name) = (image.as_ref(), show_path(image.as_ref()));
        let charter = Charter::new(self.layout, self.small_file_limit, rand::random())?;
        let exists = path.symlink_metadata().is_ok();
        if exists && !self.force {
            return Err(Error::failed(format!(
                "{name} exists already; add --force to replace it"
            )));
        }
        let _held = path.exists().then(|| refuse_if_held(path)).transpose()?;
        // A symbolic link keeps pointing at the image.
        let (mut device, new) = Controller::create(
            &path.canonicalize().unwrap_or(path.to_owned()),
            &self.device,
        )?;
        if self.raw {
            Label::Raw.attach(&mut device)?;
        } else {
            let mut fs = Fs::format(device, charter, Owner::of_this_process())?;
            Label::Filesystem(fs.charter()).attach(fs.device())?;
        }
        new.finish(exists)
    }
}
