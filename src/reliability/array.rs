//! Pâris's arrays: members fail, and get bad blocks that only a scrub finds.

use super::{DAY_H, YEAR_H, markov::Chain};
use crate::array::Raid;

#[derive(Debug, Clone, Copy)]
pub(crate) struct ArrayModel {
    pub raid: Raid,
    pub members: usize,
    pub mttf_h: f64,
    pub repair_h: f64,
    /// Infinite if there are no scrubs.
    pub scrub_h: f64,
    pub bad_blocks_per_year: f64,
}

impl ArrayModel {
    pub fn paper(raid: Raid) -> Self {
        Self {
            raid,
            members: [2, 5, 6][raid as usize],
            mttf_h: 100_000.0,
            repair_h: DAY_H,
            scrub_h: 30.0 * DAY_H,
            bad_blocks_per_year: 0.01294,
        }
    }

    /// A state's digits are the members that have failed, and those that have bad blocks (2 for two
    /// or more). A mirror is a RAID-5 of two.
    pub fn chain(&self) -> Chain {
        let [s00, s01, s02, s10, s11, s12, s20] = std::array::from_fn(|state| state);
        let fail = 1.0 / self.mttf_h;
        let bad_block = self.bad_blocks_per_year / YEAR_H;
        let repair = 1.0 / self.repair_h;
        let scrub = 1.0 / self.scrub_h;
        let n = self.members as f64;
        let mut chain = Chain::new(if self.raid == Raid::Six { 7 } else { 4 });
        let loss = chain.loss();
        // With one parity, every state past <10> is a loss.
        let mut add = |from: usize, to: usize, rate: f64| {
            if from < loss {
                chain.add(from, to.min(loss), rate);
            }
        };
        for (from, to, rate) in [
            (s00, s10, n * fail),
            (s00, s01, n * bad_block),
            (s01, s10, fail),
            (s01, s11, (n - 1.0) * fail),
            (s01, s02, (n - 1.0) * bad_block),
            (s01, s00, scrub),
            (s02, s12, n * fail),
            (s02, s00, scrub),
            (s10, s20, (n - 1.0) * fail),
            (s10, s11, (n - 1.0) * bad_block),
            (s10, s00, repair),
            (s11, s20, fail),
            (s11, loss, (n - 2.0) * fail),
            (s11, s12, (n - 2.0) * bad_block),
            (s11, s10, scrub),
            (s11, s01, repair),
            (s12, loss, (n - 1.0) * fail),
            (s12, s10, scrub),
            (s12, s02, repair),
            (s20, loss, (n - 2.0) * (fail + bad_block)),
            (s20, s10, 2.0 * repair),
        ] {
            add(from, to, rate);
        }
        chain
    }
}
