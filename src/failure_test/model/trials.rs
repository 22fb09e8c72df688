//! The trials of a test under a model: what each one tries, and what they have found.

use std::{
    collections::HashSet,
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicU64, Ordering::Relaxed},
    },
    time::Instant,
};

use itertools::Itertools;
use parking_lot::Mutex;

use super::{
    corruption::Corruption,
    diagnosis::{Diagnosis, Phase, Scenario},
    effort::Effort,
    file_fault::{ArmedFault, FileFault},
    judge::Judge,
    state::{Recording, State},
    workspace::Workspace,
};
use crate::{
    crash_model::{
        Crash, Explanation, Rules, Search, describe_fault, dropped_writes, explain_corruption,
        explain_fault,
    },
    error::Result,
    failure_test::{
        findings::{Findings, FinishedRun},
        options::FailureTest,
        report::TestFailure,
    },
    harness::{Complaint, Ending},
};

/// A recovery, or a run with a fault of files, gets so many crashes if no other has made the same kinds of calls. Else it gets one.
const CRASHES_OF_NEW_KIND: usize = 100;

pub(super) enum Trial<'a> {
    /// With whether all simple crashes have come before it.
    Crash(Crash, bool),
    /// Another run of the program, with the number of calls that the fault lets pass.
    Rerun(&'a FileFault, usize),
    Corruption(Corruption),
}

pub(super) struct Trials<'a> {
    pub test: &'a FailureTest,
    pub seed: u64,
    /// The run without a fault.
    pub program: Scenario<'a>,
    pub effort: &'a Effort,
    pub judge: &'a Judge,
    pub diagnosis: &'a Diagnosis<'a>,
    pub tally: &'a Tally,
}

/// What the trials add up to.
#[derive(Default)]
pub(super) struct Tally {
    finished: Mutex<Vec<FinishedRun>>,
    /// The crash points that have come up, also if their states were known.
    pub points: Mutex<HashSet<usize>>,
    pub has_all_simple_crashes: AtomicBool,
    pub repeats: AtomicU64,
    /// The faults of files that have struck.
    pub strikes: AtomicU64,
    pub recovery_crashes: AtomicU64,
    crashed_kinds: Mutex<HashSet<String>>,
}

impl Tally {
    pub fn add_to(&self, findings: &mut Findings<'_>) {
        self.finished
            .lock()
            .drain(..)
            .for_each(|run| findings.add(run));
    }
}

/// A state that has failed, and the index of its cause.
type Failure = (Arc<Complaint>, usize);

impl Trials<'_> {
    pub fn carry_out(&self, workspace: &mut Workspace<'_>, trial: Trial<'_>) -> Result<()> {
        match trial {
            Trial::Crash(crash, is_past_simple) => {
                let after = crash.after;
                if self.crash(workspace, self.program, crash)? {
                    self.tally.points.lock().insert(after);
                    self.tally
                        .has_all_simple_crashes
                        .fetch_or(is_past_simple, Relaxed);
                }
                Ok(())
            }
            Trial::Rerun(fault, calls_to_pass) => self.rerun(workspace, fault, calls_to_pass),
            Trial::Corruption(corruption) => self.corrupt(workspace, &corruption),
        }
    }

    /// Counts a state, and lets `judge` say whether it fails. False if that would be one too many.
    fn count(
        &self,
        state: &State,
        point: String,
        judge: impl FnOnce() -> Result<Option<Failure>>,
    ) -> Result<bool> {
        let start = Instant::now();
        let Some(number) = self.effort.next_number() else {
            return Ok(false);
        };
        let failure = judge()?.map(|(complaint, cause)| TestFailure {
            run: number,
            cause: cause as u64 + 1,
            ..TestFailure::new(self.seed, point, &complaint, state.output())
        });
        self.tally.finished.lock().push(FinishedRun {
            number,
            time: start.elapsed(),
            strikes: Vec::new(),
            has_program_succeeded: false,
            failure,
        });
        Ok(true)
    }

    /// False if the effort was spent before it.
    fn crash(
        &self,
        workspace: &mut Workspace<'_>,
        scenario: Scenario<'_>,
        crash: Crash,
    ) -> Result<bool> {
        let state = scenario.state(&crash);
        let is_new = self.judge.claim(&state);
        let is_recovery = matches!(scenario.phase, Phase::Recovery);
        match (scenario.phase, is_new) {
            (Phase::Program, true) => self.tally.repeats.store(0, Relaxed),
            (Phase::Program, false) => _ = self.tally.repeats.fetch_add(1, Relaxed),
            (Phase::Recovery, true) => _ = self.tally.recovery_crashes.fetch_add(1, Relaxed),
            _ => {}
        }
        if !is_new {
            return Ok(true);
        }
        let prefix = if is_recovery { "recovery-" } else { "" };
        let mut recovery = None;
        let is_counted = self.count(
            &state,
            format!("after-{prefix}call:{}", crash.after),
            || {
                let verdict = if self.test.crashes_recovery && !is_recovery {
                    let (verdict, recording) = self.judge.check(workspace, &state, true)?;
                    recovery = verdict.is_none().then_some(recording);
                    verdict
                } else {
                    self.judge.verdict(workspace, &state)?
                };
                let diagnose = |complaint: Arc<Complaint>| {
                    let cause = self.diagnosis.of_crash(
                        workspace,
                        scenario,
                        crash,
                        Arc::clone(&complaint),
                    )?;
                    Ok((complaint, cause))
                };
                verdict.map(diagnose).transpose()
            },
        )?;
        if let Some(recording) = recovery {
            self.crash_in(workspace, &state, &recording.into(), Phase::Recovery)?;
        }
        Ok(is_counted)
    }

    /// Tries crashes in another recording than the program's first.
    fn crash_in(
        &self,
        workspace: &mut Workspace<'_>,
        start: &State,
        recording: &Arc<Recording>,
        phase: Phase<'_>,
    ) -> Result<()> {
        let record = &recording.record;
        if !record.calls.iter().any(|call| call.is_change()) || record.run.start > record.run.end {
            return Ok(());
        }
        let scenario = Scenario {
            start,
            recording,
            rules: &self.rules_for(recording),
            phase,
        };
        let labels = record
            .calls
            .iter()
            .map(|call| format!("{:?}", (call.label(), call.outcome)));
        let kind = labels.sorted().dedup().join("");
        let search = Search::new(scenario.rules);
        let seed = self.seed ^ self.effort.states();
        let crashes = match self.tally.crashed_kinds.lock().insert(kind) {
            true => Vec::from_iter(
                search
                    .crashes(seed)
                    .map(|crash| crash.0)
                    .take(CRASHES_OF_NEW_KIND),
            ),
            false => vec![search.one_at_random(seed)],
        };
        for crash in crashes.into_iter().take_while(|_| !self.effort.is_spent()) {
            self.crash(workspace, scenario, crash)?;
        }
        Ok(())
    }

    fn rules_for<'r>(&self, recording: &'r Recording) -> Rules<'r> {
        self.test.rules(self.program.rules.model, &recording.record)
    }

    fn rerun(
        &self,
        workspace: &mut Workspace<'_>,
        fault: &FileFault,
        calls_to_pass: usize,
    ) -> Result<()> {
        let armed = ArmedFault::new(fault.clone(), calls_to_pass);
        let (end, _, recording) = workspace.run_program(Some(armed))?;
        let crash = dropped_writes(&recording.record);
        // A program that does not always make the same calls may have ended first.
        let Some(mut explanation) = explain_fault(&recording.record, &crash) else {
            return Ok(());
        };
        // It may well fail on a fault, but it may not hang.
        let hang = match (end.ending, end.server_ending) {
            (Ending::TimedOut(complaint), _) | (_, Ending::TimedOut(complaint)) => Some(complaint),
            _ => None,
        };
        explanation.remedies.retain(|_| hang.is_none());
        let point = format!("{}:{}", fault.kind, calls_to_pass + 1);
        let start = self.program.start;
        let has_failed = self.judge_fault(
            workspace,
            (start, &recording, &crash),
            point,
            explanation,
            hang,
        )?;
        match describe_fault(&recording.record).filter(|_| self.test.has_crashes() && !has_failed) {
            Some((_, fault)) => self.crash_in(
                workspace,
                start,
                &recording,
                Phase::AfterFault(&fault, &crash),
            ),
            None => Ok(()),
        }
    }

    fn corrupt(&self, workspace: &mut Workspace<'_>, corruption: &Corruption) -> Result<()> {
        let start = &self.program.start.after_all(self.program.recording);
        let (recording, damage) = corruption.inflict(workspace, start)?;
        let Some(explanation) = explain_corruption(&recording.record, &damage) else {
            return Ok(());
        };
        let end = Crash::without_losses(1);
        self.judge_fault(
            workspace,
            (start, &recording, &end),
            "end".to_owned(),
            explanation,
            None,
        )
        .map(drop)
    }

    /// Says whether the state has failed.
    fn judge_fault(
        &self,
        workspace: &mut Workspace<'_>,
        (start, recording, end): (&State, &Arc<Recording>, &Crash),
        point: String,
        explanation: Explanation,
        hang: Option<Complaint>,
    ) -> Result<bool> {
        let state = start.after(recording, end);
        let mut has_failed = false;
        let judge = || {
            self.tally.strikes.fetch_add(1, Relaxed);
            let verdict = match hang {
                None => self.judge.verdict(workspace, &state)?,
                hang => hang.map(Arc::new),
            };
            has_failed = verdict.is_some();
            let diagnose = |complaint: Arc<Complaint>| {
                let scenario = Scenario {
                    start,
                    recording,
                    rules: &self.rules_for(recording),
                    phase: Phase::Program,
                };
                let shown = Arc::clone(&complaint);
                let cause =
                    self.diagnosis
                        .add(workspace, scenario, explanation, state.clone(), shown)?;
                Ok((complaint, cause))
            };
            verdict.map(diagnose).transpose()
        };
        self.count(&state, point, judge)?;
        Ok(has_failed)
    }
}
