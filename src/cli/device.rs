//! `memsfs device`.

use std::{ffi::OsString, path::Path};

use clap::Args;

use super::{device_flags::DeviceFlags, output::Output};
use crate::{
    error::Result,
    model::DriveParameters,
    view,
    volume::{DeviceSummary, DiskSummary},
};

/// Print a device's parameters as a file that --device accepts, and what follows from them
#[derive(Args)]
#[command(after_help = "Example:\n  memsfs device g1 --set travel_um=20 > small.toml")]
pub(super) struct Arguments {
    /// g1, g2, g3, ibm, atlas10k, a device file, an image or a mount point [default: g2]
    #[arg(value_name = "NAME|FILE", conflicts_with = "device")]
    name: Option<OsString>,
    #[command(flatten)]
    device: DeviceFlags,
    #[command(flatten)]
    output: Output,
}

impl Arguments {
    pub fn run(self) -> Result<()> {
        let device = self.name.unwrap_or(self.device.name);
        let parameters = self.device.settings.applied_to(Path::new(&device))?;
        match parameters {
            DriveParameters::Sled(sled) => self
                .output
                .show(&DeviceSummary::new(sled)?, view::device::describe),
            DriveParameters::Disk(disk) => self
                .output
                .show(&DiskSummary::new(disk), view::device::describe_disk),
        }
    }
}
