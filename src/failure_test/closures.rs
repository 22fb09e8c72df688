//! A program under test that consists of three closures.

use std::{
    io::Write,
    panic::{AssertUnwindSafe, catch_unwind},
    path::Path,
    time::Instant,
};

use super::{
    options::FailureTest,
    program::{Complaint, Context, Ending, Program, Step, Watcher, describe_timeout, tail},
    report::TestReport,
    runner::run_test,
};
use crate::error::{Error, Result};

/// What a closure of a failure test returns.
pub type StepResult = std::result::Result<(), Box<dyn std::error::Error>>;

impl FailureTest {
    /// Each closure gets the mount's directory. `setup` is called once. `program` writes what it acknowledges
    /// to its second argument, and `check` gets that, as far as it went before a power cut.
    ///
    /// A run fails if `check` returns an error or panics. A closure cannot be stopped, so `program` must
    /// return when its files fail, and the timeout only judges a closure after it has returned.
    pub fn run(
        &self,
        setup: impl Fn(&Path) -> StepResult + Sync,
        program: impl Fn(&Path, &mut dyn Write) -> StepResult + Sync,
        check: impl Fn(&Path, &[u8]) -> StepResult + Sync,
    ) -> Result<TestReport> {
        let watcher = Watcher {
            progress: &|_, _| {},
            is_interrupted: &|| false,
        };
        run_test(
            self,
            &Closures {
                setup,
                run: program,
                check,
            },
            watcher,
        )
    }
}

struct Closures<S, R, C> {
    setup: S,
    run: R,
    check: C,
}

impl<S, R, C> Program for Closures<S, R, C>
where
    S: Fn(&Path) -> StepResult + Sync,
    R: Fn(&Path, &mut dyn Write) -> StepResult + Sync,
    C: Fn(&Path, &[u8]) -> StepResult + Sync,
{
    fn execute(&self, step: Step, context: &Context<'_>) -> Result<Ending> {
        let printed = std::fs::read(&context.output.path)
            .map_err(|cause| Error::io("cannot read the program's output", cause))?;
        let start = Instant::now();
        let mut output = context.output;
        let result = catch_unwind(AssertUnwindSafe(|| match step {
            Step::Setup => (self.setup)(context.directory),
            Step::Run => (self.run)(context.directory, &mut output),
            Step::Check => (self.check)(context.directory, &printed),
        }));
        let complaint = |how: &str, output: &str| Complaint {
            how: how.to_owned(),
            output: tail(output.as_bytes()),
        };
        Ok(match result {
            _ if (context.must_stop)() => Ending::Stopped,
            _ if start.elapsed() > context.timeout => {
                Ending::TimedOut(complaint(&describe_timeout(context.timeout), ""))
            }
            Ok(Ok(())) => Ending::Succeeded,
            Ok(Err(error)) => Ending::Failed(complaint("returned an error", &error.to_string())),
            Err(panic) => {
                let message = panic
                    .downcast_ref::<String>()
                    .map(String::as_str)
                    .or(panic.downcast_ref::<&str>().copied());
                Ending::Failed(complaint("panicked", message.unwrap_or_default()))
            }
        })
    }
}
