//! The faults that hit a mount's requests and leave the medium alone: their checks, and the part that the device plays.

use std::time::Duration;

use super::fault::{MAX_WAIT, NoiseFault, RequestFault};
use crate::{
    array::BackingDevice,
    device::check_rate,
    error::{Error, Result},
    host_interface::InterfaceFault,
    timing::Timer,
};

impl RequestFault {
    /// `can_tear` says that the fault asks for no torn write, or that there is a write cache.
    pub(super) fn check(self, can_tear: bool) -> Result<()> {
        let refusal = match self {
            Self::PowerCut if !can_tear => {
                "only a write in the write cache can be torn; mount with --write-cache SIZE"
            }
            Self::IoErrors { count: Some(0), .. } => "the count must be at least 1",
            Self::IoErrors { rate, .. } => return check_rate(rate.get()).map(drop),
            Self::Stall(time) if time == Duration::ZERO || time > MAX_WAIT => {
                "a stall must last longer than zero, and at most a year"
            }
            Self::PowerCut | Self::Stall(_) | Self::Clear => return Ok(()),
        };
        Err(Error::invalid(refusal).in_library("--write-cache SIZE", "write_cache"))
    }

    /// The fault as the device carries it out by itself, if it does.
    pub(super) fn for_interface(self, is_torn: bool, seed: u64) -> Option<InterfaceFault> {
        match self {
            Self::PowerCut => Some(InterfaceFault::PowerCut { is_torn, seed }),
            Self::IoErrors { on, count, rate } => Some(InterfaceFault::IoErrors {
                on,
                count,
                rate: rate.get(),
                seed,
            }),
            Self::Stall(_) | Self::Clear => None,
        }
    }
}

impl NoiseFault {
    pub(super) fn check(self) -> Result<()> {
        let (Self::ReadNoise(rate) | Self::SeekErrors(rate)) = self;
        check_rate(rate.get()).map(drop)
    }

    /// Without a `member` it is for all. Says what it did.
    pub(super) fn strike(
        self,
        device: &mut BackingDevice,
        timer: &Timer,
        member: Option<usize>,
        seed: u64,
    ) -> Result<String> {
        match self {
            Self::ReadNoise(rate) => {
                let rate = check_rate(rate.get())?;
                if member.is_some() {
                    device.controller(member)?.set_read_noise(rate, seed);
                } else {
                    for (sled, nth) in device.live_controllers().zip(0..) {
                        sled.set_read_noise(rate, seed.wrapping_add(nth));
                    }
                }
                Ok(format!(
                    "each bit that is read now flips with probability {rate}"
                ))
            }
            Self::SeekErrors(rate) => {
                if member.is_some() {
                    device.controller(member)?;
                }
                let rate = check_rate(rate.get())?;
                timer.set_seek_errors(member, rate, seed);
                Ok(format!("each seek now misses with probability {rate}"))
            }
        }
    }
}
