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

#[derive(Serialize)]
pub(crate) struct Lifetime {
    pub mttdl_years: f64,
    /// Within `lifetime_years`.
    pub loss_probability: f64,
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

#[derive(Serialize)]
pub(crate) struct EnclosureReport {
    #[serde(flatten)]
    pub lifetime: Lifetime,
    pub single_device_loss_probability: f64,
    /// What each would be by itself. `loss_probability` includes both.
    pub controller_loss_probability: f64,
    pub power_loss_probability: f64,
    pub rebuild_hours: f64,
    pub expected_visits: f64,
    /// None without repair.
    pub more_than_one_visit_probability: Option<f64>,
}

impl EnclosureReport {
    pub fn new(model: &EnclosureModel, lifetime_h: f64) -> Self {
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

#[derive(Serialize)]
pub(crate) struct ArrayReport {
    #[serde(flatten)]
    pub lifetime: Lifetime,
    pub mttdl_without_bad_blocks_years: f64,
}

impl ArrayReport {
    pub fn new(model: &ArrayModel, lifetime_h: f64) -> Self {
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

#[derive(Serialize)]
pub(crate) struct SparesReport {
    pub interval_days: f64,
    pub spares_used: f64,
    pub failures_per_day: f64,
    pub daily_cost: f64,
}

impl SparesReport {
    pub fn new(economy: &SpareEconomy) -> Self {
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

#[derive(Serialize)]
pub(crate) struct EccReport {
    pub subsector_failure_probability: f64,
    pub sector_failure_probability: f64,
    pub unreadable_sectors: f64,
    /// Of a single block code, for comparison. None if no such code is strong enough.
    pub space_efficiency_512_bytes: Option<f64>,
    pub space_efficiency_8_bytes: Option<f64>,
}

impl EccReport {
    pub fn new(device: &Parameters, bit_error_rate: f64) -> Result<Self> {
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
