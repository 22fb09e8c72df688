//! The figures that each calculator reports.

use serde::Serialize;

use super::{
    YEAR_H,
    array::ArrayModel,
    codes::{block_code, sector_failure},
    enclosure::{EnclosureModel, Repair},
    markov::Chain,
    spares::SpareEconomy,
};
use crate::{error::Result, model::Parameters};

/// How long the data lasts.
#[derive(Debug, Clone, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Lifetime {
    /// The mean time to the loss of data.
    pub mttdl_years: f64,
    /// The probability of a loss within `lifetime_years`.
    pub loss_probability: f64,
    /// The time in service.
    pub lifetime_years: f64,
}

impl Lifetime {
    fn new(chain: &Chain, lifetime_h: f64) -> Self {
        Self {
            mttdl_years: chain.mean_life() / YEAR_H,
            loss_probability: chain.state_after(lifetime_h).loss_probability,
            lifetime_years: lifetime_h / YEAR_H,
        }
    }
}

/// The result of an [`EnclosureCalculator`](super::EnclosureCalculator).
#[derive(Debug, Clone, PartialEq, Serialize)]
#[non_exhaustive]
#[must_use]
pub struct EnclosureReport {
    /// How long its data lasts.
    #[serde(flatten)]
    pub lifetime: Lifetime,
    /// That of one member by itself, for comparison.
    pub single_device_loss_probability: f64,
    /// The probability that the controller fails. `loss_probability` includes it.
    pub controller_loss_probability: f64,
    /// The probability that the power string fails. `loss_probability` includes it.
    pub power_loss_probability: f64,
    /// The mean time of a rebuild.
    pub rebuild_hours: f64,
    /// The mean number of service visits.
    pub expected_visits: f64,
    /// The probability that one visit is not enough. None without repair.
    pub more_than_one_visit_probability: Option<f64>,
}

impl EnclosureReport {
    pub(crate) fn new(model: &EnclosureModel, lifetime_h: f64) -> Self {
        let chain = model.chain();
        let failure = |mttf_h: f64| -(-lifetime_h / mttf_h).exp_m1();
        Self {
            lifetime: Lifetime::new(&chain, lifetime_h),
            single_device_loss_probability: failure(model.mttf_h),
            controller_loss_probability: failure(model.controller_mttf_h),
            power_loss_probability: failure(model.power_mttf_h),
            rebuild_hours: model.rebuild_h,
            expected_visits: chain.state_after(lifetime_h).events,
            more_than_one_visit_probability: (model.repair != Repair::None)
                .then(|| model.needs_more_than(1, lifetime_h)),
        }
    }
}

/// The result of an [`ArrayCalculator`](super::ArrayCalculator).
#[derive(Debug, Clone, PartialEq, Serialize)]
#[non_exhaustive]
#[must_use]
pub struct ArrayReport {
    /// How long its data lasts.
    #[serde(flatten)]
    pub lifetime: Lifetime,
    /// The mean time to a loss if members got no bad blocks.
    pub mttdl_without_bad_blocks_years: f64,
}

impl ArrayReport {
    pub(crate) fn new(model: &ArrayModel, lifetime_h: f64) -> Self {
        let ideal = ArrayModel {
            bad_blocks_per_year: 0.0,
            ..*model
        };
        Self {
            lifetime: Lifetime::new(&model.chain(), lifetime_h),
            mttdl_without_bad_blocks_years: ideal.chain().mean_life() / YEAR_H,
        }
    }
}

/// The result of a [`SparesCalculator`](super::SparesCalculator).
#[derive(Debug, Clone, PartialEq, Serialize)]
#[non_exhaustive]
#[must_use]
pub struct SparesReport {
    /// The cheapest time between visits.
    pub interval_days: f64,
    /// The spares that are used in that time.
    pub spares_used: f64,
    /// The devices that fail each day.
    pub failures_per_day: f64,
    /// What the visits and the waiting spares cost each day.
    pub daily_cost: f64,
}

impl SparesReport {
    pub(crate) fn new(economy: &SpareEconomy) -> Self {
        let interval_days = economy.best_interval_days();
        let failures_per_day = economy.failures_per_day();
        Self {
            interval_days,
            spares_used: interval_days * failures_per_day,
            failures_per_day,
            daily_cost: economy.daily_cost(interval_days),
        }
    }
}

/// The result of [`ecc`](super::ecc).
#[derive(Debug, Clone, PartialEq, Serialize)]
#[non_exhaustive]
#[must_use]
pub struct EccReport {
    /// The share of subsectors with more bad bits than their check corrects.
    pub subsector_failure_probability: f64,
    /// The share of sectors that cannot be read.
    pub sector_failure_probability: f64,
    /// How many that is on the whole device.
    pub unreadable_sectors: f64,
    /// For comparison, the share of data in one block code over 512 bytes. None if no such code is strong enough.
    pub space_efficiency_512_bytes: Option<f64>,
    /// The share of data in one block code over 8 bytes, likewise.
    pub space_efficiency_8_bytes: Option<f64>,
}

impl EccReport {
    pub(crate) fn new(device: &Parameters, bit_error_rate: f64) -> Result<Self> {
        let (subsector, sector) = sector_failure(device, device.parity_tips, bit_error_rate)?;
        let sectors = device.capacity_bytes()? / u64::from(device.sector_bytes);
        let efficiency =
            |bytes, symbol_bits| block_code(bytes, symbol_bits, bit_error_rate).map(|code| code.1);
        Ok(Self {
            subsector_failure_probability: subsector,
            sector_failure_probability: sector,
            unreadable_sectors: sector * sectors as f64,
            space_efficiency_512_bytes: efficiency(512, 9),
            space_efficiency_8_bytes: efficiency(8, 8),
        })
    }
}
