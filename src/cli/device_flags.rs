//! The flags that describe a device: `--device` and `--set`.

use std::{ffi::OsString, fs::File, io::Read, path::Path};

use clap::Args;

use crate::{
    error::{Error, Result},
    model::{Parameters, normalized_key},
    text::{decode, show_path},
};

const MAX_DEVICE_FILE_BYTES: u64 = 1 << 20;

#[derive(Args, Clone)]
pub(super) struct Settings {
    /// Change one parameter; `memsfs device` lists them
    #[arg(long = "set", value_name = "KEY=VALUE")]
    settings: Vec<String>,
}

#[derive(Args, Clone)]
pub(super) struct DeviceFlags {
    /// g1, g2, g3, ibm, or a file as `memsfs device` prints it
    #[arg(
        id = "device",
        long = "device",
        value_name = "NAME|FILE",
        default_value = "g2"
    )]
    pub name: OsString,
    #[command(flatten)]
    pub settings: Settings,
}

impl DeviceFlags {
    pub fn parameters(&self) -> Result<Parameters> {
        self.settings.applied_to(Path::new(&self.name))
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
    let name = show_path(path);
    let mut bytes = Vec::new();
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
