//! Plans of accesses become completion times, on a virtual or on the real clock.

mod drive_queue;
mod event_loop;
mod keep_awake;
mod pace;
mod plan;
mod read_ahead;
mod request_log;
mod scheduler;
mod statistics;
mod timer;

pub(crate) use drive_queue::{QueuePolicy, Served};
pub(crate) use event_loop::{EventLoop, Observer};
pub(crate) use pace::Pace;
pub(crate) use plan::{Plan, Priority};
pub(crate) use request_log::RequestLog;
pub use scheduler::Scheduler;
pub(crate) use statistics::{Activity, Distribution, RecentRequest};
pub use statistics::{Io, Summary};
pub(crate) use timer::Timer;
