//! Read noise: bits that flip on their way from the medium, differently on each pass.

use rand::{RngExt, SeedableRng};
use rand_pcg::Pcg64Mcg;

/// Picks each of an endless run of bits with one probability, by drawing the gaps between picks.
#[derive(Debug)]
pub(super) struct Noise {
    random: Pcg64Mcg,
    log_of_miss: f64,
    gap: u64,
}

impl Noise {
    /// None for a rate of zero.
    pub fn new(rate: f64, seed: u64) -> Option<Self> {
        let random = Pcg64Mcg::seed_from_u64(seed);
        let mut noise = Self {
            random,
            log_of_miss: (-rate).ln_1p(),
            gap: 0,
        };
        noise.gap = noise.draw_gap();
        (rate > 0.0).then_some(noise)
    }

    fn draw_gap(&mut self) -> u64 {
        ((-self.random.random::<f64>()).ln_1p() / self.log_of_miss) as u64
    }

    /// The picks among the next `bits` bits.
    pub fn picks(&mut self, bits: u64) -> Vec<u64> {
        let mut picks = Vec::new();
        while self.gap < bits {
            picks.push(self.gap);
            self.gap = self.gap.saturating_add(1).saturating_add(self.draw_gap());
        }
        self.gap -= bits;
        picks
    }
}
