//! The faults that users can ask for.

use std::{ffi::OsString, path::Path, time::Duration};

use serde::{Deserialize, Serialize};

use super::wear_event::WearEvent;
use crate::{
    device::TipSelection,
    host_interface::{Moment, RequestKind},
    model::TipWear,
};

/// A year.
pub(super) const MAX_WAIT: Duration = Duration::from_secs(365 * 86_400);

/// A sector, by its number or as the first of a file.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(in crate::volume) enum FaultTarget {
    Sector(u64),
    File(OsString),
}

/// What a fault hits. Its serialized form leaves these classes out.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(in crate::volume) enum FaultKind {
    /// Tips that go on crashing, with a tip's mean time to failure.
    Wear(Duration),
    #[serde(untagged)]
    Medium(MediumFault),
    #[serde(untagged)]
    Noise(NoiseFault),
    #[serde(untagged)]
    Requests(RequestFault),
}

impl FaultKind {
    /// Whether it damages the image.
    pub fn is_lasting(&self) -> bool {
        match self {
            Self::Medium(_) | Self::Wear(_) => true,
            Self::Noise(_) | Self::Requests(_) => false,
        }
    }
}

/// Damage that is done at one stroke, and stays in the image.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(in crate::volume) enum MediumFault {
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
    Device,
    /// On a virtual clock, for this long.
    YearsOfWear(TipWear, Duration),
}

/// Errors that a sled makes and gets over, for as long as the mount lasts.
#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
pub(in crate::volume) enum NoiseFault {
    ReadNoise(Rate),
    SeekErrors(Rate),
}

/// What hits the requests to the whole device, and leaves the medium alone.
#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
pub(in crate::volume) enum RequestFault {
    PowerCut,
    IoErrors {
        on: RequestKind,
        count: Option<u64>,
        rate: Rate,
    },
    Stall(Duration),
    Clear,
}

/// What a fault waits for, counted from its injection.
#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
pub(crate) enum Delay {
    Time(Duration),
    #[serde(untagged)]
    Until(Moment),
}

/// A probability by its bits, so that one that is no number reaches the check that refuses it.
#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
pub(in crate::volume) struct Rate(u64);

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
#[must_use]
pub struct Fault {
    pub(in crate::volume) kind: FaultKind,
    pub(super) silent: bool,
    pub(crate) seed: Option<u64>,
    pub(super) member: Option<usize>,
    #[serde(default)]
    pub(crate) is_torn: bool,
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

    fn of_medium(kind: MediumFault) -> Self {
        Self::new(FaultKind::Medium(kind))
    }

    fn of_noise(kind: NoiseFault) -> Self {
        Self::new(FaultKind::Noise(kind))
    }

    fn of_requests(kind: RequestFault) -> Self {
        Self::new(FaultKind::Requests(kind))
    }

    /// Crashes these tips.
    pub fn crash_tips(tips: impl IntoIterator<Item = u32>) -> Self {
        Self::of_medium(MediumFault::Crash(TipSelection::Listed(
            tips.into_iter().map(u64::from).collect(),
        )))
    }

    /// Crashes any `count` of the tips in use.
    pub fn crash_random(count: u64) -> Self {
        Self::of_medium(MediumFault::Crash(TipSelection::Random(count)))
    }

    /// Crashes `count` neighbors on the chip.
    pub fn crash_cluster(count: u64) -> Self {
        Self::of_medium(MediumFault::Crash(TipSelection::Cluster(count)))
    }

    /// Crashes `count` of the tips that hold a sector.
    pub fn crash_under_sector(lbn: u64, count: u64) -> Self {
        Self::of_medium(MediumFault::CrashUnder {
            target: FaultTarget::Sector(lbn),
            count,
        })
    }

    /// Crashes `count` of the tips that hold a file's first sector.
    pub fn crash_under_file(path: impl AsRef<Path>, count: u64) -> Self {
        Self::of_medium(MediumFault::CrashUnder {
            target: FaultTarget::File(path.as_ref().into()),
            count,
        })
    }

    /// Damages a round area of the medium in a tip's region, `at` bits from its center in X and Y.
    pub fn defect(tip: u32, at: (i64, i64), radius_bits: u64) -> Self {
        Self::of_medium(MediumFault::Defect {
            tip: tip.into(),
            at,
            radius: radius_bits,
        })
    }

    /// Damages `count` round areas of the medium anywhere.
    pub fn random_defects(count: u64, radius_bits: u64) -> Self {
        Self::of_medium(MediumFault::RandomDefects {
            count,
            radius: radius_bits,
        })
    }

    /// Flips `count` stored bits of written sectors.
    pub fn bit_flips(count: u64) -> Self {
        Self::of_medium(MediumFault::BitFlips(count))
    }

    /// Flips each stored bit of the written sectors with this probability.
    pub fn bit_flip_rate(rate: f64) -> Self {
        Self::of_medium(MediumFault::BitFlipRate(Rate(rate.to_bits())))
    }

    /// Lets a sector's write also land one cylinder over.
    pub fn off_track_sector(lbn: u64) -> Self {
        Self::of_medium(MediumFault::OffTrack(FaultTarget::Sector(lbn)))
    }

    /// The same for a file's first sector.
    pub fn off_track_file(path: impl AsRef<Path>) -> Self {
        Self::of_medium(MediumFault::OffTrack(FaultTarget::File(
            path.as_ref().into(),
        )))
    }

    /// Flips each bit that is read with this probability, until the unmount or a rate of 0.
    pub fn read_noise(rate: f64) -> Self {
        Self::of_noise(NoiseFault::ReadNoise(Rate(rate.to_bits())))
    }

    /// Lets each seek miss with this probability, until the unmount or a rate of 0.
    pub fn seek_errors(rate: f64) -> Self {
        Self::of_noise(NoiseFault::SeekErrors(Rate(rate.to_bits())))
    }

    /// Destroys a whole member of an enclosure or a hybrid: its file is emptied.
    pub fn device(member: usize) -> Self {
        Self::of_medium(MediumFault::Device).member(member)
    }

    /// Cuts the power of the host and of the device. What is not committed is lost, and so is a random part
    /// of the write cache. Every request fails until the next mount.
    pub fn power_cut() -> Self {
        Self::of_requests(RequestFault::PowerCut)
    }

    /// Lets the device's next `count` requests of one kind fail. They change nothing.
    pub fn io_errors(on: RequestKind, count: u64) -> Self {
        Self::of_requests(RequestFault::IoErrors {
            on,
            count: Some(count),
            rate: Rate(1_f64.to_bits()),
        })
    }

    /// Lets each request of one kind fail with this probability, until the unmount or a rate of 0.
    pub fn io_error_rate(on: RequestKind, rate: f64) -> Self {
        Self::of_requests(RequestFault::IoErrors {
            on,
            count: None,
            rate: Rate(rate.to_bits()),
        })
    }

    /// Lets the device answer nothing for this long.
    pub fn stall(time: Duration) -> Self {
        Self::of_requests(RequestFault::Stall(time))
    }

    /// Lets the tips in use crash at random until the unmount. Each has this mean time to failure.
    pub fn wear(tip_mttf: Duration) -> Self {
        Self::new(FaultKind::Wear(tip_mttf))
    }

    /// Lets tips crash for `time` on a virtual clock, with the rebuilds and the scrubs in between. That takes seconds, and also works
    /// on an image that is not mounted. The [`Injection`] tells what has happened.
    pub fn wear_for(wear: TipWear, time: Duration) -> Self {
        Self::of_medium(MediumFault::YearsOfWear(wear, time))
    }

    /// Ends all faults that are pending or still going on. Damage stays.
    pub fn clear() -> Self {
        Self::of_requests(RequestFault::Clear)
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
        self.delayed(Delay::Until(Moment::AfterWrite(count)))
    }

    /// Strikes once the device has had this many more flushes. It replaces any other delay.
    pub fn after_flushes(self, count: u64) -> Self {
        self.delayed(Delay::Until(Moment::AfterFlush(count)))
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
        match &self.kind {
            FaultKind::Medium(kind) => match kind {
                MediumFault::Crash(_) | MediumFault::CrashUnder { .. } => "crash",
                MediumFault::Defect { .. } | MediumFault::RandomDefects { .. } => "defect",
                MediumFault::BitFlips(_) | MediumFault::BitFlipRate(_) => "bit-flips",
                MediumFault::OffTrack(_) => "off-track",
                MediumFault::Device => "device",
                MediumFault::YearsOfWear(..) => "wear",
            },
            FaultKind::Wear(_) => "wear",
            FaultKind::Noise(NoiseFault::ReadNoise(_)) => "noise",
            FaultKind::Noise(NoiseFault::SeekErrors(_)) => "seek-errors",
            FaultKind::Requests(kind) => match kind {
                RequestFault::PowerCut => "power-cut",
                RequestFault::IoErrors { .. } => "io-errors",
                RequestFault::Stall(_) => "stall",
                RequestFault::Clear => "clear",
            },
        }
    }

    pub(crate) fn is_power_cut(&self) -> bool {
        matches!(self.kind, FaultKind::Requests(RequestFault::PowerCut))
    }

    /// The kind of request that it lets fail.
    pub(crate) fn failing_requests(&self) -> Option<RequestKind> {
        match self.kind {
            FaultKind::Requests(RequestFault::IoErrors { on, .. }) => Some(on),
            _ => None,
        }
    }

    /// Whether it does nothing unless a request follows.
    pub(crate) fn needs_request(&self) -> bool {
        !self.kind.is_lasting() && !self.is_power_cut()
    }

    pub(crate) fn is_wear(&self) -> bool {
        matches!(self.kind, FaultKind::Wear(_)) || self.years_of_wear().is_some()
    }

    pub(crate) fn years_of_wear(&self) -> Option<(TipWear, Duration)> {
        match self.kind {
            FaultKind::Medium(MediumFault::YearsOfWear(wear, time)) => {
                Some((if self.silent { wear.silent() } else { wear }, time))
            }
            _ => None,
        }
    }

    pub(crate) fn is_clear(&self) -> bool {
        matches!(self.kind, FaultKind::Requests(RequestFault::Clear))
    }

    pub(crate) fn needs_mount(&self) -> bool {
        !matches!(self.kind, FaultKind::Medium(_)) || self.delay.is_some()
    }

    pub(crate) fn path_mut(&mut self) -> Option<&mut OsString> {
        match &mut self.kind {
            FaultKind::Medium(
                MediumFault::CrashUnder {
                    target: FaultTarget::File(path),
                    ..
                }
                | MediumFault::OffTrack(FaultTarget::File(path)),
            ) => Some(path),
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
    /// The course of [years of wear](Fault::wear_for). Other faults have none.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub events: Vec<WearEvent>,
    /// After years of wear, the files that cannot be read in full. Other faults leave that to a scrub.
    #[serde(default)]
    pub damaged_files: Vec<String>,
}

#[cfg(test)]
mod tests {
    use super::*;

    /// A command reaches the daemon of an earlier release, and users may have saved faults.
    #[test]
    fn the_serialized_form_names_the_kind_and_the_delay_alone() {
        let second = Duration::from_secs(1);
        let time = r#"{"secs":1,"nanos":0}"#;
        for (fault, kind, delay) in [
            (Fault::device(0), r#""Device""#.into(), "null".into()),
            (
                Fault::bit_flips(u64::MAX).after_writes(2),
                r#"{"BitFlips":18446744073709551615}"#.into(),
                r#"{"Writes":2}"#.into(),
            ),
            (
                Fault::off_track_file("a").after_flushes(3),
                r#"{"OffTrack":{"File":{"Unix":[97]}}}"#.into(),
                r#"{"Flushes":3}"#.into(),
            ),
            (
                Fault::read_noise(0.0),
                r#"{"ReadNoise":0}"#.into(),
                "null".into(),
            ),
            (
                Fault::power_cut().after(second),
                r#""PowerCut""#.into(),
                format!(r#"{{"Time":{time}}}"#),
            ),
            (
                Fault::wear(second),
                format!(r#"{{"Wear":{time}}}"#),
                "null".into(),
            ),
        ] {
            let json = serde_json::to_value(&fault).unwrap();
            assert_eq!(
                [json["kind"].to_string(), json["delay"].to_string()],
                [kind, delay]
            );
            let read: Fault = serde_json::from_str(&json.to_string()).unwrap();
            assert_eq!(format!("{read:?}"), format!("{fault:?}"));
        }
    }
}
