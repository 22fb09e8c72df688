//! Hong's economy of spares (§7.2): visits cost money, and so do spares that lose their value.

use super::{DAY_H, YEAR_H};

#[derive(Debug, Clone, Copy)]
pub(crate) struct SpareEconomy {
    pub devices: f64,
    pub mttf_h: f64,
    pub visit_cost: f64,
    pub device_cost: f64,
    pub depreciation_h: f64,
}

impl SpareEconomy {
    pub const PAPER: Self = Self {
        devices: 10_000.0,
        mttf_h: 200_000.0,
        visit_cost: 300.0,
        device_cost: 20.0,
        depreciation_h: 5.0 * YEAR_H,
    };

    pub fn failures_per_day(&self) -> f64 {
        -self.devices * (-DAY_H / self.mttf_h).exp_m1()
    }

    fn daily_depreciation(&self) -> f64 {
        self.device_cost * DAY_H / self.depreciation_h
    }

    /// The visits and the waiting spares, without the failed devices, which cost the same anyway.
    pub fn daily_cost(&self, interval_days: f64) -> f64 {
        self.visit_cost / interval_days
            + self.daily_depreciation() * self.failures_per_day() * interval_days / 2.0
    }

    pub fn best_interval_days(&self) -> f64 {
        (2.0 * self.visit_cost / (self.failures_per_day() * self.daily_depreciation())).sqrt()
    }
}
