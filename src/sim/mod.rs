//! The simulator: the mount's model and event loop on a virtual clock, fed by workloads and traces.

mod degraded;
mod distributions;
mod explore;
mod host;
mod layout_mix;
mod machine;
mod rebuild;
mod replay;
mod result;
mod run;
mod simulated_device;
mod simulation;
mod stand_in;
mod sweep;
#[cfg(test)]
mod tests;
mod workload;

pub use crate::trace::Response;
pub(crate) use degraded::MemberFailure;
pub(crate) use distributions::exponential;
pub(crate) use explore::{Design, GOALS, SUBSECTOR_BITS, best_design, explore, trade_off_plots};
pub(crate) use host::Host;
pub use layout_mix::MixLayout;
pub(crate) use layout_mix::{SMALL_BYTES, mix_sizes};
pub(crate) use machine::{Machine, controller_cache};
pub(crate) use rebuild::distributed_rebuild_ratio;
pub(crate) use replay::recorded_read_ahead;
pub use result::Run;
pub(crate) use result::RunOnDevice;
pub use simulation::Simulation;
pub(crate) use stand_in::StandIn;
pub(crate) use sweep::sweep;
pub(crate) use workload::Source;
pub use workload::Workload;
