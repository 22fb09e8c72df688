//! `memsfs device`, and the flags that describe a device wherever one is needed.

use std::{ffi::OsString, fs::File, io::Read, path::Path};

use clap::Args;
use serde::Serialize;

use super::output::Output;
use crate::{
    ecc::STRIPE_TIPS,
    error::{Error, Result},
    model::{Parameters, Sled},
    text::{decode, show_path},
    units::show_size,
};

const MAX_DEVICE_FILE_BYTES: u64 = 1 << 20;

#[derive(Args, Clone)]
pub(crate) struct Settings {
    /// Change one parameter; `memsfs device` lists them
    #[arg(long = "set", value_name = "KEY=VALUE")]
    settings: Vec<String>,
}

#[derive(Args, Clone)]
pub(crate) struct Description {
    /// g1, g2, g3, ibm, or a file as `memsfs device` prints it
    #[arg(long, value_name = "NAME|FILE", default_value = "g2")]
    pub device: OsString,
    #[command(flatten)]
    pub settings: Settings,
}

impl Description {
    pub fn parameters(&self) -> Result<Parameters> {
        self.settings.applied_to(Path::new(&self.device))
    }
}

impl Settings {
    pub fn applied_to(&self, device: &Path) -> Result<Parameters> {
        let base = match Parameters::preset(&device.to_string_lossy()) {
            Err(_)
                if device.exists()
                    || device.extension().is_some()
                    || device.components().count() > 1 =>
            {
                read_file(device)?
            }
            preset => preset.map_err(|error| error.advise("or name a device file"))?,
        };
        self.each().try_fold(base, |parameters, setting| {
            setting.and_then(|(key, value)| parameters.set(key, value))
        })
    }

    /// Each key and its value.
    pub fn each(&self) -> impl Iterator<Item = Result<(&str, &str)>> {
        self.settings.iter().map(|setting| {
            let refuse = || {
                Error::invalid(format!(
                    "--set {setting:?} has no value; write KEY=VALUE, as in travel_um=20"
                ))
            };
            setting.split_once('=').ok_or_else(refuse)
        })
    }
}

fn read_file(path: &Path) -> Result<Parameters> {
    let (name, mut bytes) = (show_path(path), Vec::new());
    let read = File::open(path)
        .and_then(|file| file.take(MAX_DEVICE_FILE_BYTES + 1).read_to_end(&mut bytes));
    if read.map_err(|cause| Error::io(format!("cannot read the device file {name}"), cause))? as u64
        > MAX_DEVICE_FILE_BYTES
    {
        return Err(Error::invalid(format!(
            "{name} is too large for a device file, which has at most 1 MiB"
        )));
    }
    decode(&bytes)
        .and_then(|text| Parameters::from_toml(&text))
        .map_err(|error| error.about(name))
}

/// Print a device's parameters as a file that --device accepts, and what follows from them
#[derive(Args)]
#[command(after_help = "Example:\n  memsfs device g1 --set travel_um=20 > small.toml")]
pub(crate) struct Arguments {
    /// g1, g2, g3, ibm, or a device file [default: g2]
    #[arg(value_name = "NAME|FILE", conflicts_with = "device")]
    name: Option<OsString>,
    #[command(flatten)]
    description: Description,
    #[command(flatten)]
    output: Output,
}

#[derive(Serialize)]
struct Figures {
    parameters: Parameters,
    sectors: u64,
    capacity_bytes: u64,
    cylinders: u64,
    tracks_per_cylinder: u64,
    rows_per_track: u64,
    sectors_per_row: u64,
    physical_tips: u64,
    streaming_mb_per_s: f64,
}

impl Arguments {
    pub fn run(self) -> Result<()> {
        let device = self.name.unwrap_or(self.description.device);
        let parameters = self.description.settings.applied_to(Path::new(&device))?;
        let sled = Sled::new(&parameters)?;
        let (g, p) = (sled.geometry(), &parameters);
        let stripes = u64::from(p.tips).div_ceil(STRIPE_TIPS as u64);
        let figures = Figures {
            sectors: g.sectors(),
            capacity_bytes: g.capacity_bytes(),
            cylinders: g.cylinders,
            tracks_per_cylinder: g.tracks_per_cylinder,
            rows_per_track: g.rows_per_track,
            sectors_per_row: g.sectors_per_row,
            physical_tips: u64::from(p.tips)
                + stripes * u64::from(p.parity_tips)
                + u64::from(p.spare_tips),
            streaming_mb_per_s: sled.streaming_mb_per_s(),
            parameters,
        };
        self.output.show(&figures, |f| {
            format!(
                "{}\n# {} in {} sectors, on {} tips with parity and spares\n\
                 # {} cylinders of {} tracks, each {} rows of {} sectors\n\
                 # {:.1} MB/s along a track",
                f.parameters.to_toml(),
                show_size(f.capacity_bytes),
                f.sectors,
                f.physical_tips,
                f.cylinders,
                f.tracks_per_cylinder,
                f.rows_per_track,
                f.sectors_per_row,
                f.streaming_mb_per_s,
            )
        })
    }
}
