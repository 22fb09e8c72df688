//! The calculators as users set them up. The defaults are the papers' values.

use std::time::Duration;

use super::{
    YEAR_H,
    array::ArrayModel,
    enclosure::{EnclosureModel, Repair},
    limits::{self, check_number, check_time, check_time_or_never, hours},
    reports::{ArrayReport, EccReport, EnclosureReport, SparesReport},
    spares::SpareEconomy,
};
use crate::{
    array::{Raid, Sparing},
    error::{Error, Result},
    model::Parameters,
};

const LIFETIME_H: f64 = 3.0 * YEAR_H;

/// A RAID-5 enclosure with spares, with or without service visits.
#[derive(Debug, Clone, Copy)]
#[must_use]
pub struct EnclosureCalculator {
    model: EnclosureModel,
    rebuild_h: Option<f64>,
    lifetime_h: f64,
}

impl Default for EnclosureCalculator {
    fn default() -> Self {
        Self {
            model: EnclosureModel::PAPER,
            rebuild_h: None,
            lifetime_h: LIFETIME_H,
        }
    }
}

impl EnclosureCalculator {
    /// 19 data members and 3 dedicated spares, which nobody replaces.
    pub fn new() -> Self {
        Self::default()
    }

    /// The data members. One more holds parity.
    pub fn data(mut self, members: usize) -> Self {
        self.model.data = members;
        self
    }

    /// The spare members.
    pub fn spares(mut self, members: usize) -> Self {
        self.model.spares = members;
        self
    }

    /// The mean life of a member. The default is 200,000 hours.
    pub fn mttf(mut self, time: Duration) -> Self {
        self.model.mttf_h = hours(time);
        self
    }

    /// The mean time to rebuild onto a spare. The default is 15 minutes, and with distributed sparing as much less as
    /// a simulated rebuild takes.
    pub fn rebuild_time(mut self, time: Duration) -> Self {
        self.rebuild_h = Some(hours(time));
        self
    }

    /// Where the spare space is.
    pub fn sparing(mut self, sparing: Sparing) -> Self {
        self.model.sparing = sparing;
        self
    }

    /// When a technician comes.
    pub fn repair(mut self, repair: Repair) -> Self {
        self.model.repair = repair;
        self
    }

    /// The mean wait for a visit. The default is a week.
    pub fn repair_time(mut self, time: Duration) -> Self {
        self.model.repair_h = hours(time);
        self
    }

    /// How long it is in service. The default is three years.
    pub fn lifetime(mut self, time: Duration) -> Self {
        self.lifetime_h = hours(time);
        self
    }

    /// How many times as likely a failure is while another is not repaired. The default is 1.
    pub fn correlation(mut self, factor: f64) -> Self {
        self.model.correlation = factor;
        self
    }

    /// The mean life of the controller, whose failure loses all data. The default is [`Duration::MAX`], which is never.
    pub fn controller_mttf(mut self, time: Duration) -> Self {
        self.model.controller_mttf_h = hours(time);
        self
    }

    /// The mean life of the power string that all members share. The default is never too.
    pub fn power_mttf(mut self, time: Duration) -> Self {
        self.model.power_mttf_h = hours(time);
        self
    }

    /// Fails if a value is out of range.
    pub fn calculate(&self) -> Result<EnclosureReport> {
        self.solve().map(|solved| solved.1)
    }

    pub(crate) fn solve(&self) -> Result<(EnclosureModel, EnclosureReport)> {
        let mut model = self.model;
        model.rebuild_h = self.rebuild_h.unwrap_or(model.rebuild_h);
        check_number("data", model.data as f64, 1.0..=limits::MAX_MEMBERS as f64)?;
        check_number(
            "spares",
            model.spares as f64,
            0.0..=limits::MAX_SPARES as f64,
        )?;
        check_number("correlation", model.correlation, limits::CORRELATION)?;
        check_time("mttf", model.mttf_h)?;
        check_time("rebuild_time", model.rebuild_h)?;
        check_time("repair_time", model.repair_h)?;
        check_time("lifetime", self.lifetime_h)?;
        check_time_or_never("controller_mttf", model.controller_mttf_h)?;
        check_time_or_never("power_mttf", model.power_mttf_h)?;
        if self.rebuild_h.is_none() {
            model = model.with_simulated_rebuild()?;
        }
        Ok((model, EnclosureReport::new(&model, self.lifetime_h)))
    }
}

/// A mirror, RAID-5 or RAID-6 whose members also get bad blocks.
#[derive(Debug, Clone, Copy)]
#[must_use]
pub struct ArrayCalculator {
    model: ArrayModel,
    lifetime_h: f64,
}

impl ArrayCalculator {
    /// With 2, 5 or 6 members, by the level.
    pub fn new(raid: Raid) -> Self {
        Self {
            model: ArrayModel::paper(raid),
            lifetime_h: LIFETIME_H,
        }
    }

    /// The data and parity members.
    pub fn members(mut self, members: usize) -> Self {
        self.model.members = members;
        self
    }

    /// The mean life of a member. The default is 100,000 hours.
    pub fn mttf(mut self, time: Duration) -> Self {
        self.model.mttf_h = hours(time);
        self
    }

    /// The mean time to replace and rebuild a member. The default is a day.
    pub fn repair_time(mut self, time: Duration) -> Self {
        self.model.repair_h = hours(time);
        self
    }

    /// The mean time between scrubs. The default is 30 days, and [`Duration::MAX`] is never.
    pub fn scrub_interval(mut self, time: Duration) -> Self {
        self.model.scrub_h = hours(time);
        self
    }

    /// How often a member gets bad blocks. The default is 0.01294.
    pub fn bad_block_rate(mut self, per_year: f64) -> Self {
        self.model.bad_blocks_per_year = per_year;
        self
    }

    /// How long it is in service. The default is three years.
    pub fn lifetime(mut self, time: Duration) -> Self {
        self.lifetime_h = hours(time);
        self
    }

    /// Fails if a value is out of range.
    pub fn calculate(&self) -> Result<ArrayReport> {
        self.solve().map(|solved| solved.1)
    }

    pub(crate) fn solve(&self) -> Result<(ArrayModel, ArrayReport)> {
        let model = self.model;
        check_members(model.raid, model.members)?;
        check_number(
            "bad_block_rate",
            model.bad_blocks_per_year,
            limits::BAD_BLOCKS_PER_YEAR,
        )?;
        check_time("mttf", model.mttf_h)?;
        check_time("repair_time", model.repair_h)?;
        check_time("lifetime", self.lifetime_h)?;
        check_time_or_never("scrub_interval", model.scrub_h)?;
        Ok((model, ArrayReport::new(&model, self.lifetime_h)))
    }
}

fn check_members(raid: Raid, members: usize) -> Result<()> {
    let choices = match raid {
        Raid::Mirror => 2..=2,
        Raid::Five => 3..=limits::MAX_MEMBERS,
        Raid::Six => 4..=limits::MAX_MEMBERS,
    };
    if choices.contains(&members) {
        return Ok(());
    }
    let choice = match choices.into_inner() {
        (least, most) if least == most => format!("the model has {least}"),
        (least, most) => format!("choose from {least} to {most}"),
    };
    Err(Error::invalid_option(format!(
        "--members {members} is out of range for RAID {raid}; {choice}"
    )))
}

/// The cheapest interval between service visits to a large installation.
#[derive(Debug, Clone, Copy)]
#[must_use]
pub struct SparesCalculator {
    economy: SpareEconomy,
}

impl Default for SparesCalculator {
    fn default() -> Self {
        Self {
            economy: SpareEconomy::PAPER,
        }
    }
}

impl SparesCalculator {
    /// For 10,000 devices.
    pub fn new() -> Self {
        Self::default()
    }

    /// The devices in use.
    pub fn devices(mut self, devices: usize) -> Self {
        self.economy.devices = devices as f64;
        self
    }

    /// The mean life of a device. The default is 200,000 hours.
    pub fn mttf(mut self, time: Duration) -> Self {
        self.economy.mttf_h = hours(time);
        self
    }

    /// The cost of a visit. The default is 300.
    pub fn visit_cost(mut self, cost: f64) -> Self {
        self.economy.visit_cost = cost;
        self
    }

    /// The price of a device. The default is 20.
    pub fn device_cost(mut self, cost: f64) -> Self {
        self.economy.device_cost = cost;
        self
    }

    /// The time in which a device loses all its value. The default is five years.
    pub fn depreciation(mut self, time: Duration) -> Self {
        self.economy.depreciation_h = hours(time);
        self
    }

    /// Fails if a value is out of range.
    pub fn calculate(&self) -> Result<SparesReport> {
        self.solve().map(|solved| solved.1)
    }

    pub(crate) fn solve(&self) -> Result<(SpareEconomy, SparesReport)> {
        let economy = self.economy;
        check_number("devices", economy.devices, 1.0..=limits::MAX_DEVICES as f64)?;
        check_number("visit_cost", economy.visit_cost, limits::COST)?;
        check_number("device_cost", economy.device_cost, limits::COST)?;
        check_time("mttf", economy.mttf_h)?;
        check_time("depreciation", economy.depreciation_h)?;
        Ok((economy, SparesReport::new(&economy)))
    }
}

/// How many of a device's sectors the two codes leave unreadable, if each bit is read wrong with this probability.
pub fn ecc(device: &Parameters, bit_error_rate: f64) -> Result<EccReport> {
    check_number("bit_error_rate", bit_error_rate, limits::BIT_ERROR_RATE)?;
    EccReport::new(device, bit_error_rate)
}
