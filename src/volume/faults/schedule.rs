//! The faults that wait for a time or for a request.

use std::{
    sync::{Arc, OnceLock},
    time::Instant,
};

use super::{
    fault::{Delay, Fault, Injection},
    status::{FaultState, FaultStatus},
};
use crate::{
    error::{Error, Result},
    host_interface::{Moment, RequestCounts},
    units::{show_count, show_time},
};

const MAX_PENDING: usize = 1000;

/// Gets the result of a scheduled fault's strike, or else why it was canceled.
pub(crate) type Outcome = Arc<OnceLock<std::result::Result<Result<Injection>, &'static str>>>;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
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

#[derive(Default)]
pub(super) struct Schedule {
    last_id: u64,
    pending: Vec<Pending>,
}

impl Pending {
    fn due_at(&self) -> Option<Instant> {
        match self.due {
            Due::At(time) => Some(time),
            Due::On(_) => None,
        }
    }

    pub fn describe(&self, counts: RequestCounts) -> String {
        let when = match self.due {
            Due::At(time) => format!(
                "in {}",
                show_time(time.saturating_duration_since(Instant::now()))
            ),
            Due::On(moment) => {
                let (side, done, noun) = match moment {
                    Moment::BeforeRead(_) => ("before the last of", counts.reads, "more read"),
                    Moment::BeforeWrite(_) => ("before the last of", counts.writes, "more write"),
                    Moment::BeforeFlush(_) => ("before the last of", counts.flushes, "more flush"),
                    Moment::AfterWrite(_) => ("after", counts.writes, "more write"),
                    Moment::AfterFlush(_) => ("after", counts.flushes, "more flush"),
                    Moment::AfterChange(_) => ("after", counts.changes, "more change"),
                };
                format!(
                    "{side} {}",
                    show_count(moment.nth().saturating_sub(done), noun)
                )
            }
        };
        format!("{} {when}", self.fault.name())
    }
}

impl Schedule {
    /// The fault's delay counts from `now`, and from the requests so far. Without one it is due at once.
    pub fn add(
        &mut self,
        fault: &Fault,
        seed: u64,
        now: Instant,
        counts: RequestCounts,
    ) -> Result<&Pending> {
        if self.pending.len() == MAX_PENDING {
            return Err(Error::invalid(format!(
                "{MAX_PENDING} faults are pending, which is the limit; `inject clear` ends them"
            )));
        }
        let due = match fault.delay {
            Some(Delay::Time(time)) => Due::At(now + time),
            Some(Delay::Until(moment)) if moment.nth() > 0 => Due::On(moment.after(counts)),
            Some(Delay::Until(_)) | None => Due::At(now),
        };
        self.last_id += 1;
        Ok(self.pending.push_mut(Pending {
            id: self.last_id,
            fault: fault.clone(),
            seed,
            due,
            outcome: Outcome::default(),
        }))
    }

    pub fn take(&mut self, id: u64) -> Option<Pending> {
        let index = self.pending.iter().position(|pending| pending.id == id)?;
        Some(self.pending.remove(index))
    }

    /// The first of those whose time has come.
    pub fn take_due(&mut self, now: Instant) -> Option<Pending> {
        let timed = self.pending.iter();
        let timed = timed.filter_map(|pending| Some((pending.due_at()?, pending.id)));
        let (_, id) = timed.min().filter(|first| first.0 <= now)?;
        self.take(id)
    }

    pub fn next_time(&self) -> Option<Instant> {
        self.pending.iter().filter_map(Pending::due_at).min()
    }

    /// Drops all, with `cause` as their outcome, and counts them.
    pub fn cancel(&mut self, cause: &'static str) -> usize {
        let canceled = std::mem::take(&mut self.pending);
        for pending in &canceled {
            let _ = pending.outcome.set(Err(cause));
        }
        canceled.len()
    }

    pub fn statuses(&self, counts: RequestCounts) -> impl Iterator<Item = FaultStatus> {
        self.pending.iter().map(move |pending| FaultStatus {
            state: FaultState::Pending,
            description: pending.describe(counts),
            at_ms: None,
            seed: Some(pending.seed),
        })
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    const SECOND: Duration = Duration::from_secs(1);
    const COUNTS: RequestCounts = RequestCounts {
        reads: 1,
        writes: 20,
        flushes: 300,
        changes: 0,
    };

    #[test]
    fn a_delay_counts_from_the_injection_and_zero_means_at_once() {
        let now = Instant::now();
        let mut schedule = Schedule::default();
        let mut due = |fault: Fault| schedule.add(&fault, 0, now, COUNTS).unwrap().due;
        let cut = Fault::power_cut;
        assert_eq!(due(cut().after(SECOND)), Due::At(now + SECOND));
        assert_eq!(due(cut().after_writes(2)), Due::On(Moment::AfterWrite(22)));
        assert_eq!(
            due(cut().after_flushes(2)),
            Due::On(Moment::AfterFlush(302))
        );
        assert_eq!(due(cut().after_writes(0)), Due::At(now));
    }

    #[test]
    fn faults_come_in_the_order_of_their_times_and_then_of_their_injection() {
        let now = Instant::now();
        let mut schedule = Schedule::default();
        for (seed, seconds) in [(0, 2), (1, 1), (2, 3), (3, 1)] {
            let fault = Fault::power_cut().after(seconds * SECOND);
            schedule.add(&fault, seed, now, COUNTS).unwrap();
        }
        let due = std::iter::from_fn(|| schedule.take_due(now + 2 * SECOND));
        assert_eq!(Vec::from_iter(due.map(|pending| pending.seed)), [1, 3, 0]);
        assert_eq!(schedule.next_time(), Some(now + 3 * SECOND));
    }

    #[test]
    fn it_refuses_past_its_limit_and_tells_each_canceled_fault_why() {
        let mut schedule = Schedule::default();
        let mut add = || {
            let pending = schedule.add(&Fault::power_cut(), 0, Instant::now(), COUNTS);
            pending.ok().map(|pending| Arc::clone(&pending.outcome))
        };
        let outcomes = Vec::from_iter(std::iter::from_fn(&mut add).take(2000));
        assert_eq!((outcomes.len(), schedule.cancel("why")), (1000, 1000));
        assert!(
            outcomes
                .iter()
                .all(|outcome| outcome.get() == Some(&Err("why")))
        );
    }
}
