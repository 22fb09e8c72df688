//! The program under test, as the runner sees it.

use std::{
    ffi::OsString,
    path::Path,
    time::{Duration, Instant},
};

use serde::{Deserialize, Serialize};

use super::output::Output;
use crate::{error::Result, text::printable, units::show_time};

/// A longer timeout could not be added to the time of day.
const MAX_TIMEOUT: Duration = Duration::from_secs(365 * 86_400);

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Step {
    Setup,
    Run,
    Check,
}

impl Step {
    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Setup => "the setup",
            Self::Run => "the program",
            Self::Check => "the check",
        }
    }
}

pub(crate) struct Context<'a> {
    pub mount_point: &'a Path,
    /// Where every command of the test sees its mount.
    pub common_path: &'a Path,
    /// No other run that is under way has this number.
    pub job: usize,
    /// Gets what the program prints.
    pub output: &'a Output,
    /// Has that for the check to read.
    pub output_path: &'a Path,
    /// Gets the program's standard error.
    pub errors: &'a Output,
    pub timeout: Duration,
    /// Whether the step is to be ended now.
    pub must_stop: &'a dyn Fn() -> bool,
    /// Not even SIGKILL ends a process whose request is stalled.
    pub end_stall: &'a dyn Fn(),
}

impl Context<'_> {
    /// For what starts now.
    pub(crate) fn deadline(&self) -> Instant {
        Instant::now() + self.timeout.min(MAX_TIMEOUT)
    }
}

/// What went wrong: a phrase that follows the name of a step, and what it printed.
pub(crate) struct Complaint {
    pub how: String,
    pub output: String,
    /// A likely mistake in the command. It is no explanation once the command has worked without a fault.
    pub mistake: Option<String>,
    pub server_log: String,
}

impl Complaint {
    pub(crate) fn new(how: impl Into<String>, output: String) -> Self {
        Self {
            how: how.into(),
            output,
            mistake: None,
            server_log: String::new(),
        }
    }

    /// For an error message, with what was printed on lines of its own.
    pub fn in_full(&self) -> String {
        let mistake = self.mistake.iter().map(|mistake| format!(": {mistake}"));
        let indent = |text: &str, prefix: &str| {
            let lines = text.lines().map(|line| printable(line.as_bytes()));
            String::from_iter(lines.map(|line| format!("\n    {prefix}{line}")))
        };
        self.how.clone()
            + &String::from_iter(mistake)
            + &indent(&self.output, "")
            + &indent(&self.server_log, "server: ")
    }

    pub(crate) fn about(self, subject: &str) -> Self {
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

impl Ending {
    pub(crate) fn complaint(self) -> Option<Complaint> {
        match self {
            Self::Failed(complaint) | Self::TimedOut(complaint) => Some(complaint),
            Self::Succeeded | Self::Stopped => None,
        }
    }

    pub(crate) fn map(self, change: impl FnOnce(Complaint) -> Complaint) -> Self {
        match self {
            Self::Failed(complaint) => Self::Failed(change(complaint)),
            Self::TimedOut(complaint) => Self::TimedOut(change(complaint)),
            Self::Succeeded | Self::Stopped => self,
        }
    }
}

/// A server that runs beside each step.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct ServerCommands {
    pub start: OsString,
    /// Succeeds once the server answers.
    pub ready: OsString,
}

pub(crate) trait Program: Sync {
    /// When this returns, nothing of the step is left running.
    fn execute(&self, step: Step, context: &Context<'_>) -> Result<Ending>;

    /// None if its steps are closures, and not processes of their own.
    fn check_command(&self) -> Option<&OsString> {
        None
    }

    fn server(&self) -> Option<&ServerCommands> {
        None
    }

    /// Whether a pipe within its command may hold output back.
    fn has_pipe(&self) -> bool {
        false
    }

    /// Whether its standard output is to be a terminal.
    fn wants_terminal(&self) -> bool {
        false
    }
}

/// Whoever waits for a test.
#[derive(Clone, Copy)]
pub(crate) struct Watcher<'a> {
    /// Is told how much of how much is done.
    pub progress: &'a (dyn Fn(u64, u64) + Sync),
    pub is_interrupted: &'a (dyn Fn() -> bool + Sync),
}

pub(crate) fn describe_timeout(timeout: Duration) -> String {
    format!("did not end within {}", show_time(timeout))
}
