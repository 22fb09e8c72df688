//! When a test under a model stops.

use std::{
    sync::atomic::{AtomicU64, Ordering::Relaxed},
    time::{Duration, Instant},
};

use crate::failure_test::options::FailureTest;

const DEFAULT_DURATION: Duration = Duration::from_secs(60);

/// Unless the user has set the effort, so many random crashes follow the last simple one.
pub(super) const DEFAULT_RANDOM_CRASHES: usize = 1000;

/// After so many crashes in a row that give a state that has been tried, hardly any other is left.
pub(super) const MAX_REPEATS: u64 = 10_000;

pub(super) struct Effort {
    start: Instant,
    duration: Option<Duration>,
    most_states: u64,
    states: AtomicU64,
    pub is_default: bool,
}

impl Effort {
    pub fn new(test: &FailureTest) -> Self {
        let is_default = test.most_runs().is_none();
        Self {
            start: Instant::now(),
            duration: test.duration.or(is_default.then_some(DEFAULT_DURATION)),
            most_states: test.most_runs().unwrap_or(u64::MAX),
            states: AtomicU64::new(0),
            is_default,
        }
    }

    /// There is time for at least one state.
    pub fn is_spent(&self) -> bool {
        let states = self.states();
        let is_late = self
            .duration
            .is_some_and(|duration| self.start.elapsed() > duration);
        states >= self.most_states || (is_late && states > 0)
    }

    /// Whether even the failure at hand has to do without further checks.
    pub fn is_overdue(&self) -> bool {
        self.duration.is_some_and(|duration| {
            self.start.elapsed() > duration.saturating_add(DEFAULT_DURATION)
        })
    }

    pub fn states(&self) -> u64 {
        self.states.load(Relaxed)
    }

    /// The number of another state, from 1, unless that is one too many.
    pub fn next_number(&self) -> Option<u64> {
        Some(self.states.fetch_add(1, Relaxed) + 1).filter(|&number| number <= self.most_states)
    }

    /// How much of how much is done.
    pub fn progress(&self) -> (u64, u64) {
        match self.duration {
            Some(duration) => (self.start.elapsed().as_secs(), duration.as_secs()),
            None => (self.states(), self.most_states),
        }
    }
}
