//! What a failure test has found.

use std::time::Duration;

use itertools::Itertools;
use serde::{Deserialize, Serialize};

use crate::{
    crash_model::{Cause, CrashModel, Timeline},
    harness::{Complaint, tail},
};

/// The result of a failure test.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
#[must_use = "runs may have failed; call `assert_passed`, or look at `failed`"]
pub struct TestReport {
    /// The runs with a fault. Under a model, each state is one.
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
    /// The states of the files that the check has judged.
    #[serde(default)]
    pub states: u64,
    /// The test's [model](crate::FailureTest::model).
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub model: Option<CrashModel>,
    /// How much a test under a model has tried.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub coverage: Option<Coverage>,
    /// In the order of their numbers.
    #[serde(default)]
    pub causes: Vec<Cause>,
    /// In the order of their runs.
    pub failures: Vec<TestFailure>,
    /// What may have distorted the result, in sentences.
    pub warnings: Vec<String>,
}

/// How much a test under a model has tried.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Coverage {
    /// The changes, syncs and lines of output of the run without a fault.
    pub calls: u64,
    /// The places between them at which a crash can come.
    pub crash_points: u64,
    /// Those of which at least one state was tried.
    pub crash_points_tried: u64,
    /// The groups of crash points that follow the same kinds of calls, and have the same kinds of unsynced changes.
    pub kinds: u64,
    /// Those of which at least one point was tried.
    pub kinds_tried: u64,
    /// Whether each point was tried with nothing and with everything kept, and with each of its last 64 changes lost and torn.
    pub has_all_simple_states: bool,
    /// The calls and the places in files at which the test's [`FileFault`](crate::FileFault)s can strike.
    pub file_faults: u64,
    /// Those at which they have.
    pub file_faults_tried: u64,
    /// The states after a crash of the check's own recovery.
    pub recovery_crashes: u64,
}

/// The times stand apart, so that one seed gives equal reports.
pub(crate) struct TimedReport {
    pub report: TestReport,
    /// Each run's number, and how long it took.
    pub times: Vec<(u64, Duration)>,
    /// If they were asked for: one for each cause, or without a cause that of the program.
    pub timelines: Vec<Timeline>,
}

impl TestReport {
    /// For the end of a `#[test]`.
    ///
    /// # Panics
    ///
    /// If a run has failed. The message gives the first failure, with the seed and the point that replay it.
    #[track_caller]
    pub fn assert_passed(&self) {
        if let Some(cause) = self.causes.first().filter(|_| self.model.is_some()) {
            let advice = cause.advice.as_deref().unwrap_or_default();
            panic!(
                "{} of {} states failed with seed {}, the first because {}\n{}\n{advice}",
                self.failed, self.states, self.seed, cause.summary, cause.output
            );
        }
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
    /// A number from 1, for its place in [`TestReport::causes`]. Without a model, failures share it if they differ only in their numbers.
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

impl TestFailure {
    /// `printed` is the program's output.
    pub(super) fn new(seed: u64, point: String, complaint: &Complaint, printed: &[u8]) -> Self {
        Self {
            run: 1,
            seed,
            point,
            faults: Vec::new(),
            reason: complaint.how.clone(),
            cause: 0,
            output: complaint.output.clone(),
            acknowledgments: last_lines(&tail(printed)),
            program_errors: Vec::new(),
            server_log: complaint.server_log.clone(),
            image: None,
            kept: None,
            replay: None,
        }
    }
}

pub(super) fn last_lines(text: &str) -> Vec<String> {
    const LINES: usize = 5;
    text.lines().tail(LINES).map(str::to_owned).collect()
}
