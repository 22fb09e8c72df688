//! Refusing a fault that makes no sense, before it is scheduled or anything is damaged.

use std::time::Duration;

use rand::SeedableRng;
use rand_pcg::Pcg64Mcg;

use super::{
    contents::RAW_HAS_NO_FILES,
    fault::{Delay, Fault, FaultKind, FaultTarget},
    open::Volume,
};
use crate::{
    array::BackingDevice,
    device::{BlockDevice, check_rate},
    error::{Error, Result},
    model::{Lbn, Span},
};

/// A year.
const MAX_WAIT: Duration = Duration::from_secs(365 * 86_400);

impl Volume {
    pub fn check_fault(&self, fault: &Fault) -> Result<()> {
        let too_long = |time| time > MAX_WAIT;
        let refusal = match fault.kind {
            _ if matches!(fault.delay, Some(Delay::Time(time)) if too_long(time)) => {
                "a fault can wait for at most a year"
            }
            _ if fault.member.is_some() && fault.hits_requests() => {
                "this fault is for the whole device, and takes no --member"
            }
            FaultKind::PowerCut if fault.is_torn && self.write_cache.is_none() => {
                "only a write in the write cache can be torn; mount with --write-cache SIZE"
            }
            FaultKind::IoErrors { count: Some(0), .. } => "the count must be at least 1",
            FaultKind::Stall(time) if time.is_zero() || too_long(time) => {
                "a stall must last longer than zero, and at most a year"
            }
            FaultKind::Wear(Duration::ZERO) => "--tip-mttf must be longer than zero",
            FaultKind::CrashUnder {
                target: FaultTarget::File(_),
                ..
            }
            | FaultKind::OffTrack(FaultTarget::File(_))
                if self.is_raw() =>
            {
                RAW_HAS_NO_FILES
            }
            _ => return self.with_device(|device| check_arguments(device, fault)),
        };
        Err(Error::invalid(refusal))
    }
}

/// Leaves out what may change before the fault strikes, such as whether a file exists.
fn check_arguments(device: &mut BackingDevice, fault: &Fault) -> Result<()> {
    let (random, member) = (&mut Pcg64Mcg::seed_from_u64(0), fault.member);
    if member.is_some() && !matches!(fault.kind, FaultKind::Device) {
        device.controller(member)?;
    }
    match fault.kind {
        FaultKind::Crash(ref choice) => device
            .controller(member)?
            .choose_tips(choice, random)
            .map(drop),
        FaultKind::CrashUnder { count: 0, .. } | FaultKind::BitFlips(0) => {
            Err(Error::invalid("the count must be at least 1"))
        }
        FaultKind::CrashUnder {
            target: FaultTarget::Sector(lbn),
            ..
        }
        | FaultKind::OffTrack(FaultTarget::Sector(lbn)) => {
            device.within(Span::new(Lbn(lbn), 1)).map(drop)
        }
        FaultKind::Defect { tip, at, radius } => device
            .controller(member)?
            .aim_defect(tip, at, radius)
            .map(drop),
        FaultKind::RandomDefects { count, radius } => device
            .controller(member)?
            .aim_random_defects(count, radius, random)
            .map(drop),
        FaultKind::BitFlips(_) => device.controller(member).map(drop),
        FaultKind::BitFlipRate(rate) => device
            .controller(member)
            .and(check_rate(rate.get()))
            .map(drop),
        FaultKind::ReadNoise(rate)
        | FaultKind::SeekErrors(rate)
        | FaultKind::IoErrors { rate, .. } => check_rate(rate.get()).map(drop),
        FaultKind::Device => device.member_to_kill(member).map(drop),
        _ => Ok(()),
    }
}
