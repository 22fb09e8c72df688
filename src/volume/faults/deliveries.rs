//! What faults have really done. One that is armed does nothing until a request meets it.

use super::fault::{Fault, FaultKind, NoiseFault, RequestFault};

/// Counts that only rise while a volume is mounted.
#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct Deliveries {
    /// For each kind of request.
    pub(super) failed_requests: [u64; 3],
    pub(super) stalled_requests: u64,
    pub(super) worn_tips: u64,
    pub(super) bad_reads: u64,
    pub(super) seek_errors: u64,
}

impl Deliveries {
    /// Whether a fault that has struck since `before` has had its effect.
    pub fn include(self, fault: &Fault, before: Self) -> bool {
        let has_risen = |count: &dyn Fn(Self) -> u64| count(self) > count(before);
        match fault.kind {
            FaultKind::Requests(RequestFault::IoErrors { on, .. }) => {
                has_risen(&|counts| counts.failed_requests[on as usize])
            }
            FaultKind::Requests(RequestFault::Stall(_)) => {
                has_risen(&|counts| counts.stalled_requests)
            }
            FaultKind::Wear(_) => has_risen(&|counts| counts.worn_tips),
            FaultKind::Noise(NoiseFault::ReadNoise(_)) => has_risen(&|counts| counts.bad_reads),
            FaultKind::Noise(NoiseFault::SeekErrors(_)) => has_risen(&|counts| counts.seek_errors),
            FaultKind::Medium(_) | FaultKind::Requests(_) => true,
        }
    }
}
