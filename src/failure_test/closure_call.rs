//! Closures as the runner sees them: each step is a call, which may go to another process.

use std::{ffi::OsString, fs::File, io, time::Instant};

use serde::{Deserialize, Serialize};

use super::{options::FailureTest, report::TestReport, runner::run_test};
use crate::{
    error::{Error, Result},
    harness::{Complaint, Context, Ending, Program, Step, Watcher, describe_timeout, tail},
};

#[derive(Serialize, Deserialize)]
pub(super) struct Call {
    pub step: Step,
    pub directory: OsString,
    /// What the program has acknowledged.
    pub printed: Vec<u8>,
}

#[derive(Serialize, Deserialize)]
pub(super) enum Outcome {
    Succeeded,
    Failed(String),
    Panicked(String),
    Sigbus,
}

/// Makes a call. The file takes the program's output.
type Caller<'a> = dyn Fn(&Call, File) -> io::Result<Outcome> + Sync + 'a;

pub(super) fn run_calls(test: &FailureTest, caller: &Caller<'_>) -> Result<TestReport> {
    let watcher = Watcher {
        progress: &|_, _| {},
        is_interrupted: &|| false,
    };
    run_test(test, &Closures(caller), watcher).map(|timed| timed.report)
}

struct Closures<'a>(&'a Caller<'a>);

impl Program for Closures<'_> {
    fn execute(&self, step: Step, context: &Context<'_>) -> Result<Ending> {
        let call = Call {
            step,
            directory: context.mount_point.into(),
            printed: std::fs::read(context.output_path)
                .map_err(|cause| Error::io("cannot read the program's output", cause))?,
        };
        let start = Instant::now();
        let output = context.output.writer();
        let outcome = output
            .and_then(|output| self.0(&call, output.into()))
            .map_err(|cause| Error::io(format!("cannot call {}", step.name()), cause))?;
        let complaint = |how: &str, output: &str| Complaint::new(how, tail(output.as_bytes()));
        Ok(match outcome {
            _ if (context.must_stop)() => Ending::Stopped,
            Outcome::Sigbus if step == Step::Run => {
                return Err(Error::invalid(
                    "the program got SIGBUS from a file that it had mapped, which would end a process and cannot end a closure; test it as a command, with `memsfs test`",
                ));
            }
            Outcome::Sigbus => {
                Ending::Failed(complaint("got SIGBUS from a file that it had mapped", ""))
            }
            _ if start.elapsed() > context.timeout => {
                Ending::TimedOut(complaint(&describe_timeout(context.timeout), ""))
            }
            Outcome::Succeeded => Ending::Succeeded,
            Outcome::Failed(error) => Ending::Failed(complaint("returned an error", &error)),
            Outcome::Panicked(message) => Ending::Failed(complaint("panicked", &message)),
        })
    }
}
