//! A failure test of three closures, in the process that has them.

use std::{
    fs::File,
    io::Write,
    panic::{AssertUnwindSafe, catch_unwind},
    path::Path,
};

use super::{
    closure_call::{Call, Outcome, run_calls},
    mappings::surviving_sigbus,
    options::FailureTest,
    report::TestReport,
    runner_process,
};
use crate::{error::Result, harness::Step};

/// What a closure of a failure test returns.
pub type StepResult = std::result::Result<(), Box<dyn std::error::Error>>;

impl FailureTest {
    /// Each closure gets the mount's directory. `setup` is called once. `program` writes what it acknowledges
    /// to its second argument, and `check` gets that, as far as it went before a power cut.
    ///
    /// A run fails if `check` returns an error or panics. A closure cannot be stopped, so `program` must
    /// return when its files fail, and the timeout only judges a closure after it has returned.
    ///
    /// A mapped page that cannot be read gives zeros, instead of SIGBUS. For `program` that is in order after a power cut,
    /// and an error of the test before one. For `check` it fails the run.
    ///
    /// The closures run in this process. A second process of this program serves the mounts, and never enters `main`.
    pub fn run(
        &self,
        setup: impl Fn(&Path) -> StepResult + Sync,
        program: impl Fn(&Path, &mut dyn Write) -> StepResult + Sync,
        check: impl Fn(&Path, &[u8]) -> StepResult + Sync,
    ) -> Result<TestReport> {
        let call = |call: &Call, mut output: File| {
            let directory = Path::new(&call.directory);
            outcome_of(directory, || match call.step {
                Step::Setup => setup(directory),
                Step::Run => program(directory, &mut output),
                Step::Check => check(directory, &call.printed),
            })
        };
        if runner_process::is_possible() {
            return runner_process::run(self, &call);
        }
        run_calls(self, &|step, output| Ok(call(step, output)))
    }
}

fn outcome_of(directory: &Path, closure: impl FnOnce() -> StepResult) -> Outcome {
    let call = || catch_unwind(AssertUnwindSafe(closure));
    match surviving_sigbus(directory, call) {
        (_, true) => Outcome::Sigbus,
        (Ok(Ok(())), _) => Outcome::Succeeded,
        (Ok(Err(error)), _) => Outcome::Failed(error.to_string()),
        (Err(panic), _) => {
            let message = panic
                .downcast_ref::<String>()
                .map(String::as_str)
                .or(panic.downcast_ref::<&str>().copied());
            Outcome::Panicked(message.unwrap_or_default().to_owned())
        }
    }
}
