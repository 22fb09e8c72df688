//! What the calculator for tips finds, and how sure it is of that.

use serde::{Deserialize, Serialize};

use super::sampling::Outcome;

/// The normal quantile for 95%.
const Z: f64 = 1.959_964;

/// With fewer losses among the samples, a bound says more than their share does.
const LEAST_SAMPLED_LOSSES: usize = 100;

/// How likely a device is to lose data to dead tips, and what its protection costs. The device is taken to be full.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
#[must_use]
pub struct TipsReport {
    /// That any sector is lost. It is 0 only if a loss is impossible.
    pub loss_probability: f64,
    /// Whether that is an upper bound, because losses are too rare to sample.
    pub is_bound: bool,
    /// Its confidence interval, for 95%.
    pub loss_probability_interval: [f64; 2],
    /// The number of lives, or of sets of crashes, that were sampled.
    pub samples: u64,
    /// The mean time to the first loss. None for crashes at once.
    pub mttdl_years: Option<f64>,
    /// Its confidence interval, for 95%.
    pub mttdl_years_interval: Option<[f64; 2]>,
    /// The mean time until the last spare is used. None if none ever is.
    pub spares_out_years: Option<f64>,
    /// Its confidence interval, for 95%.
    pub spares_out_years_interval: Option<[f64; 2]>,
    /// The share of the sectors that is expected to be lost in the end, with the lives that lose none. With a bound, it follows from that.
    pub lost_sector_share: f64,
    /// Its confidence interval, for 95%.
    pub lost_sector_share_interval: [f64; 2],
    /// The sled's time to rebuild one tip.
    pub rebuild_s: f64,
    /// For each stripe.
    pub parity_tips: u32,
    /// Without those of converted groups.
    pub spare_tips: u32,
    /// All tips that hold no data: parity tips, spares, and those of converted groups.
    pub extra_tips: u64,
    /// Their share of all tips.
    pub extra_tip_share: f64,
    /// What transferring a gigabyte takes, without seeks. Parity tips add to it, and spares do not.
    pub energy_mj_per_gb: f64,
}

/// A value with its confidence interval.
#[derive(Debug, Clone, Copy)]
pub(super) struct Estimate {
    pub value: f64,
    pub interval: [f64; 2],
    pub is_bound: bool,
}

impl Estimate {
    /// None without values.
    pub fn mean_of(values: impl Iterator<Item = f64> + Clone) -> Option<Self> {
        let count = Some(values.clone().count() as f64).filter(|&count| count > 0.0)?;
        let mean = values.clone().sum::<f64>() / count;
        let variance =
            values.map(|value| (value - mean).powi(2)).sum::<f64>() / (count - 1.0).max(1.0);
        let margin = Z * (variance / count).sqrt();
        Some(Self {
            value: mean,
            interval: [(mean - margin).max(0.0), mean + margin],
            is_bound: false,
        })
    }

    /// Of a loss up to a time. `bound` is asked only if the samples leave something to gain.
    pub fn loss(outcomes: &[Outcome], years: f64, bound: impl FnOnce() -> f64) -> Self {
        let times = outcomes
            .iter()
            .filter_map(|outcome| outcome.first_loss_years);
        let losses = times.filter(|&first| first <= years).count();
        let [low, high] = wilson_interval(losses, outcomes.len());
        if losses >= LEAST_SAMPLED_LOSSES {
            return Self {
                value: losses as f64 / outcomes.len() as f64,
                interval: [low, high],
                is_bound: false,
            };
        }
        let value = bound().min(high);
        Self {
            value,
            interval: [low.min(value), value],
            is_bound: value > 0.0,
        }
    }
}

/// For 95%.
pub(super) fn wilson_interval(hits: usize, samples: usize) -> [f64; 2] {
    let n = samples as f64;
    let share = hits as f64 / n;
    let middle = share + Z * Z / (2.0 * n);
    let margin = Z * (share * (1.0 - share) / n + Z * Z / (4.0 * n * n)).sqrt();
    let [low, high] = [middle - margin, middle + margin].map(|end| end / (1.0 + Z * Z / n));
    [
        if hits == 0 { 0.0 } else { low },
        if hits == samples { 1.0 } else { high },
    ]
}
