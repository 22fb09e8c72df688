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
    findings::{Findings, FinishedRun, describe_points, words_without_numbers},
    kept::keep_failure,
    model::run_model_test,
    options::FailureTest,
    report::{TestFailure, TimedReport, last_lines},
    run::{Conditions, Execution, Run},
    schedule::Schedule,
    slots::JobSlots,
    wrong_test::{expect_success, wrong_test},
};
use crate::{
    error::{Error, Result},
    harness::{Ending, Mounter, Program, Scratch, Step, Watcher, copy_image, try_namespace},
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
    let faults = test.checked_faults()?;
    if let Some(keep) = test.keep_directory() {
        std::fs::create_dir_all(keep)
            .map_err(|cause| Error::cannot_create(show_path(keep), cause))?;
    }
    let mut scratch = Scratch::new(test.scratch_parent())?;
    if program.check_command().is_some() {
        scratch.start_cleaner();
    }
    let obstacle = (test.jobs > 1)
        .then(|| obstacle_to_jobs(test, program, &scratch))
        .flatten();
    let slots = JobSlots::new(if obstacle.is_some() { 1 } else { test.jobs });
    let error = OnceLock::new();
    let conditions = Conditions {
        program,
        mounter: &Mounter {
            filesystem: test.filesystem,
            options: &test.mount_options,
            device: test.mount_options_of_device(&faults),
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
    let test_from_setup = |image: &Path| match test.model {
        Some(model) => run_model_test((test, model, seed), conditions, image, watcher, &error),
        None => run_device_test((test, &faults, seed), conditions, image, watcher, &error),
    };
    let tested = set_up(test, conditions, &faults).and_then(|setup| {
        let (timed, printed) = test_from_setup(&setup.image)?;
        Ok((setup, timed, printed))
    });
    let (setup, mut timed, printed) = match tested {
        Err(_) if (watcher.is_interrupted)() => {
            return Ok(Findings::new(&[]).into_report(seed, Default::default(), true));
        }
        tested => tested?,
    };
    let report = &mut timed.report;
    let one_at_a_time =
        obstacle.map(|obstacle| format!("the runs went one at a time, because {obstacle}"));
    report.warnings.splice(..0, one_at_a_time);
    if !report.interrupted && report.failed == 0 && conditions.wants_terminal && !printed.is_empty()
    {
        report
            .warnings
            .extend(compare_with_pipe(conditions, &setup.image, &printed));
    }
    Ok(timed)
}

/// `image` is as the setup has left it. Also returns what a run without a fault has printed.
fn run_device_test(
    (test, faults, seed): (&FailureTest, &[Fault], u64),
    conditions: Conditions<'_>,
    image: &Path,
    watcher: Watcher<'_>,
    error: &OnceLock<Error>,
) -> Result<(TimedReport, String)> {
    let start = Instant::now();
    let (faultless, printed) = run_without_fault(conditions, image)?;
    let runner = Runner {
        test,
        conditions,
        schedule: Schedule {
            faults,
            seed,
            requests: faultless.requests,
            every_flush: test.every_flush,
            runs: test.most_runs(),
            points: test.points.as_deref(),
        },
        image,
        start,
    };
    let mut findings = runner.run_all(Findings::new(faults), watcher, error);
    let is_interrupted = (watcher.is_interrupted)();
    if !is_interrupted {
        error.get().cloned().map_or(Ok(()), Err)?;
        findings.check_all_struck()?;
    }
    if findings.runs() > 0 {
        findings.add_warnings(faultless);
    }
    Ok((
        findings.into_report(seed, faultless.requests, is_interrupted),
        printed,
    ))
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

/// Returns the run whose image all others start from.
fn set_up<'a>(test: &FailureTest, conditions: Conditions<'a>, faults: &[Fault]) -> Result<Run<'a>> {
    let setup = Run::new(conditions)?;
    conditions
        .mounter
        .format(test.format.clone(), &test.mkfs_options, &setup.image)?;
    expect_success(Step::Setup, setup.set_up(faults)?)?;
    Ok(setup)
}

/// Returns what it has shown and printed.
fn run_without_fault(conditions: Conditions<'_>, image: &Path) -> Result<(Execution, String)> {
    let run = Run::from_image(conditions, image)?;
    let (end, execution) = run.execute(&mut [])?;
    expect_success(Step::Run, end)?;
    run.judge()?
        .map_or(Ok((execution, run.output.tail())), |complaint| {
            Err(wrong_test(&complaint))
        })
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

    fn run_one(&self, index: u64) -> Result<FinishedRun> {
        let mut strikes = self.schedule.strikes_of(index);
        let run = Run::from_image(self.conditions, self.image)?;
        run.job();
        let start = Instant::now();
        let (end, _) = run.execute(&mut strikes)?;
        let has_program_succeeded = matches!(end.ending, Ending::Succeeded);
        let after_fault = run.image.with_file_name("kept");
        let keep = self.test.keep_directory();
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
            faults: strikes
                .iter()
                .filter_map(|strike| strike.done.clone()?.ok())
                .collect(),
            program_errors: last_lines(&run.errors.tail()),
            ..TestFailure::new(
                self.schedule.seed_of(index),
                describe_points(&strikes),
                &complaint,
                run.output.tail().as_bytes(),
            )
        });
        if let Some((directory, failure)) = keep.zip(failure.as_mut()) {
            let path = directory.join(format!("seed-{}", failure.seed));
            keep_failure(&run, &after_fault, &path, failure)?;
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

/// A check that was written for what a program prints into a pipe may find no acknowledgment in what it
/// prints to a terminal, and pass. Returns a warning if the two differ.
fn compare_with_pipe(
    conditions: Conditions<'_>,
    image: &Path,
    on_terminal: &str,
) -> Option<String> {
    let conditions = Conditions {
        wants_terminal: false,
        ..conditions
    };
    let run = Run::from_image(conditions, image).ok()?;
    expect_success(Step::Run, run.execute(&mut []).ok()?.0).ok()?;
    let in_pipe = run.output.tail();
    let mut pairs = on_terminal
        .lines()
        .rev()
        .zip(in_pipe.lines().rev())
        .take(COMPARED_LINES);
    let (one, other) =
        pairs.find(|(one, other)| words_without_numbers(one) != words_without_numbers(other))?;
    let [one, other] = [one, other].map(|line| printable(line.as_bytes()));
    Some(format!(
        "the program prints \"{one}\" to its terminal where it prints \"{other}\" into a pipe; if the check expects the second, give --pipe"
    ))
}
