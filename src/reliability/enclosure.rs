//! Hong's enclosure: RAID-5 with spares, with or without service visits.

use super::{DAY_H, markov::Chain};
use crate::{array::Sparing, error::Result, sim::distributed_rebuild_ratio, text::named};

/// When somebody comes to replace the dead members.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Repair {
    /// Never.
    None,
    /// Once the spares are used up.
    Preventive,
    /// Once the parity is used up too.
    Mandatory,
}

named!(Repair, "repair strategy", { None => "none", Preventive => "preventive", Mandatory => "mandatory" });

#[derive(Debug, Clone, Copy)]
pub(crate) struct EnclosureModel {
    pub data: usize,
    pub spares: usize,
    pub mttf_h: f64,
    pub rebuild_h: f64,
    pub sparing: Sparing,
    pub repair: Repair,
    pub repair_h: f64,
    /// How many times as likely a failure is while another is not repaired.
    pub correlation: f64,
    /// The mean lives of the two parts whose failure loses all data at once (§6.4). Infinite if they never fail.
    pub controller_mttf_h: f64,
    pub power_mttf_h: f64,
}

impl EnclosureModel {
    pub const PAPER: Self = Self {
        data: 19,
        spares: 3,
        mttf_h: 200_000.0,
        rebuild_h: 0.25,
        sparing: Sparing::Dedicated,
        repair: Repair::None,
        repair_h: 7.0 * DAY_H,
        correlation: 1.0,
        controller_mttf_h: f64::INFINITY,
        power_mttf_h: f64::INFINITY,
    };

    /// Takes `rebuild_h` for the time with dedicated spares, and shortens it as much as distributed ones do.
    pub fn with_simulated_rebuild(self) -> Result<Self> {
        if self.sparing == Sparing::Dedicated || self.spares == 0 {
            return Ok(self);
        }
        let rebuild_h = self.rebuild_h * distributed_rebuild_ratio(self.data + 1, self.spares)?;
        Ok(Self { rebuild_h, ..self })
    }

    /// Two states for each number of spares used: normal, and degraded. Visits are counted.
    pub fn chain(&self) -> Chain {
        let mut chain = Chain::new(2 * (self.spares + 1));
        for used in 0..=self.spares {
            let normal = 2 * used;
            let degraded = 2 * used + 1;
            // Idle spares do not fail. Distributed ones work like any member.
            let working = self.data
                + 1
                + if self.sparing == Sparing::Distributed {
                    self.spares - used
                } else {
                    0
                };
            chain.add(normal, degraded, working as f64 / self.mttf_h);
            chain.add(
                degraded,
                chain.loss(),
                self.correlation * (working - 1) as f64 / self.mttf_h,
            );
            for state in [normal, degraded] {
                chain.add(
                    state,
                    chain.loss(),
                    1.0 / self.controller_mttf_h + 1.0 / self.power_mttf_h,
                );
            }
            if used < self.spares {
                chain.add(degraded, normal + 2, 1.0 / self.rebuild_h);
                continue;
            }
            let visited: &[usize] = match self.repair {
                Repair::None => &[],
                Repair::Preventive => &[normal, degraded],
                Repair::Mandatory => &[degraded],
            };
            visited
                .iter()
                .for_each(|&state| chain.add_counted(state, 0, 1.0 / self.repair_h));
        }
        chain
    }

    /// The probability of more failures than `visits` visits make up for, with rebuilds and visits
    /// that take no time (§7.1).
    pub fn needs_more_than(&self, visits: usize, lifetime_h: f64) -> f64 {
        let borne = (self.spares
            + usize::from(self.repair != Repair::Preventive || self.spares == 0))
            * (visits + 1);
        let mean = (self.data + 1) as f64 * lifetime_h / self.mttf_h;
        let terms = (0..).scan(-mean, |log, failures: usize| {
            Some(std::mem::replace(log, *log + (mean / (failures + 1) as f64).ln()).exp())
        });
        match mean < borne as f64 {
            true => terms.skip(borne + 1).take(1000).sum(),
            false => 1.0 - terms.take(borne + 1).sum::<f64>(),
        }
    }
}
