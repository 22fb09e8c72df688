//! Injected faults: what users can ask for, what each does, and those that a volume has.

mod deliveries;
mod fault;
mod medium;
mod requests;
mod schedule;
mod stall;
mod state;
mod status;
#[cfg(test)]
mod tests;
mod wear;

pub(crate) use deliveries::Deliveries;
pub(crate) use fault::Delay;
pub(super) use fault::FaultKind;
pub use fault::{Fault, Injection};
pub(crate) use schedule::Outcome;
pub(super) use state::{FaultContext, Faults};
pub use status::{FaultState, FaultStatus};
