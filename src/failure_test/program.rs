//! The program under test, as the runner sees it.

use std::{path::Path, time::Duration};

use super::output::Output;
use crate::{error::Result, units::show_time};

/// A failure keeps this much of the end of an output.
pub(super) const MAX_OUTPUT_BYTES: usize = 8 << 10;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Step {
    Setup,
    Run,
    Check,
}

impl Step {
    pub(super) fn name(self) -> &'static str {
        match self {
            Self::Setup => "the setup",
            Self::Run => "the program",
            Self::Check => "the check",
        }
    }
}

pub(crate) struct Context<'a> {
    /// The mount.
    pub directory: &'a Path,
    /// Gets what the program prints, for the check to read.
    pub output: &'a Output,
    pub timeout: Duration,
    /// Whether the step is to be ended now.
    pub must_stop: &'a dyn Fn() -> bool,
    /// Not even SIGKILL ends a process whose request is stalled.
    pub end_stall: &'a dyn Fn(),
}

/// What went wrong: a phrase that follows the name of a step, and what it printed.
pub(crate) struct Complaint {
    pub how: String,
    pub output: String,
}

impl Complaint {
    pub(super) fn about(self, subject: &str) -> Self {
        Self {
            how: format!("{subject} {}", self.how),
            ..self
        }
    }
}

pub(crate) enum Ending {
    Succeeded,
    Failed(Complaint),
    TimedOut(Complaint),
    Stopped,
}

pub(crate) trait Program: Sync {
    /// When this returns, nothing of the step is left running.
    fn execute(&self, step: Step, context: &Context<'_>) -> Result<Ending>;
}

/// Whoever waits for a test.
#[derive(Clone, Copy)]
pub(crate) struct Watcher<'a> {
    /// Is told how many of how many runs are done.
    pub progress: &'a (dyn Fn(u64, u64) + Sync),
    pub is_interrupted: &'a (dyn Fn() -> bool + Sync),
}

pub(super) fn tail(output: &[u8]) -> String {
    String::from_utf8_lossy(&output[output.len().saturating_sub(MAX_OUTPUT_BYTES)..])
        .trim_end()
        .to_owned()
}

pub(super) fn describe_timeout(timeout: Duration) -> String {
    format!("did not end within {}", show_time(timeout))
}
