//! A program under test that consists of three closures.

use std::{
    io::Write,
    panic::{AssertUnwindSafe, catch_unwind},
    path::Path,
    time::Instant,
};

use super::{
    mappings::surviving_sigbus, options::FailureTest, report::TestReport, runner::run_test,
};
use crate::{
    error::{Error, Result},
    harness::{Complaint, Context, Ending, Program, Step, Watcher, describe_timeout, tail},
};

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
        .map(|timed| timed.report)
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
        let printed = std::fs::read(context.output_path)
            .map_err(|cause| Error::io("cannot read the program's output", cause))?;
        let start = Instant::now();
        let mut output = context.output;
        let directory = context.mount_point;
        let call = AssertUnwindSafe(|| match step {
            Step::Setup => (self.setup)(directory),
            Step::Run => (self.run)(directory, &mut output),
            Step::Check => (self.check)(directory, &printed),
        });
        let (result, had_sigbus) = surviving_sigbus(directory, || catch_unwind(call));
        let complaint = |how: &str, output: &str| Complaint::new(how, tail(output.as_bytes()));
        Ok(match result {
            _ if (context.must_stop)() => Ending::Stopped,
            _ if had_sigbus && step == Step::Run => {
                return Err(Error::invalid(
                    "the program got SIGBUS from a file that it had mapped, which would end a process and cannot end a closure; test it as a command, with `memsfs test`",
                ));
            }
            _ if had_sigbus => {
                Ending::Failed(complaint("got SIGBUS from a file that it had mapped", ""))
            }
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
