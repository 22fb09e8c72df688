//! A whole test under a model: the run that is recorded, the trials on all jobs, and the report.

use std::{
    collections::VecDeque,
    path::Path,
    sync::{OnceLock, atomic::Ordering::Relaxed},
};

use parking_lot::Mutex;

use super::{
    corruption::corruptions,
    diagnosis::{Diagnosis, KnownCause, Phase, Scenario},
    effort::{DEFAULT_RANDOM_CRASHES, Effort, MAX_REPEATS},
    file_fault::{FileFault, FileFaultKind},
    judge::Judge,
    state::State,
    trials::{Tally, Trial, Trials},
    workspace::{Setup, Workspace},
};
use crate::{
    crash_model::{CrashModel, Record, Search, Timeline, in_turns, rarest_first},
    error::{Error, Result},
    failure_test::{
        findings::Findings,
        options::FailureTest,
        report::{Coverage, TestFailure, TimedReport},
        run::{Conditions, Execution, Run, due_warnings},
        wrong_test::{expect_success, wrong_test},
    },
    harness::{Step, Watcher, tail},
    text::show_path,
};

type TrialSource<'a> = Box<dyn Iterator<Item = Trial<'a>> + Send + 'a>;

/// `image` is as the setup has left it. The first error goes into `error`, which stops the other jobs. Also returns
/// what the program has printed.
pub(in crate::failure_test) fn run_model_test(
    (test, model, seed): (&FailureTest, CrashModel, u64),
    conditions: Conditions<'_>,
    image: &Path,
    watcher: Watcher<'_>,
    error: &OnceLock<Error>,
) -> Result<(TimedReport, String)> {
    let copy = Run::from_image(conditions, image)?;
    let mounted = conditions
        .mounter
        .mount(&copy.image, &copy.image.with_file_name("setup"))??;
    let setup = Setup {
        conditions,
        image,
        volume: mounted.volume(),
    };
    let mut workspace = Workspace::new(setup)?;
    let (end, execution, recording) = workspace.run_program(None)?;
    expect_success(Step::Run, end)?;
    let program = Scenario {
        start: &State::default(),
        recording: &recording,
        rules: &test.rules(model, &recording.record),
        phase: Phase::Program,
    };
    let judge = &Judge::default();
    if let Some(complaint) = judge.verdict(&mut workspace, &program.start.after_all(&recording))? {
        return Err(wrong_test(&complaint));
    }

    let effort = &Effort::new(test);
    let is_overdue = || effort.is_overdue() || (conditions.must_stop)();
    let diagnosis = Diagnosis::new(
        judge,
        &is_overdue,
        test.keep_directory().is_some() || test.wants_timelines,
    );
    let search = Search::new(program.rules);
    let tally = &Tally::default();
    let trials = Trials {
        test,
        seed,
        program,
        effort,
        judge,
        diagnosis: &diagnosis,
        tally,
    };
    let (sources, file_faults) = trial_sources(&trials, &search, &mut workspace)?;
    run_all(&trials, sources, workspace, setup, watcher, error);
    let is_interrupted = (watcher.is_interrupted)();
    if !is_interrupted {
        error.get().cloned().map_or(Ok(()), Err)?;
    }

    let mut findings = Findings::new(&[]);
    tally.add_to(&mut findings);
    if file_faults > 0
        && tally.strikes.load(Relaxed) == 0
        && !is_interrupted
        && !findings.has_failures()
    {
        return Err(Error::invalid(
            "no fault of a file has struck, because the effort was spent first, or the program made other calls than in its first run",
        ));
    }
    let warnings = warnings(&trials, execution, findings.has_failures());
    findings.warnings.extend(warnings);
    let mut timed = findings.into_report(seed, execution.requests, is_interrupted);
    let coverage = coverage(&trials, &search, file_faults);
    let report = &mut timed.report;
    report.model = Some(model);
    report.points = tally.points.lock().len() as u64 + tally.strikes.load(Relaxed);
    report.delivered = report.runs;
    report.coverage = Some(coverage);
    for (number, mut known) in (1..).zip(diagnosis.into_causes()) {
        let failures = report
            .failures
            .iter()
            .filter(|failure| failure.cause == number);
        known.cause.failed = failures.count() as u64;
        if let Some(parent) = test.keep_directory().filter(|_| !is_interrupted) {
            known.cause.kept = keep(setup, &known, parent, number, seed)?;
        }
        report.causes.push(known.cause);
        timed.timelines.extend(known.timeline);
    }
    if test.wants_timelines && timed.timelines.is_empty() {
        timed.timelines.push(Timeline::new(program.rules));
    }
    Ok((timed, tail(&recording.output)))
}

/// One for each fault, and the number of trials that the faults of files have.
fn trial_sources<'a>(
    trials: &Trials<'a>,
    search: &'a Search<'a>,
    workspace: &mut Workspace<'_>,
) -> Result<(Vec<TrialSource<'a>>, u64)> {
    let Trials {
        test,
        program,
        effort,
        tally,
        seed,
        ..
    } = *trials;
    let mut sources = Vec::<TrialSource<'a>>::new();
    if test.has_crashes() {
        let mut random_crashes = 0;
        let crashes = search
            .crashes(seed)
            .take_while(move |&(_, is_past_simple)| {
                random_crashes += usize::from(is_past_simple);
                let is_enough = effort.is_default && random_crashes > DEFAULT_RANDOM_CRASHES;
                !is_past_simple
                    || random_crashes == 1
                    || (!is_enough && tally.repeats.load(Relaxed) < MAX_REPEATS)
            });
        sources.push(Box::new(
            crashes.map(|(crash, is_past_simple)| Trial::Crash(crash, is_past_simple)),
        ));
    }
    let mut file_fault_count = 0;
    for fault in &test.file_faults {
        if fault.kind == FileFaultKind::Corrupt {
            let end = program.start.after_all(program.recording);
            let (corruptions, count) = corruptions(workspace, &end, fault, seed)?;
            file_fault_count += count;
            sources.push(Box::new(corruptions.map(Trial::Corruption)));
        } else {
            let reruns = reruns(fault, &program.recording.record)?;
            file_fault_count += reruns.len() as u64;
            sources.push(Box::new(reruns));
        }
    }
    Ok((sources, file_fault_count))
}

/// Calls that differ take turns.
fn reruns<'a>(
    fault: &'a FileFault,
    record: &Record,
) -> Result<impl ExactSizeIterator<Item = Trial<'a>> + use<'a>> {
    let calls = record.calls[record.run.clone()].iter();
    let targets = calls.filter(|call| fault.can_strike(call)).enumerate();
    let groups = rarest_first(targets.map(|(nth, call)| (call.label(), nth)));
    if groups.is_empty() {
        return Err(fault.refusal_without_target());
    }
    Ok(in_turns(groups)
        .into_iter()
        .map(move |nth| Trial::Rerun(fault, nth)))
}

/// The faults take turns.
fn run_all(
    trials: &Trials<'_>,
    sources: Vec<TrialSource<'_>>,
    first: Workspace<'_>,
    setup: Setup<'_>,
    watcher: Watcher<'_>,
    error: &OnceLock<Error>,
) {
    let sources = Mutex::new(VecDeque::from(sources));
    let next_trial = || {
        let mut sources = sources.lock();
        while let Some(mut source) = sources.pop_front() {
            if let Some(trial) = source.next() {
                sources.push_back(source);
                return Some(trial);
            }
        }
        None
    };
    let work = |mut workspace: Workspace<'_>| {
        while !trials.effort.is_spent()
            && !(setup.conditions.must_stop)()
            && let Some(trial) = next_trial()
        {
            trials.carry_out(&mut workspace, trial)?;
            let (done, all) = trials.effort.progress();
            (watcher.progress)(done, all);
        }
        Ok(())
    };
    let job = |workspace: Result<Workspace<'_>>| {
        workspace
            .and_then(work)
            .map_err(|failure| _ = error.set(failure))
    };
    std::thread::scope(|scope| {
        // Those that start do the work of those that cannot.
        for _ in 1..setup.conditions.slots.count {
            let _ = std::thread::Builder::new().spawn_scoped(scope, || job(Workspace::new(setup)));
        }
        let _ = job(Ok(first));
    });
}

fn coverage(trials: &Trials<'_>, search: &Search<'_>, file_faults: u64) -> Coverage {
    let tried = trials.tally.points.lock();
    let groups = if trials.test.has_crashes() {
        search.groups()
    } else {
        &[]
    };
    let is_tried = |group: &&Vec<usize>| group.iter().any(|point| tried.contains(point));
    Coverage {
        calls: trials.program.recording.record.calls.len() as u64,
        crash_points: groups.iter().map(Vec::len).sum::<usize>() as u64,
        crash_points_tried: tried.len() as u64,
        kinds: groups.len() as u64,
        kinds_tried: groups.iter().filter(is_tried).count() as u64,
        has_all_simple_states: trials.tally.has_all_simple_crashes.load(Relaxed),
        file_faults,
        file_faults_tried: trials.tally.strikes.load(Relaxed),
        recovery_crashes: trials.tally.recovery_crashes.load(Relaxed),
    }
}

/// Says why failures may be false, or a pass may prove little.
fn warnings(trials: &Trials<'_>, execution: Execution, has_failures: bool) -> Vec<String> {
    let Trials { test, tally, .. } = trials;
    let rules = trials.program.rules;
    let mut calls = 0..rules.record.calls.len();
    let mut warnings = execution.warnings(has_failures, test.has_crashes());
    let of_model = [
        (
            test.has_crashes() && calls.all(|index| rules.unsynced_span(index).is_empty()),
            "the program changed no file but those that are ignored, so no crash could lose anything; check that it writes in its working directory, which is the mount",
        ),
        (
            test.crashes_recovery && tally.recovery_crashes.load(Relaxed) == 0,
            "the check changed no file in a state that passed, so there was no recovery to crash",
        ),
    ];
    warnings.extend(due_warnings(of_model));
    warnings
}

/// Returns the directory.
fn keep(
    setup: Setup<'_>,
    known: &KnownCause,
    parent: &Path,
    number: u64,
    seed: u64,
) -> Result<Option<String>> {
    let point = format!("cause:{number}");
    let mut failure = TestFailure::new(seed, point, &known.complaint, known.state.output());
    let directory = Workspace::new(setup)?.keep(
        &known.state,
        parent,
        &format!("cause-{number}"),
        &mut failure,
    )?;
    let path = directory.join("record.json");
    let json = serde_json::to_vec(&known.timeline).map_err(std::io::Error::from);
    json.and_then(|json| std::fs::write(&path, json))
        .map_err(|cause| Error::cannot_create(show_path(&path), cause))?;
    Ok(failure.kept)
}
