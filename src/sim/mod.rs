//! The simulator: the mount's model and event loop on a virtual clock, fed by workloads and traces.

mod explore;
mod machine;
mod replay;
mod run;
mod simulation;
mod stand_in;
#[cfg(test)]
mod tests;
mod workload;

pub(crate) use explore::{Design, GOALS, best_design, explore, trade_off_plots};
pub(crate) use machine::Machine;
pub(crate) use replay::recorded_read_ahead;
pub use run::{Response, Run};
pub use simulation::Simulation;
pub(crate) use simulation::sweep;
pub(crate) use stand_in::StandIn;
pub use workload::{MixLayout, Workload};
pub(crate) use workload::{Request, Source};
