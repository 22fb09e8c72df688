//! Plans of accesses become completion times, on a virtual or on the real clock.

mod accuracy;
mod clock;
mod drive_queue;
mod event_loop;
mod keep_awake;
mod pace;
mod plan;
mod polling;
mod read_ahead;
mod real_time;
mod replies;
mod request_log;
mod round_trip;
mod schedstat;
mod scheduler;
mod spin;
mod statistics;
mod timer;

pub use accuracy::Accuracy;
pub(crate) use accuracy::TOLERANCE;
pub(crate) use drive_queue::{QueuePolicy, Served};
pub(crate) use event_loop::{EventLoop, Observer};
pub(crate) use pace::Pace;
pub(crate) use plan::{DirectTransfer, Plan, Priority};
pub(crate) use polling::Polling;
pub(crate) use real_time::give_up_priority;
pub(crate) use request_log::RequestLog;
pub(crate) use round_trip::CALIBRATION_SAMPLES;
pub use scheduler::Scheduler;
pub(crate) use statistics::{Activity, Distribution, RecentRequest};
pub use statistics::{Io, Summary};
pub(crate) use timer::{Arrival, HostOptions, Timer, park_until};
