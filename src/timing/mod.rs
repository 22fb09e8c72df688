//! "Time later": plans of accesses become completion times, on a virtual or on the real clock.

mod awake;
mod event_loop;
mod plan;
mod queue;
mod read_ahead;
mod request_log;
mod station;
mod statistics;
mod timer;

pub(crate) use event_loop::{EventLoop, Observer};
pub(crate) use plan::{Lane, Plan};
pub use queue::Scheduler;
pub(crate) use request_log::RequestLog;
pub(crate) use station::{Policy, Served};
pub(crate) use statistics::{Activity, Distribution, Visit};
pub use statistics::{Io, Summary};
pub(crate) use timer::{Pace, Timer};
