//! The disk by itself: a hybrid's directory without the MEMS device.

use std::path::Path;

use super::directory::Manifest;
use crate::{
    device::{DiskImage, Member},
    error::Result,
    media::{Mode, Nvram},
};

pub(super) struct PlainDisk {
    pub disk: DiskImage,
    /// Holds only the manifest.
    pub nvram: Nvram,
}

impl PlainDisk {
    pub fn open(file: &Path, mode: Mode, manifest: &Manifest, nvram: Nvram) -> Result<Self> {
        let disk = DiskImage::open(file, mode, manifest.id)?;
        Ok(Self { disk, nvram })
    }

    /// Copies the manifest to the disk, for the case that the controller's file is lost.
    pub fn back_up(&mut self) -> Result<()> {
        let manifest: serde_json::Value = self.nvram.header()?;
        self.disk
            .set_backup(&serde_json::json!({ "manifest": manifest }))
    }
}
