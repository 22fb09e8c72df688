//! A scheduler that a user of the library has written.

use std::{
    fmt,
    panic::{AssertUnwindSafe, catch_unwind},
    sync::Arc,
};

use crate::error::{Error, Result};

/// Chooses the request that a sled serves next. Each sled gets a clone.
///
/// ```no_run
#[doc = include_str!("../../examples/aging_scheduler.rs")]
/// ```
pub trait CustomScheduler: Send + Sync + 'static {
    /// Returns an index into `waiting`, which is never empty and has the oldest request first.
    fn pick(&mut self, waiting: &[WaitingRequest]) -> usize;
}

/// A request in a sled's queue.
#[derive(Debug, Clone, Copy, PartialEq)]
#[non_exhaustive]
pub struct WaitingRequest {
    /// Its first sector.
    pub lbn: u64,
    /// Its length.
    pub sectors: u64,
    /// False for a read.
    pub is_write: bool,
    /// Since its arrival.
    pub waited_ms: f64,
    /// The time that the sled would need to reach it, from where it is now.
    pub positioning_ms: f64,
}

type MakeScheduler = dyn Fn() -> Box<dyn CustomScheduler> + Send + Sync;

/// Makes the clones. The options that hold it stay safe to unwind across, because only the clones change.
#[derive(Clone)]
pub(crate) struct SchedulerFactory(Arc<AssertUnwindSafe<Box<MakeScheduler>>>);

impl fmt::Debug for SchedulerFactory {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a custom scheduler")
    }
}

impl SchedulerFactory {
    pub fn new(scheduler: impl CustomScheduler + Clone) -> Self {
        let make = move || Box::new(scheduler.clone()) as Box<dyn CustomScheduler>;
        Self(Arc::new(AssertUnwindSafe(Box::new(make))))
    }

    pub(super) fn make(&self) -> GuardedScheduler {
        GuardedScheduler(Ok((self.0.0)()))
    }
}

/// After a wrong answer or a panic the oldest request goes first, so that a mount does not hang.
pub(super) struct GuardedScheduler(Result<Box<dyn CustomScheduler>>);

impl GuardedScheduler {
    pub fn pick(&mut self, waiting: &[WaitingRequest]) -> usize {
        let Ok(scheduler) = &mut self.0 else {
            return 0;
        };
        let mistake = match catch_unwind(AssertUnwindSafe(|| scheduler.pick(waiting))) {
            Ok(index) if index < waiting.len() => return index,
            Ok(index) => format!("picked index {index} in a queue of {}", waiting.len()),
            Err(_) => "panicked".to_owned(),
        };
        self.0 = Err(Error::invalid(format!(
            "the custom scheduler {mistake}, so requests were served in the order of their arrival from then on"
        )));
        0
    }

    pub fn failure(&self) -> Option<&Error> {
        self.0.as_ref().err()
    }
}
