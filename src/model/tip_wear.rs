//! How tips fail over the years, for the calculator and for real images alike.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::error::{Error, Result};

const YEAR_S: f64 = 365.0 * 86_400.0;
const MAX_YEARS: f64 = 1e9;
const MAX_CLUSTER: u32 = 1000;

pub(crate) fn years(time: Duration) -> f64 {
    time.as_secs_f64() / YEAR_S
}

pub(crate) fn years_in_ms(ms: f64) -> f64 {
    ms / 1e3 / YEAR_S
}

/// How the tips of a device fail. Only those in use do, so a spare's life starts when it takes over.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
#[must_use]
pub struct TipWear {
    pub(crate) mttf: Duration,
    /// By its bits, so that one that is no number reaches the check that refuses it.
    shape_bits: u64,
    pub(crate) cluster: u32,
    pub(crate) is_silent: bool,
    pub(crate) scrub_interval: Option<Duration>,
}

impl TipWear {
    /// Each tip fails by itself, at any age alike, after this time on average. The controller is told at once.
    pub fn new(tip_mttf: Duration) -> Self {
        Self {
            mttf: tip_mttf,
            shape_bits: 1_f64.to_bits(),
            cluster: 1,
            is_silent: false,
            scrub_interval: None,
        }
    }

    /// Gives the lives a Weibull distribution with the same mean. Above 1 tips wear out, and below 1 they fail young.
    pub fn weibull_shape(self, shape: f64) -> Self {
        Self {
            shape_bits: shape.to_bits(),
            ..self
        }
    }

    /// Lets each failure take so many neighboring tips. Failures are as many times rarer.
    pub fn cluster(self, tips: u32) -> Self {
        Self {
            cluster: tips,
            ..self
        }
    }

    /// Does not tell the controller of crashes.
    pub fn silent(self) -> Self {
        Self {
            is_silent: true,
            ..self
        }
    }

    /// Lets crashes be silent, and wait for the next of these scrubs.
    pub fn scrub_interval(self, interval: Duration) -> Self {
        Self {
            scrub_interval: Some(interval),
            ..self.silent()
        }
    }

    pub(crate) fn shape(&self) -> f64 {
        f64::from_bits(self.shape_bits)
    }

    /// `span` is the time over which it is to go on, with the flag that gives that.
    pub(crate) fn check(&self, span: (&str, Duration)) -> Result<()> {
        let scrubs = self.scrub_interval.map(|it| ("--scrub-interval", it));
        for (flag, time) in [("--tip-mttf", self.mttf), span].into_iter().chain(scrubs) {
            if time < Duration::from_millis(1) || years(time) > MAX_YEARS {
                return Err(Error::invalid_option(format!(
                    "{flag} is out of range; choose from 1ms to {MAX_YEARS:e}y"
                )));
            }
        }
        if !(0.2..=20.0).contains(&self.shape()) {
            return Err(Error::invalid_option(
                "--weibull-shape is out of range; choose from 0.2 to 20",
            ));
        }
        check_cluster(self.cluster)
    }

    /// The time until a tip sets off a failure.
    pub(crate) fn lifetime(&self) -> Weibull {
        let shape = self.shape();
        let scale_years = years(self.mttf) / gamma(1.0 + 1.0 / shape);
        Weibull {
            shape,
            scale_years: scale_years * f64::from(self.cluster).powf(1.0 / shape),
        }
    }

    /// When a crash at this time is found, if ever. Scrubs come at the multiples of their interval.
    pub(crate) fn discovery_years(&self, crash_years: f64) -> f64 {
        match self.scrub_interval.map(years) {
            _ if !self.is_silent => crash_years,
            Some(interval) => ((crash_years / interval).ceil() * interval).max(crash_years),
            None => f64::INFINITY,
        }
    }
}

pub(crate) fn check_cluster(tips: u32) -> Result<()> {
    if (1..=MAX_CLUSTER).contains(&tips) {
        return Ok(());
    }
    Err(Error::invalid_option(format!(
        "--cluster {tips} is out of range; choose from 1 to {MAX_CLUSTER}"
    )))
}

#[derive(Debug, Clone, Copy)]
pub(crate) struct Weibull {
    pub shape: f64,
    scale_years: f64,
}

impl Weibull {
    /// The cumulative hazard at an age.
    pub fn hazard(self, years: f64) -> f64 {
        (years / self.scale_years).powf(self.shape)
    }

    /// The inverse of that. It makes a lifetime of an exponential number with a mean of 1.
    pub fn years_at(self, hazard: f64) -> f64 {
        match self.shape {
            1.0 => self.scale_years * hazard,
            shape => self.scale_years * hazard.powf(1.0 / shape),
        }
    }

    pub fn share_failed(self, years: f64) -> f64 {
        -(-self.hazard(years)).exp_m1()
    }
}

/// Stirling's series, which is exact to 1e-13 once `x` is shifted by 16.
fn gamma(x: f64) -> f64 {
    let z = x + 16.0;
    let series = (1.0 / 12.0 - (1.0 / 360.0 - 1.0 / (1260.0 * z * z)) / (z * z)) / z;
    let shifted = ((z - 0.5) * z.ln() - z + series).exp() * std::f64::consts::TAU.sqrt();
    shifted / (0..16).map(|step| x + f64::from(step)).product::<f64>()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_mean_life_is_the_same_for_every_shape() {
        let wear = TipWear::new(Duration::from_secs(200 * 365 * 86_400));
        for shape in [0.7, 1.0, 2.0, 10.0] {
            let lifetime = wear.weibull_shape(shape).lifetime();
            let surviving = (0..400_000)
                .map(|step| 1.0 - lifetime.share_failed(0.05 * (f64::from(step) + 0.5)));
            let mean_years = 0.05 * surviving.sum::<f64>();
            assert!((mean_years - 200.0).abs() < 0.01, "{shape}: {mean_years}");
        }
    }
}
