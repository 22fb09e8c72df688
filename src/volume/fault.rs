//! The faults that users can ask for.

use std::{ffi::OsString, path::Path};

use serde::{Deserialize, Serialize};

use crate::device::TipSelection;

/// A sector, by its number or as the first of a file.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(super) enum FaultTarget {
    Sector(u64),
    File(OsString),
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub(super) enum FaultKind {
    Crash(TipSelection),
    CrashUnder {
        target: FaultTarget,
        count: u64,
    },
    Defect {
        tip: u64,
        at: (i64, i64),
        radius: u64,
    },
    RandomDefects {
        count: u64,
        radius: u64,
    },
    BitFlips(u64),
    BitFlipRate(Rate),
    OffTrack(FaultTarget),
    ReadNoise(Rate),
    SeekErrors(Rate),
    Device,
}

/// A probability by its bits, so that one that is no number reaches the check that refuses it.
#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
pub(super) struct Rate(u64);

impl Rate {
    pub fn get(self) -> f64 {
        f64::from_bits(self.0)
    }
}

/// Damage to do to a device. Paths are relative to the filesystem's root, or lie below the mount
/// point.
///
/// ```
/// let fault = memsfs::Fault::crash_under_file("movie", 4).silent().seed(7);
/// ```
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Fault {
    pub(super) kind: FaultKind,
    pub(super) silent: bool,
    pub(super) seed: Option<u64>,
    pub(super) member: Option<usize>,
}

impl Fault {
    fn new(kind: FaultKind) -> Self {
        Self {
            kind,
            silent: false,
            seed: None,
            member: None,
        }
    }

    /// Crashes these tips.
    pub fn crash_tips(tips: impl IntoIterator<Item = u32>) -> Self {
        Self::new(FaultKind::Crash(TipSelection::Listed(
            tips.into_iter().map(u64::from).collect(),
        )))
    }

    /// Crashes any `count` of the tips in use.
    pub fn crash_random(count: u64) -> Self {
        Self::new(FaultKind::Crash(TipSelection::Random(count)))
    }

    /// Crashes `count` neighbors on the chip.
    pub fn crash_cluster(count: u64) -> Self {
        Self::new(FaultKind::Crash(TipSelection::Cluster(count)))
    }

    /// Crashes `count` of the tips that hold a sector.
    pub fn crash_under_sector(lbn: u64, count: u64) -> Self {
        Self::new(FaultKind::CrashUnder {
            target: FaultTarget::Sector(lbn),
            count,
        })
    }

    /// Crashes `count` of the tips that hold a file's first sector.
    pub fn crash_under_file(path: impl AsRef<Path>, count: u64) -> Self {
        Self::new(FaultKind::CrashUnder {
            target: FaultTarget::File(path.as_ref().into()),
            count,
        })
    }

    /// Damages a round area of the medium in a tip's region, `at` bits from its center in X and Y.
    pub fn defect(tip: u32, at: (i64, i64), radius_bits: u64) -> Self {
        Self::new(FaultKind::Defect {
            tip: tip.into(),
            at,
            radius: radius_bits,
        })
    }

    /// Damages `count` round areas of the medium anywhere.
    pub fn random_defects(count: u64, radius_bits: u64) -> Self {
        Self::new(FaultKind::RandomDefects {
            count,
            radius: radius_bits,
        })
    }

    /// Flips `count` stored bits of written sectors.
    pub fn bit_flips(count: u64) -> Self {
        Self::new(FaultKind::BitFlips(count))
    }

    /// Flips each stored bit of the written sectors with this probability.
    pub fn bit_flip_rate(rate: f64) -> Self {
        Self::new(FaultKind::BitFlipRate(Rate(rate.to_bits())))
    }

    /// Lets a sector's write also land one cylinder over.
    pub fn off_track_sector(lbn: u64) -> Self {
        Self::new(FaultKind::OffTrack(FaultTarget::Sector(lbn)))
    }

    /// The same for a file's first sector.
    pub fn off_track_file(path: impl AsRef<Path>) -> Self {
        Self::new(FaultKind::OffTrack(FaultTarget::File(path.as_ref().into())))
    }

    /// Flips each bit that is read with this probability, until the unmount or a rate of 0.
    pub fn read_noise(rate: f64) -> Self {
        Self::new(FaultKind::ReadNoise(Rate(rate.to_bits())))
    }

    /// Lets each seek miss with this probability, until the unmount or a rate of 0.
    pub fn seek_errors(rate: f64) -> Self {
        Self::new(FaultKind::SeekErrors(Rate(rate.to_bits())))
    }

    /// Destroys a whole member of an enclosure or a hybrid: its file is emptied.
    pub fn device(member: usize) -> Self {
        Self::new(FaultKind::Device).member(member)
    }

    /// Aims the fault at one member of an enclosure. One that names a sector or a file finds its
    /// member by itself.
    pub fn member(self, member: usize) -> Self {
        Self {
            member: Some(member),
            ..self
        }
    }

    /// Does not tell the controller of a crash: it has to find out through its codes.
    pub fn silent(self) -> Self {
        Self {
            silent: true,
            ..self
        }
    }

    /// Makes the random choices repeatable.
    pub fn seed(self, seed: u64) -> Self {
        Self {
            seed: Some(seed),
            ..self
        }
    }

    /// Whether it changes the image, and not only how a mount reads it.
    pub(super) fn is_lasting(&self) -> bool {
        !matches!(
            self.kind,
            FaultKind::ReadNoise(_) | FaultKind::SeekErrors(_)
        )
    }

    pub(crate) fn path_mut(&mut self) -> Option<&mut OsString> {
        match &mut self.kind {
            FaultKind::CrashUnder {
                target: FaultTarget::File(path),
                ..
            }
            | FaultKind::OffTrack(FaultTarget::File(path)) => Some(path),
            _ => None,
        }
    }
}

/// What an injection did.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Injection {
    /// In a sentence.
    pub description: String,
    /// The tips that crashed, or that a defect reaches.
    pub tips: Vec<u32>,
    /// The seed of the random choices.
    pub seed: u64,
    /// The sectors that the controller knows to be lost now.
    pub lost_sectors: u64,
}
