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

    fn names(&self) -> impl Iterator<Item = &Path> {
        let is_one = Path::new(&self.names).exists();
        let names = self
            .names
            .as_bytes()
            .split(move |&byte| byte == b',' && !is_one);
        names
            .unique()
            .map(|name| Path::new(OsStr::from_bytes(name)))
    }

    pub fn has_image(&self) -> bool {
        let is_preset = |name: &Path| Parameters::preset(&name.to_string_lossy()).is_ok();
        self.names().any(|name| !is_preset(name) && is_image(name))
    }

    /// For hybrids, which give the settings that a sled lacks to their disk.
    pub fn variants_with_disks(&self) -> Result<Vec<(DeviceVariant, DiskParameters)>> {
        let sled = DriveParameters::Sled(Parameters::default());
        let disk = DriveParameters::Disk(DiskParameters::default());
        let (of_disk, of_sled) = self.settings.iter().cloned().partition(|setting| {
            let key = setting.split('=').next().unwrap_or_default();
            disk.has_key(key) && !sled.has_key(key)
        });
        let variants = |names: &OsStr, settings| {
            Self {
                names: names.to_owned(),
                settings,
            }
            .variants()
        };
        let sleds = variants(&self.names, of_sled)?;
        let disks = variants(OsStr::new(DISK_NAME), of_disk)?;
        let both = itertools::iproduct!(sleds, disks).filter_map(|(mut sled, disk)| {
            sled.varied.extend(disk.varied);
            match disk.parameters {
                DriveParameters::Disk(disk) => Some((sled, disk)),
                DriveParameters::Sled(_) => None,
            }
        });
        Ok(both.collect())
    }

    /// One for each combination. Where sleds and the disk are mixed, each takes the settings that it has.
    pub fn variants(&self) -> Result<Vec<DeviceVariant>> {
        let named = |path: &Path| base(path).map(|base| DeviceVariant::new(show_path(path), base));
        let mut variants: Vec<DeviceVariant> = self.names().map(named).try_collect()?;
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

/// Or an enclosure, a hybrid or a mount point.
fn is_image(path: &Path) -> bool {
    path.is_dir() || (path.is_file() && File::open(path).is_ok_and(|file| Image::is_image(&file)))
}

/// A preset's name wins over a file of that name.
fn base(device: &Path) -> Result<DriveParameters> {
    let name = device.to_string_lossy();
    if name.trim().eq_ignore_ascii_case(DISK_NAME) {
        return Ok(DriveParameters::Disk(DiskParameters::default()));
    }
    let is_path =
        device.exists() || device.extension().is_some() || device.components().count() > 1;
    match Parameters::preset(&name) {
        Err(_) if is_image(device) => Ok(Target::new(device).snapshot(false)?.parameters),
        Err(_) if is_path => read_file(device),
        preset => preset.map(DriveParameters::Sled).map_err(|error| {
            error.advise(format!("or name a device file; the disk is {DISK_NAME}"))
        }),
    }
}

fn read_file(path: &Path) -> Result<DriveParameters> {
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
        .and_then(|text| DriveParameters::from_toml(&text))
        .map_err(|error| error.about(name))
}
