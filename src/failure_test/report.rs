//! What a failure test has found.

use std::time::Duration;

use serde::{Deserialize, Serialize};

/// The result of a failure test.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
#[must_use = "runs may have failed; call `assert_passed`, or look at `failed`"]
pub struct TestReport {
    /// The runs with a fault.
    pub runs: u64,
    /// How many of them failed.
    pub failed: u64,
    /// The faults that had their effect, in all runs. One that waited for a request in vain does not count.
    #[serde(default)]
    pub delivered: u64,
    /// How many different points the runs have tried.
    #[serde(default)]
    pub points: u64,
    /// Whether a signal has ended `memsfs test` early.
    #[serde(default)]
    pub interrupted: bool,
    /// The seed from which those of the runs come.
    pub seed: u64,
    /// The device's writes in the run without a fault.
    pub writes: u64,
    /// The device's flushes in that run.
    pub flushes: u64,
    /// In the order of their runs.
    pub failures: Vec<TestFailure>,
    /// What may have distorted the result, in sentences.
    pub warnings: Vec<String>,
}

/// The times stand apart, so that one seed gives equal reports.
pub(crate) struct TimedReport {
    pub report: TestReport,
    /// Each run's number, and how long it took.
    pub times: Vec<(u64, Duration)>,
}

impl TestReport {
    /// For the end of a `#[test]`.
    ///
    /// # Panics
    ///
    /// If a run has failed. The message gives the first failure, with the seed and the point that replay it.
    #[track_caller]
    pub fn assert_passed(&self) {
        if let Some(first) = self.failures.first() {
            panic!(
                "{} of {} runs failed, the first with seed {} and point {}: {}\n{}",
                self.failed, self.runs, first.seed, first.point, first.reason, first.output
            );
        }
    }
}

/// A run that failed. A test with its `seed` and its `point` replays it.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct TestFailure {
    /// Its number, from 1.
    pub run: u64,
    /// The seed of its random choices.
    pub seed: u64,
    /// Where the faults struck, with commas between them, as in `start,after-write:17`.
    pub point: String,
    /// What each fault did.
    pub faults: Vec<String>,
    /// Why it failed, in a sentence.
    pub reason: String,
    /// A number from 1, which it shares with the failures that differ from it only in their numbers.
    #[serde(default)]
    pub cause: u64,
    /// The last 8 KiB of what the check printed, or whatever else failed.
    pub output: String,
    /// The last lines that the program had printed before the power was cut.
    #[serde(default)]
    pub acknowledgments: Vec<String>,
    /// The same of its standard error.
    #[serde(default)]
    pub program_errors: Vec<String>,
    /// The last 8 KiB of what a server printed beside the command that failed.
    #[serde(default)]
    pub server_log: String,
    /// Where the image was kept, as it was after the fault.
    pub image: Option<String>,
    /// The directory beside it, with the files as the check found them and the program's output.
    #[serde(default)]
    pub kept: Option<String>,
    /// The command that replays it. Only `memsfs test` gives one.
    pub replay: Option<String>,
}
