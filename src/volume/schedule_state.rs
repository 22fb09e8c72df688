//! The faults that are pending or go on, and the record of those that have struck.

use std::{
    collections::VecDeque,
    sync::{Arc, OnceLock},
    thread::Thread,
    time::Instant,
};

use super::{
    fault::{Fault, Injection},
    fault_status::{FaultState, FaultStatus},
    wear::Wear,
};
use crate::{
    array::{Moment, RequestCounts},
    error::Result,
    units::{show_count, show_time},
};

/// A status lists this many of the last strikes.
const MAX_RECORDED: usize = 100;

/// Gets the result of a scheduled fault's strike, or else why it was canceled.
pub(crate) type Outcome = Arc<OnceLock<std::result::Result<Result<Injection>, &'static str>>>;

#[derive(Clone, Copy)]
pub(super) enum Due {
    At(Instant),
    On(Moment),
}

pub(super) struct Pending {
    pub id: u64,
    pub fault: Fault,
    pub seed: u64,
    pub due: Due,
    pub outcome: Outcome,
}

pub(super) struct Schedule {
    mounted_at: Instant,
    pub scheduled: u64,
    pub pending: Vec<Pending>,
    pub wear: Option<Wear>,
    pub record: VecDeque<FaultStatus>,
    /// The thread that waits for the times.
    pub thread: Option<Thread>,
}

impl Pending {
    pub fn due_at(&self) -> Option<Instant> {
        if let Due::At(time) = self.due {
            Some(time)
        } else {
            None
        }
    }

    pub fn describe(&self, counts: RequestCounts) -> String {
        let more = |nth: u64, done, noun| show_count(nth.saturating_sub(done), noun);
        let when = match self.due {
            Due::At(time) => format!(
                "in {}",
                show_time(time.saturating_duration_since(Instant::now()))
            ),
            Due::On(Moment::AfterWrite(nth)) => {
                format!("after {}", more(nth, counts.writes, "more write"))
            }
            Due::On(Moment::AfterFlush(nth)) => {
                format!("after {}", more(nth, counts.flushes, "more flush"))
            }
            Due::On(Moment::BeforeRead(nth)) => format!(
                "before the last of {}",
                more(nth, counts.reads, "more read")
            ),
            Due::On(Moment::BeforeFlush(nth)) => format!(
                "before the last of {}",
                more(nth, counts.flushes, "more flush")
            ),
        };
        format!("{} {when}", self.fault.name())
    }
}

impl Schedule {
    pub fn new() -> Self {
        Self {
            mounted_at: Instant::now(),
            scheduled: 0,
            pending: Vec::new(),
            wear: None,
            record: VecDeque::new(),
            thread: None,
        }
    }

    pub fn wake(&self) {
        self.thread.iter().for_each(Thread::unpark);
    }

    pub fn set_wear(&mut self, wear: Wear) {
        self.wear = Some(wear);
        self.wake();
    }

    pub fn note(&mut self, state: FaultState, description: String, seed: Option<u64>) {
        if self.record.len() == MAX_RECORDED {
            self.record.pop_front();
        }
        let at_ms = Some(1e3 * self.mounted_at.elapsed().as_secs_f64());
        self.record.push_back(FaultStatus {
            state,
            description,
            at_ms,
            seed,
        });
    }

    pub fn next_time(&self) -> Option<Instant> {
        let of_wear = self.wear.as_ref().and_then(Wear::due_at);
        self.pending
            .iter()
            .filter_map(Pending::due_at)
            .chain(of_wear)
            .min()
    }
}
