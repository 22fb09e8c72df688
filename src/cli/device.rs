//! `memsfs device`, and the flags that describe a device wherever one is needed.

use std::{ffi::OsString, fs::File, io::Read, path::Path};

use clap::Args;

use super::output::Output;
use crate::{
    error::{Error, Result},
    model::{Parameters, normalized_key},
    text::{decode, show_path},
    view,
    volume::DeviceSummary,
};

const MAX_DEVICE_FILE_BYTES: u64 = 1 << 20;

#[derive(Args, Clone)]
pub(super) struct Settings {
    /// Change one parameter; `memsfs device` lists them
    #[arg(long = "set", value_name = "KEY=VALUE")]
    settings: Vec<String>,
}

#[derive(Args, Clone)]
pub(super) struct Description {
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

    pub fn has(&self, wanted: &str) -> bool {
        self.each()
            .flatten()
            .any(|(key, _)| normalized_key(key) == wanted)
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
pub(super) struct Arguments {
    /// g1, g2, g3, ibm, or a device file [default: g2]
    #[arg(value_name = "NAME|FILE", conflicts_with = "device")]
    name: Option<OsString>,
    #[command(flatten)]
    description: Description,
    #[command(flatten)]
    output: Output,
}

impl Arguments {
    pub fn run(self) -> Result<()> {
        let device = self.name.unwrap_or(self.description.device);
        let parameters = self.description.settings.applied_to(Path::new(&device))?;
        self.output
            .show(&DeviceSummary::new(parameters)?, view::device::describe)
    }
}
