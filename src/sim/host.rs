//! The host that a simulated machine is attached to. It is the same for any machine, so that they compare on equal terms.

use crate::model::Op;

/// It delays each request by itself. Requests do not wait for each other on its bus.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) struct Host {
    pub overhead_ms: f64,
    pub bus_mb_per_s: f64,
}

impl Host {
    /// Takes no time.
    pub const IDEAL: Self = Self {
        overhead_ms: 0.0,
        bus_mb_per_s: f64::INFINITY,
    };

    /// The one that measured DiskSim's validation trace of the Atlas 10K, as the quickest cached writes in the
    /// first half of that trace show it.
    pub const OF_VALIDATION_TRACE: Self = Self {
        overhead_ms: 0.19,
        bus_mb_per_s: 5.0,
    };

    /// What a request takes before the machine has it, and after the machine is done.
    pub(super) fn delays_ms(self, op: Op, bytes: u64) -> (f64, f64) {
        let bus_ms = bytes as f64 / self.bus_mb_per_s / 1e3;
        match op {
            Op::Read => (self.overhead_ms, bus_ms),
            Op::Write => (self.overhead_ms + bus_ms, 0.0),
        }
    }
}
