//! Injected faults: what users can ask for, what each does, and those that a volume has.

mod deliveries;
mod fault;
mod life;
mod medium;
mod requests;
mod schedule;
mod stall;
mod state;
mod status;
mod struck;
#[cfg(test)]
mod tests;
mod wear;
mod wear_event;

pub(crate) use deliveries::Deliveries;
pub(crate) use fault::Delay;
pub(super) use fault::FaultKind;
pub use fault::{Fault, Injection};
pub(super) use life::Life;
pub(crate) use schedule::Outcome;
pub(super) use state::{FaultContext, Faults};
pub use status::{FaultState, FaultStatus};
pub use wear_event::{WearEvent, WearEventKind};
