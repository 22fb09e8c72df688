//! What the actuators and the tips draw, in milliwatts.

use super::{geometry::Geometry, parameters::Parameters};

#[derive(Debug, Clone, Copy)]
pub(super) struct Power {
    /// What the actuators draw wherever the sled is.
    fixed_mw: f64,
    /// What one of them adds for each squared bit of displacement.
    mw_per_squared_bit: f64,
    /// The data and parity tips of one sector.
    pub sector_mw: f64,
}

impl Power {
    pub fn new(p: &Parameters, g: &Geometry) -> Self {
        // A coil's power goes with the square of its force, and each axis has half of `actuation_mw` at full force.
        let force_per_bit = p.spring_factor * p.bit_nm / (1e3 * p.travel_um / 2.0);
        let (fixed_mw, mw_per_squared_bit) = match p.actuation_by_force {
            true => (0.0, p.actuation_mw / 2.0 * force_per_bit.powi(2)),
            false => (p.actuation_mw, 0.0),
        };
        Self {
            fixed_mw,
            mw_per_squared_bit,
            sector_mw: (g.tips_per_sector + p.parity_tips_per_sector()) as f64 * p.tip_mw,
        }
    }

    /// The mean while the sled stays at `x` and moves steadily between two places in Y, all in bits from the center.
    pub fn actuation_mw(&self, x: i64, (from, to): (i64, i64)) -> f64 {
        let [x, from, to] = [x, from, to].map(|bits| bits as f64);
        let mean_squared_y = (from * from + from * to + to * to) / 3.0;
        self.fixed_mw + self.mw_per_squared_bit * (x * x + mean_squared_y)
    }
}
