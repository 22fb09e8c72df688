//! A whole test: the setup, a run without a fault, and the runs with one.

use std::{
    path::Path,
    sync::{
        OnceLock,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::Instant,
};

use parking_lot::Mutex;

use super::{
    commands::try_namespace,
    copy::copy_image,
    filesystem::Mounter,
    findings::{Findings, FinishedRun, describe_points, words_without_numbers},
    kept::keep_failure,
    options::FailureTest,
    program::{Complaint, Ending, Program, Step, Watcher},
    report::{TestFailure, TimedReport},
    run::{Conditions, Execution, Run, StepEnd},
    schedule::Schedule,
    scratch::Scratch,
    slots::JobSlots,
};
use crate::{
    error::{Error, Result},
    text::{printable, show_path},
    volume::Fault,
};

/// The first line of a tail may be cut short, so only the last ones are compared.
const COMPARED_LINES: usize = 5;

struct Runner<'a> {
    test: &'a FailureTest,
    conditions: Conditions<'a>,
    schedule: Schedule<'a>,
    /// The image after the setup.
    image: &'a Path,
    start: Instant,
}

/// After an interruption it reports the runs that had ended.
pub(crate) fn run_test(
    test: &FailureTest,
    program: &dyn Program,
    watcher: Watcher<'_>,
) -> Result<TimedReport> {
    let start = Instant::now();
    let faults = test.checked_faults()?;
    if let Some(keep) = &test.keep {
        std::fs::create_dir_all(keep)
            .map_err(|cause| Error::cannot_create(show_path(keep), cause))?;
    }
    let mut scratch = Scratch::new(test.scratch.as_deref())?;
    if program.check_command().is_some() {
        scratch.start_cleaner();
    }
    let mut findings = Findings::new(&faults);
    let obstacle = (test.jobs > 1)
        .then(|| obstacle_to_jobs(test, program, &scratch))
        .flatten();
    let slots = JobSlots::new(if obstacle.is_some() { 1 } else { test.jobs });
    findings.warnings.extend(
        obstacle.map(|obstacle| format!("the runs went one at a time, because {obstacle}")),
    );
    let error = OnceLock::new();
    let conditions = Conditions {
        program,
        mounter: &Mounter {
            filesystem: test.filesystem,
            options: &test.mount_options,
            write_cache_bytes: test.write_cache_bytes(&faults),
            atomic_bytes: test.atomic_bytes,
            scratch: &scratch,
        },
        scratch: &scratch,
        slots: &slots,
        wants_terminal: program.wants_terminal(),
        timeout: test.timeout,
        must_stop: &|| error.get().is_some() || (watcher.is_interrupted)(),
    };

    // Short, to be easy to type again.
    let seed = test.seed.unwrap_or_else(|| rand::random::<u32>().into());
    let (setup, faultless, printed) = match prepare(test, conditions, &faults) {
        Err(_) if (watcher.is_interrupted)() => {
            return Ok(findings.into_report(seed, Default::default(), true));
        }
        prepared => prepared?,
    };
    let runner = Runner {
        test,
        conditions,
        schedule: Schedule {
            faults: &faults,
            seed,
            requests: faultless.requests,
            every_flush: test.every_flush,
            runs: test.most_runs(),
            points: test.points.as_deref(),
        },
        image: &setup.image,
        start,
    };
    let mut findings = runner.run_all(findings, watcher, &error);
    let is_interrupted = (watcher.is_interrupted)();
    if !is_interrupted {
        error.get().cloned().map_or(Ok(()), Err)?;
        findings.check_all_struck()?;
    }
    if findings.runs() > 0 {
        findings.add_warnings(faultless);
    }
    if !is_interrupted
        && !findings.has_failures()
        && conditions.wants_terminal
        && !printed.is_empty()
    {
        findings.warnings.extend(runner.compare_with_pipe(&printed));
    }
    Ok(findings.into_report(seed, faultless.requests, is_interrupted))
}

/// Why runs cannot go on side by side.
fn obstacle_to_jobs(
    test: &FailureTest,
    program: &dyn Program,
    scratch: &Scratch,
) -> Option<String> {
    let of_namespace = || {
        program.check_command()?;
        let cause = try_namespace(&scratch.path, &scratch.common_path).err()?;
        let error = Error::io(
            "jobs need mount namespaces to see their mounts at one path, and this user cannot get one",
            cause,
        );
        Some(
            error
                .advise("run the test as root, or allow user namespaces")
                .to_string(),
        )
    };
    test.filesystem
        .obstacle_to_copies()
        .map(str::to_owned)
        .or_else(of_namespace)
}

/// Returns the run of the setup, and what a run without a fault has shown and printed.
fn prepare<'a>(
    test: &FailureTest,
    conditions: Conditions<'a>,
    faults: &[Fault],
) -> Result<(Run<'a>, Execution, String)> {
    let setup = Run::new(conditions)?;
    conditions
        .mounter
        .format(test.format.clone(), &test.mkfs_options, &setup.image)?;
    expect_success(Step::Setup, setup.set_up(faults)?)?;
    let run = Run::from_image(conditions, &setup.image)?;
    let (end, execution) = run.execute(&mut [])?;
    expect_success(Step::Run, end)?;
    run.judge()?
        .map_or(Ok((setup, execution, run.output.tail())), |complaint| {
            Err(wrong_test(&complaint))
        })
}

fn wrong_test(complaint: &Complaint) -> Error {
    let mistake = complaint
        .mistake
        .iter()
        .map(|mistake| format!(": {mistake}"));
    let output = complaint
        .output
        .lines()
        .map(|line| format!("\n    {}", printable(line.as_bytes())));
    let log = complaint
        .server_log
        .lines()
        .map(|line| format!("\n    server: {}", printable(line.as_bytes())));
    Error::invalid(format!(
        "the test itself is wrong: without any fault, {}{}",
        complaint.how,
        String::from_iter(mistake.chain(output).chain(log))
    ))
}

fn expect_success(step: Step, end: StepEnd) -> Result<()> {
    match end.ending {
        Ending::Succeeded => end
            .server_ending
            .complaint()
            .map_or(Ok(()), |trouble| Err(wrong_test(&trouble))),
        Ending::Failed(complaint) | Ending::TimedOut(complaint) => Err(wrong_test(&complaint)),
        Ending::Stopped => Err(Error::invalid(format!(
            "the test itself is wrong: {} cut the power",
            step.name()
        ))),
    }
}

impl Runner<'_> {
    /// The first error goes into `error`, which stops the other jobs.
    fn run_all<'a>(
        &self,
        findings: Findings<'a>,
        watcher: Watcher<'_>,
        error: &OnceLock<Error>,
    ) -> Findings<'a> {
        let runs = self.schedule.runs();
        let next = AtomicU64::new(0);
        let findings = Mutex::new(findings);
        let show_progress = |done| match self.test.duration.filter(|_| self.test.runs.is_none()) {
            Some(duration) => {
                (watcher.progress)(self.start.elapsed().as_secs(), duration.as_secs())
            }
            None => (watcher.progress)(done, runs),
        };
        let job = || {
            while let index = next.fetch_add(1, Relaxed)
                && index < runs
                && (index == 0
                    || self
                        .test
                        .duration
                        .is_none_or(|duration| self.start.elapsed() < duration))
                && !(self.conditions.must_stop)()
            {
                match self.run_one(index) {
                    Ok(run) => findings.lock().add(run),
                    Err(failure) => _ = error.set(failure),
                }
                show_progress(findings.lock().runs());
            }
        };
        show_progress(0);
        std::thread::scope(|scope| {
            // That is one thread more than there are slots. Those that start do the work of those that cannot.
            for _ in 0..self.conditions.slots.count {
                let _ = std::thread::Builder::new().spawn_scoped(scope, job);
            }
            job();
        });
        findings.into_inner()
    }

    /// A check that was written for what a program prints into a pipe may find no acknowledgment in what it
    /// prints to a terminal, and pass. Returns a warning if the two differ.
    fn compare_with_pipe(&self, on_terminal: &str) -> Option<String> {
        let conditions = Conditions {
            wants_terminal: false,
            ..self.conditions
        };
        let run = Run::from_image(conditions, self.image).ok()?;
        expect_success(Step::Run, run.execute(&mut []).ok()?.0).ok()?;
        let in_pipe = run.output.tail();
        let mut pairs = on_terminal
            .lines()
            .rev()
            .zip(in_pipe.lines().rev())
            .take(COMPARED_LINES);
        let (one, other) = pairs
            .find(|(one, other)| words_without_numbers(one) != words_without_numbers(other))?;
        let [one, other] = [one, other].map(|line| printable(line.as_bytes()));
        Some(format!(
            "the program prints \"{one}\" to its terminal where it prints \"{other}\" into a pipe; if the check expects the second, give --pipe"
        ))
    }

    fn run_one(&self, index: u64) -> Result<FinishedRun> {
        let mut strikes = self.schedule.strikes_of(index);
        let run = Run::from_image(self.conditions, self.image)?;
        run.job();
        let start = Instant::now();
        let (end, _) = run.execute(&mut strikes)?;
        let has_program_succeeded = matches!(end.ending, Ending::Succeeded);
        let after_fault = run.image.with_file_name("kept");
        let keep = self.test.keep.as_deref();
        keep.map(|_| copy_image(&run.image, &after_fault))
            .transpose()?;
        // A program or a server may well fail on a fault, but it may not hang.
        let complaint = match (end.ending, end.server_ending) {
            (Ending::TimedOut(complaint), _) | (_, Ending::TimedOut(complaint)) => Some(complaint),
            (Ending::Failed(complaint), _) if !end.has_started => Some(complaint),
            _ => run.judge()?,
        };
        let mut failure = complaint.map(|complaint| TestFailure {
            run: index + 1,
            seed: self.schedule.seed_of(index),
            point: describe_points(&strikes),
            faults: strikes
                .iter()
                .filter_map(|strike| strike.done.clone()?.ok())
                .collect(),
            reason: complaint.how,
            cause: 0,
            output: complaint.output,
            acknowledgments: last_lines(&run.output.tail()),
            program_errors: last_lines(&run.errors.tail()),
            server_log: complaint.server_log,
            image: None,
            kept: None,
            replay: None,
        });
        if let Some((directory, failure)) = keep.zip(failure.as_mut()) {
            keep_failure(&run, &after_fault, directory, failure)?;
        }
        Ok(FinishedRun {
            number: index + 1,
            time: start.elapsed(),
            strikes,
            has_program_succeeded,
            failure,
        })
    }
}

fn last_lines(text: &str) -> Vec<String> {
    const LINES: usize = 5;
    let lines = text
        .lines()
        .skip(text.lines().count().saturating_sub(LINES));
    lines.map(str::to_owned).collect()
}
