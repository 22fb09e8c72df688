//! The flags that describe a device, or a list of them: `--device` and `--set`.

use std::{
    ffi::{OsStr, OsString},
    fs::File,
    io::Read,
    os::unix::ffi::OsStrExt,
    path::Path,
};

use clap::Args;
use itertools::Itertools;

use crate::{
    error::{Error, Result},
    media::Image,
    model::{
        DISK_NAME, DeviceVariant, DiskParameters, DriveParameters, Parameters, normalized_key,
    },
    mount::Target,
    text::{decode, show_path},
};

const MAX_DEVICE_FILE_BYTES: u64 = 1 << 20;
const MAX_VARIANTS: usize = 1000;

#[derive(Args, Clone)]
pub(super) struct Settings {
    /// Change one parameter; `memsfs device` lists them
    #[arg(long = "set", value_name = "KEY=VALUE")]
    settings: Vec<String>,
}

#[derive(Args, Clone)]
pub(super) struct DeviceFlags {
    /// g1, g2, g3, ibm, the disk atlas10k, a file as `memsfs device` prints it, or an image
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

/// The same flags, with lists for values.
#[derive(Args, Clone)]
pub(super) struct DeviceLists {
    /// g1, g2, g3, ibm, the disk atlas10k, a file as `memsfs device` prints it, or an image
    #[arg(
        id = "device",
        long = "device",
        value_name = "NAME|FILE,...",
        default_value = "g2"
    )]
    names: OsString,
    /// Change one parameter, or try several values of it; `memsfs device` lists them
    #[arg(long = "set", value_name = "KEY=VALUE,...")]
    settings: Vec<String>,
}

impl DeviceFlags {
    pub fn parameters(&self) -> Result<DriveParameters> {
        self.settings.applied_to(Path::new(&self.name))
    }
}

impl DeviceLists {
    pub fn settings(&self) -> Settings {
        Settings {
            settings: self.settings.clone(),
        }
    }

    /// One for each combination. Where sleds and the disk are mixed, each takes the settings that it has.
    pub fn variants(&self) -> Result<Vec<DeviceVariant>> {
        let names = match Path::new(&self.names).exists() {
            true => vec![self.names.as_bytes()],
            false => Vec::from_iter(self.names.as_bytes().split(|&byte| byte == b',')),
        };
        let named = |name: &[u8]| -> Result<DeviceVariant> {
            let path = Path::new(OsStr::from_bytes(name));
            Ok(DeviceVariant::new(show_path(path), base(path)?))
        };
        let mut variants: Vec<DeviceVariant> =
            names.into_iter().unique().map(named).try_collect()?;
        let settings = self.settings();
        let settings: Vec<(&str, &str)> = settings.each().try_collect()?;
        for (nth, &(key, list)) in settings.iter().enumerate() {
            let is_overridden =
                |later: &(&str, &str)| normalized_key(later.0) == normalized_key(key);
            let varied = vary(&variants, key, list)?;
            if !settings[nth + 1..].iter().any(is_overridden) {
                variants = varied;
            }
        }
        Ok(variants)
    }
}

fn vary(variants: &[DeviceVariant], key: &str, list: &str) -> Result<Vec<DeviceVariant>> {
    let values = Vec::from_iter(list.split(',').map(str::trim).unique());
    if variants.len() * values.len() > MAX_VARIANTS {
        return Err(Error::invalid(format!(
            "--device and --set make more than {MAX_VARIANTS} devices; shorten their lists"
        )));
    }
    let is_known = variants.iter().any(|it| it.parameters.has_key(key));
    let mut varied = Vec::new();
    for variant in variants {
        if is_known && !variant.parameters.has_key(key) {
            varied.push(variant.clone());
            continue;
        }
        for &value in &values {
            let mut changed = variant.clone();
            changed.parameters = changed.parameters.set(key, value)?;
            let setting = (normalized_key(key), value.to_owned());
            changed.varied.extend((values.len() > 1).then_some(setting));
            varied.push(changed);
        }
    }
    Ok(varied)
}

impl Settings {
    pub fn applied_to(&self, device: &Path) -> Result<DriveParameters> {
        self.each().try_fold(base(device)?, |parameters, setting| {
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

/// A preset's name wins over a file of that name.
fn base(device: &Path) -> Result<DriveParameters> {
    let name = device.to_string_lossy();
    if name.trim().eq_ignore_ascii_case(DISK_NAME) {
        return Ok(DriveParameters::Disk(DiskParameters::default()));
    }
    let is_path =
        device.exists() || device.extension().is_some() || device.components().count() > 1;
    let is_image =
        || device.is_file() && File::open(device).is_ok_and(|file| Image::is_image(&file));
    match Parameters::preset(&name) {
        Err(_) if device.is_dir() || is_image() => {
            Ok(Target::new(device).snapshot(false)?.parameters)
        }
        Err(_) if is_path => read_file(device).map(DriveParameters::Sled),
        preset => preset.map(DriveParameters::Sled).map_err(|error| {
            error.advise(format!("or name a device file; the disk is {DISK_NAME}"))
        }),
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
