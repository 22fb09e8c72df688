//! What a user can change about the disk, and the choice between it and a sled.

use serde::{Deserialize, Serialize};

use super::parameters::{Parameters, normalized_key};
use crate::error::{Error, Result};

pub(crate) const DISK_NAME: &str = "atlas10k";

/// That of the real drive, in its outermost zone.
const MIN_MEDIA_MB_PER_S: f64 = 28.6;

#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub(crate) struct DiskParameters {
    pub cache: bool,
    pub command_overhead_ms: f64,
    pub bus_mb_per_s: f64,
    /// In the outermost zone. None for that of the real drive.
    pub media_mb_per_s: Option<f64>,
}

impl Default for DiskParameters {
    /// As on the MEMS presets, commands cost nothing. The bus is the drive's Ultra160.
    fn default() -> Self {
        Self {
            cache: true,
            command_overhead_ms: 0.0,
            bus_mb_per_s: 160.0,
            media_mb_per_s: None,
        }
    }
}

fn within(key: &str, value: &str, low: f64, high: f64) -> Result<f64> {
    let number = value.parse().ok();
    number
        .filter(|number| (low..=high).contains(number))
        .ok_or_else(|| {
            Error::invalid(format!(
                "{key} = {value:?} is out of range; choose a number from {low} to {high}"
            ))
        })
}

impl DiskParameters {
    pub const KEYS: [&str; 4] = [
        "cache",
        "command_overhead_ms",
        "bus_mb_per_s",
        "media_mb_per_s",
    ];

    pub fn set(mut self, key: &str, value: &str) -> Result<Self> {
        let key = normalized_key(key);
        let value = value.trim().to_lowercase();
        let number = |low: f64, high: f64| within(&key, &value, low, high);
        match key.as_str() {
            "cache" => {
                let refuse = |_| Error::invalid("cache must be true or false");
                self.cache = value.parse().map_err(refuse)?;
            }
            "command_overhead_ms" => self.command_overhead_ms = number(0.0, 1e4)?,
            "bus_mb_per_s" => self.bus_mb_per_s = number(0.001, 1e9)?,
            "media_mb_per_s" => self.media_mb_per_s = Some(number(MIN_MEDIA_MB_PER_S, 1e4)?),
            _ => {
                return Err(Error::invalid(format!(
                    "the disk has no parameter {key:?}; choose one of {}",
                    Self::KEYS.join(", ")
                )));
            }
        }
        Ok(self)
    }

    /// The keys that have a value, each with that.
    pub fn entries(&self) -> impl Iterator<Item = (&'static str, String)> {
        let values = [
            Some(self.cache.to_string()),
            Some(self.command_overhead_ms.to_string()),
            Some(self.bus_mb_per_s.to_string()),
            self.media_mb_per_s.map(|rate| rate.to_string()),
        ];
        let entries = Self::KEYS.into_iter().zip(values);
        entries.filter_map(|(key, value)| Some((key, value?)))
    }

    /// For those that are read from an image.
    pub fn check(&self) -> Result<()> {
        self.entries()
            .try_for_each(|(key, value)| self.set(key, &value).map(drop))
    }
}

/// What `--device` and `--set` describe.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(untagged)]
pub(crate) enum DriveParameters {
    Sled(Parameters),
    Disk(DiskParameters),
}

impl DriveParameters {
    pub fn has_key(&self, key: &str) -> bool {
        let keys = match self {
            Self::Sled(_) => Parameters::KEYS,
            Self::Disk(_) => &DiskParameters::KEYS,
        };
        keys.contains(&&*normalized_key(key))
    }

    pub fn set(self, key: &str, value: &str) -> Result<Self> {
        match self {
            Self::Sled(sled) => sled.set(key, value).map(Self::Sled),
            Self::Disk(disk) => disk.set(key, value).map(Self::Disk),
        }
    }

    pub fn into_sled(self) -> Result<Parameters> {
        match self {
            Self::Sled(sled) => Ok(sled),
            Self::Disk(_) => Err(Error::invalid(format!(
                "this needs a MEMS device, and {DISK_NAME} is a disk; choose another --device"
            ))),
        }
    }
}
