//! The values that the calculators take.

use std::{ops::RangeInclusive, time::Duration};

use super::YEAR_H;
use crate::{
    error::{Error, Result},
    units::show_number,
};

/// With what users are told to choose from.
pub(crate) const HOURS: (RangeInclusive<f64>, &str) =
    (1e-7..=1e6 * YEAR_H, "choose a time from 1ms to 1000000y");
pub(crate) const MAX_MEMBERS: usize = 10_000;
pub(crate) const MAX_SPARES: usize = 64;
pub(crate) const MAX_DEVICES: usize = 1_000_000_000;
pub(crate) const CORRELATION: RangeInclusive<f64> = 1.0..=1e6;
pub(crate) const BAD_BLOCKS_PER_YEAR: RangeInclusive<f64> = 0.0..=1e6;
pub(crate) const COST: RangeInclusive<f64> = 1e-6..=1e12;
pub(crate) const BIT_ERROR_RATE: RangeInclusive<f64> = 1e-30..=0.5;

/// [`Duration::MAX`] is never.
pub(crate) fn hours(time: Duration) -> f64 {
    match time {
        Duration::MAX => f64::INFINITY,
        _ => time.as_secs_f64() / 3600.0,
    }
}

pub(super) fn check_time(name: &str, hours: f64) -> Result<()> {
    if HOURS.0.contains(&hours) {
        return Ok(());
    }
    Err(Error::invalid(format!("{name} is out of range")).advise(HOURS.1))
}

pub(super) fn check_time_or_never(name: &str, hours: f64) -> Result<()> {
    if hours.is_infinite() {
        return Ok(());
    }
    check_time(name, hours)
}

pub(crate) fn choices(range: &RangeInclusive<f64>) -> String {
    format!(
        "choose a number from {} to {}",
        show_number(*range.start()),
        show_number(*range.end())
    )
}

pub(super) fn check_number(name: &str, value: f64, range: RangeInclusive<f64>) -> Result<()> {
    if range.contains(&value) {
        return Ok(());
    }
    Err(
        Error::invalid(format!("{name} {} is out of range", show_number(value)))
            .advise(choices(&range)),
    )
}
