//! `memsfs mkfs` and `mkfs-memsfs`.

use std::{ffi::OsString, path::PathBuf};

use clap::{Args, Parser};

use super::{
    array_flags::ArrayFlags,
    device_flags::DeviceFlags,
    output::{Output, complain},
};
use crate::{
    error::Result,
    fs::Layout,
    model::DriveParameters,
    mount::{Target, refuse_if_mounted},
    units::parse_size,
    view,
    volume::{DeviceSummary, Format},
};

/// Make an image of a MEMS device, with an empty filesystem on it
#[derive(Parser)]
#[command(
    version,
    max_term_width = 100,
    after_help = "Example:\n  mkfs-memsfs dev.img --device g1 --set travel_um=20\n\nThe size follows from the device. It goes with the square of travel_um, and `memsfs device` shows it."
)]
pub(super) struct Arguments {
    /// The file to make, or the directory of an enclosure, a hybrid or a disk. It is sparse, and grows as it is written
    image: PathBuf,
    /// The filesystem's label, of at most 16 bytes
    #[arg(long, short = 'L', value_name = "TEXT")]
    label: Option<OsString>,
    /// Make no filesystem: a mount shows one file, `device`
    #[arg(long, conflicts_with_all = ["layout", "small_file_limit", "label"])]
    raw: bool,
    /// Replace a file that exists
    #[arg(long, short)]
    force: bool,
    #[command(flatten)]
    output: Output,
    #[command(flatten)]
    format: FormatFlags,
}

/// The flags that choose the device and the placement of files.
#[derive(Args)]
pub(super) struct FormatFlags {
    #[command(flatten)]
    device: DeviceFlags,
    /// How files are placed: bipartite, columnar or simple [default: bipartite, and simple on the disk]
    #[arg(long, value_name = "NAME")]
    layout: Option<Layout>,
    /// Files up to this size go in the center subregion [default: 64K]
    #[arg(long, value_name = "SIZE", value_parser = parse_size)]
    small_file_limit: Option<u64>,
    #[command(flatten)]
    array: ArrayFlags,
}

impl FormatFlags {
    pub fn format(&self) -> Result<Format> {
        let format = self.array.format(&self.device.parameters()?)?;
        let format = self.layout.into_iter().fold(format, Format::layout);
        Ok(self
            .small_file_limit
            .into_iter()
            .fold(format, Format::small_file_limit))
    }
}

impl Arguments {
    pub fn run(self) -> Result<()> {
        let format = self
            .format
            .format()?
            .label(self.label.unwrap_or_default())
            .raw(self.raw)
            .force(self.force);
        refuse_if_mounted(&self.image, true)?;
        format.create(&self.image)?;
        if let DriveParameters::Sled(sled) = self.format.device.parameters()? {
            for note in DeviceSummary::new(sled)?.notes {
                complain(&format_args!("note: {note}"));
            }
        }
        self.output
            .show(&Target::new(&self.image).status()?, |status| {
                view::status::made(&self.image, status)
            })
    }
}
