//! From states that fail to their causes. Whatever a cause says has been tried on the check.

use std::sync::Arc;

use parking_lot::Mutex;

use super::{
    judge::Judge,
    state::{Recording, State},
    workspace::Workspace,
};
use crate::{
    crash_model::{
        Cause, Crash, CrashModel, Explanation, Rules, Timeline, explain_crash, explain_late_stores,
        keep_more, path_pattern, shrink,
    },
    error::Result,
    harness::Complaint,
};

/// Up to so many losses, those that leave no trace are sorted out before the check is asked about the others.
const MAX_COMPARED_LOSSES: usize = 64;

/// A recording, the state that it has started from, and what a crash may lose of it.
#[derive(Clone, Copy)]
pub(super) struct Scenario<'a> {
    pub start: &'a State,
    pub recording: &'a Arc<Recording>,
    pub rules: &'a Rules<'a>,
    pub phase: Phase<'a>,
}

/// What a recording is of.
#[derive(Clone, Copy)]
pub(super) enum Phase<'a> {
    Program,
    /// A run in which a fault of files has struck, with that in words and the writes that it has dropped.
    AfterFault(&'a str, &'a Crash),
    /// The check.
    Recovery,
}

impl Scenario<'_> {
    pub fn state(&self, crash: &Crash) -> State {
        let mut crash = crash.clone();
        if let Phase::AfterFault(_, dropped) = self.phase
            && !dropped.losses.is_empty()
        {
            crash.losses.extend(dropped.losses.clone());
            crash.atomic_bytes = crash.atomic_bytes.max(dropped.atomic_bytes);
        }
        self.start.after(self.recording, &crash)
    }
}

/// A cause with the smallest failure that was first found for it.
pub(super) struct KnownCause {
    key: String,
    pub cause: Cause,
    pub state: State,
    pub complaint: Arc<Complaint>,
    pub timeline: Option<Timeline>,
}

pub(super) struct Diagnosis<'a> {
    judge: &'a Judge,
    causes: Mutex<Vec<KnownCause>>,
    /// Ends the shrinking early, as for a check that hangs.
    is_overdue: &'a (dyn Fn() -> bool + Sync),
    keeps_timelines: bool,
}

impl<'a> Diagnosis<'a> {
    pub fn new(
        judge: &'a Judge,
        is_overdue: &'a (dyn Fn() -> bool + Sync),
        keeps_timelines: bool,
    ) -> Self {
        Self {
            judge,
            causes: Mutex::default(),
            is_overdue,
            keeps_timelines,
        }
    }

    pub fn into_causes(self) -> Vec<KnownCause> {
        self.causes.into_inner()
    }

    /// Returns the index of the cause.
    pub fn of_crash(
        &self,
        workspace: &mut Workspace<'_>,
        scenario: Scenario<'_>,
        mut crash: Crash,
        complaint: Arc<Complaint>,
    ) -> Result<usize> {
        let record = &scenario.recording.record;
        // Otherwise a lost name could shrink to the lost data below it, which is another cause.
        if crash.losses.len() <= MAX_COMPARED_LOSSES {
            let fingerprint = scenario.state(&crash).fingerprint();
            let mut is_same =
                |crash: &Crash| Ok(scenario.state(crash).fingerprint() == fingerprint);
            keep_more(scenario.rules, &mut crash, self.is_overdue, &mut is_same)?;
        }
        let mut fails = |crash: &Crash| {
            Ok(self
                .judge
                .verdict(workspace, &scenario.state(crash))?
                .is_some())
        };
        let crash = shrink(scenario.rules, crash, self.is_overdue, &mut fails)?;
        let state = scenario.state(&crash);
        let complaint = self.judge.verdict(workspace, &state)?.unwrap_or(complaint);
        let mut explanation = explain_crash(record, &crash);
        if let Some((with_stores, of_stores)) = explain_late_stores(record, &crash) {
            let with_stores = scenario.state(&with_stores).with_output_of(&state);
            if self.judge.verdict(workspace, &with_stores)?.is_none() {
                explanation = of_stores;
            }
        }
        let circumstance = match scenario.phase {
            Phase::Program => String::new(),
            Phase::AfterFault(fault, _) => format!("after {fault}, "),
            Phase::Recovery => "during recovery, ".to_owned(),
        };
        explanation.key.insert_str(0, &path_pattern(&circumstance));
        explanation.cause.summary.insert_str(0, &circumstance);
        if scenario.rules.model == CrashModel::Posix && self.find(&explanation.key).is_none() {
            let ext4 = Rules::new(record, CrashModel::Ext4, crash.atomic_bytes, |_| false);
            let on_ext4 = scenario.state(&ext4.crash(crash.after, crash.losses));
            let verdict = self.judge.verdict(workspace, &on_ext4)?;
            explanation.cause.possible_on_ext4 = Some(verdict.is_some());
        }
        self.add(workspace, scenario, explanation, state, complaint)
    }

    fn find(&self, key: &str) -> Option<usize> {
        self.causes.lock().iter().position(|known| known.key == key)
    }

    /// Returns the index of the cause. A new one gets the first advice that the check bears out.
    pub fn add(
        &self,
        workspace: &mut Workspace<'_>,
        scenario: Scenario<'_>,
        explanation: Explanation,
        state: State,
        complaint: Arc<Complaint>,
    ) -> Result<usize> {
        let Explanation {
            key,
            mut cause,
            remedies,
        } = explanation;
        if let Some(index) = self.find(&key) {
            return Ok(index);
        }
        for (advice, remedy) in remedies {
            if self
                .judge
                .verdict(workspace, &scenario.state(&remedy))?
                .is_none()
            {
                cause.advice = Some(advice);
                break;
            }
        }
        cause.reason = complaint.how.clone();
        cause.output = complaint.output.clone();
        cause.server_log = complaint.server_log.clone();
        let mut causes = self.causes.lock();
        // Another job may have found it meanwhile.
        if let Some(index) = causes.iter().position(|known| known.key == key) {
            return Ok(index);
        }
        causes.push(KnownCause {
            key,
            cause,
            state,
            complaint,
            timeline: self.keeps_timelines.then(|| Timeline::new(scenario.rules)),
        });
        Ok(causes.len() - 1)
    }
}
