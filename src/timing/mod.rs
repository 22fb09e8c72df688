//! "Time later": plans of accesses become completion times, on a virtual or on the real clock.

mod event_loop;
mod plan;
mod queue;
mod read_ahead;
mod request_log;
mod station;
mod statistics;
mod timer;

pub(crate) use plan::{Access, Lane, Op, Plan};
pub use queue::Scheduler;
pub(crate) use request_log::RequestLog;
pub(crate) use station::Policy;
pub(crate) use statistics::{Activity, Usage, Visit};
pub use statistics::{Io, Summary};
pub(crate) use timer::{Pace, Timer};
