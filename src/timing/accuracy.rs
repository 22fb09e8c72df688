//! How closely a mount has kept to the model's times, and the warning when it has not.

use serde::{Deserialize, Serialize};

use super::statistics::{Distribution, Summary};

/// A request is on time within this share of its modeled time.
pub(crate) const TOLERANCE: f64 = 0.02;

/// There is a warning beyond this mean error, once there are enough replies for a mean.
const MAX_MEAN_ERROR: f64 = 0.03;
const MIN_REPLIES: u64 = 50;

/// A cause is named if it accounts for this share of the lateness.
const NOTABLE_SHARE: f64 = 0.25;

/// How closely the replies have kept to the model, since the mount or the last reset. `Io::late_ms` has
/// the distribution of their lateness.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Accuracy {
    /// The replies that waited for the device. The others have no modeled time.
    pub replies: u64,
    /// The share of them that left within 2% of their modeled time. 1 if there were none.
    pub within_2_percent: f64,
    /// Their mean lateness, as a share of their mean modeled time.
    pub mean_error: f64,
    /// The share of them whose trip through the kernel the daemon could measure. That takes a caller who sends one
    /// small direct request right after another. The other callers may see more lateness than these figures have.
    pub trips_measured: f64,
    /// Whether the threads on a request's path have real-time priority.
    pub has_priority: bool,
    /// How much real time before it is due the reply to a read now leaves, to make up for the kernel.
    pub read_lead_us: f64,
    /// The same for a write.
    pub write_lead_us: f64,
}

/// Why the daemon has the priority that it has.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(super) enum ThreadPriority {
    #[default]
    Unwanted,
    Refused,
    Claimed,
    /// It was started with real-time priority.
    Inherited,
}

#[derive(Debug, Default)]
pub(super) struct Lateness {
    distribution: Distribution,
    on_time: u64,
    pub measured_trips: u64,
    modeled_ms: f64,
    /// The lateness of the replies that waited for a flush of the host's disk.
    flush_ms: f64,
}

impl Lateness {
    /// `late_ms` is negative for a reply that was early.
    pub fn record(&mut self, late_ms: f64, modeled_ms: f64, has_flushed: bool) {
        self.distribution.record(late_ms);
        self.on_time += u64::from(late_ms.abs() <= TOLERANCE * modeled_ms);
        self.modeled_ms += modeled_ms;
        self.flush_ms += if has_flushed { late_ms } else { 0.0 };
    }

    pub fn summary(&self) -> Summary {
        self.distribution.summary()
    }

    fn mean_error(&self) -> f64 {
        // A microsecond keeps it finite if the model took no time at all.
        self.distribution.sum_ms() / self.modeled_ms.max(1e-3)
    }

    pub fn accuracy(
        &self,
        priority: ThreadPriority,
        [read_lead_us, write_lead_us]: [f64; 2],
    ) -> Accuracy {
        let replies = self.distribution.count();
        Accuracy {
            replies,
            within_2_percent: 1.0 - (replies - self.on_time) as f64 / replies.max(1) as f64,
            mean_error: self.mean_error(),
            trips_measured: self.measured_trips as f64 / replies.max(1) as f64,
            has_priority: matches!(
                priority,
                ThreadPriority::Claimed | ThreadPriority::Inherited
            ),
            read_lead_us,
            write_lead_us,
        }
    }

    /// What would help, each in brief and in full. None as long as the mean is good.
    fn remedies(&self, priority: ThreadPriority) -> Option<Vec<[&'static str; 2]>> {
        let flush_share = self.flush_ms / self.distribution.sum_ms();
        let has_other_cause = flush_share < 1.0 - NOTABLE_SHARE;
        let remedies = [
            (
                flush_share >= NOTABLE_SHARE,
                [
                    "--no-host-sync",
                    "mount with --no-host-sync, so that fsync does not wait for the host's disk",
                ],
            ),
            (
                has_other_cause && priority == ThreadPriority::Unwanted,
                ["real-time priority", "mount without --no-priority"],
            ),
            (
                has_other_cause && priority == ThreadPriority::Refused,
                [
                    "real-time priority",
                    "allow real-time priority (mount as root, or raise `ulimit -r`)",
                ],
            ),
            (has_other_cause, ["a quieter host", "free the processors"]),
            (
                true,
                [
                    "--time-scale",
                    "slow the device with --time-scale (`memsfs calibrate` tells by how much)",
                ],
            ),
        ];
        let is_off =
            self.distribution.count() >= MIN_REPLIES && self.mean_error().abs() > MAX_MEAN_ERROR;
        is_off.then(|| {
            Vec::from_iter(
                remedies
                    .iter()
                    .filter(|remedy| remedy.0)
                    .map(|remedy| remedy.1),
            )
        })
    }

    pub fn warning(&self, priority: ThreadPriority) -> Option<String> {
        let remedies = Vec::from_iter(self.remedies(priority)?.iter().map(|remedy| remedy[1]));
        Some(format!(
            "the host cannot keep up with the device: the mean latency is {:+.1}% off the model's; {}",
            100.0 * self.mean_error(),
            remedies.join(", or ")
        ))
    }

    /// The warning for one line of a terminal.
    pub fn brief_warning(&self, priority: ThreadPriority) -> Option<String> {
        let remedies = Vec::from_iter(self.remedies(priority)?.iter().map(|remedy| remedy[0]));
        Some(format!(
            "{:+.1}% off; try {}",
            100.0 * self.mean_error(),
            remedies.join(", ")
        ))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn of(replies: &[(usize, f64, bool)]) -> Lateness {
        let mut lateness = Lateness::default();
        for &(times, late_ms, has_flushed) in replies {
            (0..times).for_each(|_| lateness.record(late_ms, 2.0, has_flushed));
        }
        lateness
    }

    #[test]
    fn a_few_long_stalls_are_enough_for_a_warning() {
        let [below, above] = [2.9, 3.1].map(|late_ms| of(&[(98, 0.0, false), (2, late_ms, false)]));
        let accuracy = above.accuracy(ThreadPriority::Refused, [0.0; 2]);
        assert_eq!((accuracy.replies, accuracy.within_2_percent), (100, 0.98));
        assert_eq!(below.warning(ThreadPriority::Refused), None);
        let warning = above.warning(ThreadPriority::Refused).unwrap();
        assert!(
            warning.contains("+3.1%")
                && warning.contains("ulimit -r")
                && !warning.contains("host-sync")
        );
    }

    #[test]
    fn the_warning_names_the_flush_only_if_that_is_the_cause() {
        let warning = |replies| of(replies).warning(ThreadPriority::Claimed).unwrap();
        let flushes = warning(&[(50, 0.01, false), (50, 1.0, true)]);
        assert!(flushes.contains("--no-host-sync") && !flushes.contains("processors"));
        let others = warning(&[(50, 1.0, false), (50, 0.01, true)]);
        assert!(!others.contains("--no-host-sync") && !others.contains("priority"));
    }
}
