//! The energy account: what the device has spent in each of its four states.

use std::ops::{Add, Sub};

use serde::{Deserialize, Serialize};

/// Energy in millijoules.
#[derive(Debug, Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Energy {
    /// Starting up, seeking, settling, turning around and parking.
    pub seek: f64,
    /// Sweeping rows: the actuators, and the tips that are switched on.
    pub transfer: f64,
    /// Ready, with nothing to do.
    pub idle: f64,
    /// Parked.
    pub inactive: f64,
    /// The sum of the four.
    pub total: f64,
    /// How much more `transfer` would be without compression.
    #[serde(default)]
    pub saved_by_compression: f64,
}

impl Energy {
    /// From milliwatts times milliseconds.
    pub(super) fn from_microjoules(seek: f64, transfer: f64, idle: f64, inactive: f64) -> Self {
        Self {
            seek: seek / 1000.0,
            transfer: transfer / 1000.0,
            idle: idle / 1000.0,
            inactive: inactive / 1000.0,
            total: (seek + transfer + idle + inactive) / 1000.0,
            saved_by_compression: 0.0,
        }
    }

    pub(super) fn saving(microjoules: f64) -> Self {
        Self {
            saved_by_compression: microjoules / 1000.0,
            ..Self::from_microjoules(0.0, -microjoules, 0.0, 0.0)
        }
    }

    fn combine(self, other: Self, op: impl Fn(f64, f64) -> f64) -> Self {
        Self {
            seek: op(self.seek, other.seek),
            transfer: op(self.transfer, other.transfer),
            idle: op(self.idle, other.idle),
            inactive: op(self.inactive, other.inactive),
            total: op(self.total, other.total),
            saved_by_compression: op(self.saved_by_compression, other.saved_by_compression),
        }
    }
}

impl Add for Energy {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        self.combine(other, f64::add)
    }
}

impl Sub for Energy {
    type Output = Self;

    fn sub(self, other: Self) -> Self {
        self.combine(other, f64::sub)
    }
}
