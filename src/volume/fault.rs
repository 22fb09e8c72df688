//! The faults that users can ask for.

use std::{ffi::OsString, path::Path, time::Duration};

use serde::{Deserialize, Serialize};

use crate::{array::RequestKind, device::TipSelection};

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
    PowerCut,
    IoErrors {
        on: RequestKind,
        count: Option<u64>,
        rate: Rate,
    },
    Stall(Duration),
    /// With a tip's mean time to failure.
    Wear(Duration),
    Clear,
}

/// What a fault waits for, counted from its injection.
#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
pub(crate) enum Delay {
    Time(Duration),
    Writes(u64),
    Flushes(u64),
    /// It strikes just before the last of these.
    UntilFlush(u64),
    UntilRead(u64),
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
    pub(crate) seed: Option<u64>,
    pub(super) member: Option<usize>,
    #[serde(default)]
    pub(super) is_torn: bool,
    #[serde(default)]
    pub(crate) delay: Option<Delay>,
    #[serde(default)]
    pub(crate) waits: bool,
}

impl Fault {
    fn new(kind: FaultKind) -> Self {
        Self {
            kind,
            silent: false,
            seed: None,
            member: None,
            is_torn: false,
            delay: None,
            waits: false,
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

    /// Cuts the power of the host and of the device. What is not committed is lost, and so is a random part
    /// of the write cache. Every request fails until the next mount.
    pub fn power_cut() -> Self {
        Self::new(FaultKind::PowerCut)
    }

    /// Lets the device's next `count` requests of one kind fail. They change nothing.
    pub fn io_errors(on: RequestKind, count: u64) -> Self {
        Self::new(FaultKind::IoErrors {
            on,
            count: Some(count),
            rate: Rate(1_f64.to_bits()),
        })
    }

    /// Lets each request of one kind fail with this probability, until the unmount or a rate of 0.
    pub fn io_error_rate(on: RequestKind, rate: f64) -> Self {
        Self::new(FaultKind::IoErrors {
            on,
            count: None,
            rate: Rate(rate.to_bits()),
        })
    }

    /// Lets the device answer nothing for this long.
    pub fn stall(time: Duration) -> Self {
        Self::new(FaultKind::Stall(time))
    }

    /// Lets the tips in use crash at random until the unmount. Each has this mean time to failure.
    pub fn wear(tip_mttf: Duration) -> Self {
        Self::new(FaultKind::Wear(tip_mttf))
    }

    /// Ends all faults that are pending or still going on. Damage stays.
    pub fn clear() -> Self {
        Self::new(FaultKind::Clear)
    }

    /// Lets a power cut leave the sectors under the tips unreadable. That takes a write cache.
    pub fn torn(self) -> Self {
        Self {
            is_torn: true,
            ..self
        }
    }

    /// Strikes after this much time. It replaces any other delay.
    pub fn after(self, time: Duration) -> Self {
        self.delayed(Delay::Time(time))
    }

    /// Strikes once the device has had this many more writes. It replaces any other delay.
    pub fn after_writes(self, count: u64) -> Self {
        self.delayed(Delay::Writes(count))
    }

    /// Strikes once the device has had this many more flushes. It replaces any other delay.
    pub fn after_flushes(self, count: u64) -> Self {
        self.delayed(Delay::Flushes(count))
    }

    pub(crate) fn delayed(self, delay: Delay) -> Self {
        Self {
            delay: Some(delay),
            ..self
        }
    }

    /// Lets the injection of a delayed fault return only once it has struck.
    pub fn wait(self) -> Self {
        Self {
            waits: true,
            ..self
        }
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

    /// Its name on the command line.
    pub(crate) fn name(&self) -> &'static str {
        match self.kind {
            FaultKind::Crash(_) | FaultKind::CrashUnder { .. } => "crash",
            FaultKind::Defect { .. } | FaultKind::RandomDefects { .. } => "defect",
            FaultKind::BitFlips(_) | FaultKind::BitFlipRate(_) => "bit-flips",
            FaultKind::OffTrack(_) => "off-track",
            FaultKind::ReadNoise(_) => "noise",
            FaultKind::SeekErrors(_) => "seek-errors",
            FaultKind::Device => "device",
            FaultKind::PowerCut => "power-cut",
            FaultKind::IoErrors { .. } => "io-errors",
            FaultKind::Stall(_) => "stall",
            FaultKind::Wear(_) => "wear",
            FaultKind::Clear => "clear",
        }
    }

    pub(crate) fn is_power_cut(&self) -> bool {
        matches!(self.kind, FaultKind::PowerCut)
    }

    pub(crate) fn is_wear(&self) -> bool {
        matches!(self.kind, FaultKind::Wear(_))
    }

    pub(crate) fn is_clear(&self) -> bool {
        matches!(self.kind, FaultKind::Clear)
    }

    /// Whether it hits the requests of a mount, and leaves the medium alone.
    pub(super) fn hits_requests(&self) -> bool {
        matches!(
            self.kind,
            FaultKind::PowerCut
                | FaultKind::IoErrors { .. }
                | FaultKind::Stall(_)
                | FaultKind::Clear
        )
    }

    /// Whether it damages the image.
    pub(super) fn is_lasting(&self) -> bool {
        !self.hits_requests()
            && !matches!(
                self.kind,
                FaultKind::ReadNoise(_) | FaultKind::SeekErrors(_)
            )
    }

    pub(super) fn needs_mount(&self) -> bool {
        !self.is_lasting() || self.is_wear() || self.delay.is_some()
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
