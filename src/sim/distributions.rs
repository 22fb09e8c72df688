//! What the synthetic workloads draw from.

use rand::RngExt;
use rand_pcg::Pcg64Mcg;

/// Of the requests of the random workload.
pub(super) const READ_SHARE: f64 = 0.67;

/// With a mean of 1.
pub(crate) fn exponential(random: &mut Pcg64Mcg) -> f64 {
    -(1.0 - random.random::<f64>()).ln()
}
