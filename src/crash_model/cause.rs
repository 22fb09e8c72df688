//! A failure in words: which calls are at fault, and what would help.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};

use super::{
    record::{Call, CallKind, Effect, Outcome, Record},
    rules::{Crash, Remains},
};

/// A cause lists so many of the changes that are lost, and so many calls before the crash or after the fault.
const LISTED_LOSSES: usize = 8;
const LISTED_NEIGHBORS: usize = 4;

/// What some failures have in common.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Cause {
    /// In a sentence.
    pub summary: String,
    /// How many states have failed for it.
    pub failed: u64,
    /// Under a model, the calls that matter to the smallest failure.
    pub calls: Vec<CauseCall>,
    /// How that failure has shown, as in "the check exited with status 1".
    pub reason: String,
    /// The last 8 KiB of what the check printed then, or whatever else failed.
    pub output: String,
    /// The same of a server.
    pub server_log: String,
    /// What would help. A run of the check has borne it out.
    pub advice: Option<String>,
    /// For a crash under the model `posix`, whether it fails under the rules of ext4 too.
    pub possible_on_ext4: Option<bool>,
    /// The directory in which its files were kept.
    pub kept: Option<String>,
}

/// One call of a [`Cause`].
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct CauseCall {
    /// Its place in the record, from 1.
    pub number: u64,
    /// Such as `write`, `rename`, `fsync` or `output`.
    pub call: String,
    /// As it was at the time. Output has none.
    pub path: String,
    /// The path with the other arguments.
    pub detail: String,
    /// `kept`, `lost` or `torn` for a change, and `done` for another call. A fault makes it `failed`, `short` or `corrupt`.
    pub fate: String,
    /// The thread that made it, or 0 if that is not known.
    pub process: u32,
    /// Whether the crash came right after it.
    pub is_last: bool,
}

pub(crate) struct Explanation {
    /// Is equal for failures with the same cause.
    pub key: String,
    pub cause: Cause,
    /// Advice, each with the crash that has to pass if it is right.
    pub remedies: Vec<(String, Crash)>,
}

impl Explanation {
    pub fn new(key: String, summary: String, calls: Vec<CauseCall>) -> Self {
        Self {
            key,
            cause: Cause {
                summary,
                calls,
                ..Cause::default()
            },
            remedies: Vec::new(),
        }
    }
}

fn list_calls(record: &Record, crash: &Crash, more: impl Iterator<Item = usize>) -> Vec<CauseCall> {
    let lost = crash.losses.keys().copied().take(LISTED_LOSSES);
    let describe = |index: usize| {
        let call = &record.calls[index];
        let fate = match (call.outcome, crash.losses.get(&index)) {
            (Outcome::Failed, _) => "failed",
            (Outcome::Short, _) => "short",
            (_, Some(remains)) if remains.sectors.is_empty() => "lost",
            (_, Some(_)) => "torn",
            _ if call.is_change() => "kept",
            _ => "done",
        };
        CauseCall {
            number: index as u64 + 1,
            call: call.kind.to_string(),
            path: call.path.to_string(),
            detail: call.detail(),
            fate: fate.to_owned(),
            process: call.process,
            is_last: false,
        }
    };
    let indexes = BTreeSet::from_iter(lost.chain(more));
    indexes.into_iter().map(describe).collect()
}

fn noun(call: &Call) -> String {
    let path = &call.path;
    match call.kind {
        CallKind::Write => format!("the write to {path}"),
        CallKind::Store => format!("the store to the mapping of {path}"),
        CallKind::Create | CallKind::Mkdir => format!("the creation of {path}"),
        CallKind::Truncate => format!("the truncation of {path}"),
        CallKind::SetAttributes => format!("the change of the attributes of {path}"),
        CallKind::Output => format!("the output {}", call.detail()),
        CallKind::Sync => "the sync".to_owned(),
        kind => format!("the {kind} of {path}"),
    }
}

/// The call that would make a change durable.
fn missing_sync(call: &Call) -> String {
    match (&call.effect, call.kind) {
        (Effect::Names(_), _) => {
            let path = call.text.as_ref().unwrap_or(&call.path);
            let directory = path.rsplit_once('/').map_or(".", |parts| parts.0);
            format!("fsync the directory {directory}")
        }
        (_, CallKind::Store) => format!("msync {}", call.path),
        _ => format!("fsync {}", call.path),
    }
}

fn summarize_loss(lost: &Call, remains: &Remains, last: &Call) -> String {
    let path = &lost.path;
    let event = match last.kind {
        CallKind::Rename if last.path == *path && lost.kind != CallKind::Rename => {
            "its rename".to_owned()
        }
        _ => noun(last),
    };
    match (&lost.effect, std::ptr::eq(lost, last)) {
        (_, true) if remains.sectors.is_empty() => {
            format!("the size of {path} can be durable before the data of its write")
        }
        (_, true) => format!("{} can be torn", noun(lost)),
        (Effect::Names(_), _) => {
            format!(
                "the directory was not synced between {} and {event}",
                noun(lost)
            )
        }
        _ if lost.kind == CallKind::Write => {
            format!("the data of {path} was not synced before {event}")
        }
        _ => format!("{} was not synced before {event}", noun(lost)),
    }
}

/// For a crash that has been shrunk, so that its last call is what makes its losses matter.
pub(crate) fn explain_crash(record: &Record, crash: &Crash) -> Explanation {
    let calls = &record.calls;
    let Some(last_index) = crash.after.checked_sub(1) else {
        let summary = "the check rejects a crash before the first call".to_owned();
        return Explanation::new(String::new(), summary, Vec::new());
    };
    let last = &calls[last_index];
    let lost_labels = crash.losses.keys().map(|&index| calls[index].label());
    let key = format!("{:?} {:?}", BTreeSet::from_iter(lost_labels), last.label());
    let first_loss = crash.losses.first_key_value();
    let summary = match first_loss {
        Some((&index, remains)) => summarize_loss(&calls[index], remains, last),
        None => format!(
            "a crash after {} fails the check, even if nothing is lost",
            noun(last)
        ),
    };
    let neighbors = crash.after.saturating_sub(LISTED_NEIGHBORS)..crash.after;
    let neighbors = neighbors.filter(|index| first_loss.is_none_or(|loss| index >= loss.0));
    let mut explanation = Explanation::new(key, summary, list_calls(record, crash, neighbors));
    if let Some(call) = explanation.cause.calls.last_mut() {
        call.is_last = true;
    }
    for &index in crash.losses.keys().take(LISTED_LOSSES) {
        let number = index + 1;
        let advice = if index == last_index {
            format!("passes if #{number} is kept whole, which no sync ensures")
        } else if last.kind == CallKind::Store {
            let sync = missing_sync(&calls[index]);
            format!(
                "passes if #{number} is kept: {sync} before the store, which may have been made well before #{}",
                crash.after
            )
        } else {
            let sync = missing_sync(&calls[index]);
            format!(
                "passes if #{number} is kept: {sync} before #{}",
                crash.after
            )
        };
        let mut remedy = crash.clone();
        remedy.losses.remove(&index);
        explanation.remedies.push((advice, remedy));
    }
    explanation
}

/// Stores are recorded late, so those that a program has made before a crash may come after it in the record. Returns
/// the next ones, and the explanation that holds if the check passes with them.
pub(crate) fn explain_late_stores(record: &Record, crash: &Crash) -> Option<(Crash, Explanation)> {
    let calls = &record.calls;
    let is_store = |&index: &usize| calls[index].kind == CallKind::Store;
    let last = &calls[crash
        .after
        .checked_sub(1)
        .filter(|_| crash.losses.is_empty())?];
    let later = crash.after..calls.len();
    let mut until_sync = later.take_while(|&index| !matches!(calls[index].effect, Effect::Sync(_)));
    let first = until_sync.find(is_store)?;
    let others = (crash.after..first).filter(|&index| calls[index].is_change());
    let with_stores = Crash {
        after: (first..calls.len()).take_while(is_store).last()? + 1,
        losses: others.map(|index| (index, Remains::default())).collect(),
        ..*crash
    };
    let store = &calls[first];
    let mut lost = crash.clone();
    lost.losses.insert(first, Remains::default());
    let mut listed = list_calls(record, &lost, [crash.after - 1].into_iter());
    listed.reverse();
    listed.last_mut()?.is_last = true;
    let mut explanation = Explanation::new(
        format!("{:?} {:?}", BTreeSet::from([store.label()]), last.label()),
        summarize_loss(store, &Remains::default(), last),
        listed,
    );
    explanation.cause.advice = Some(format!(
        "passes if the stores are kept: {} before #{}",
        missing_sync(store),
        crash.after
    ));
    Some((with_stores, explanation))
}

/// The call that a fault has struck, and what became of it in words.
pub(crate) fn describe_fault(record: &Record) -> Option<(usize, String)> {
    let index = record
        .calls
        .iter()
        .position(|call| call.outcome != Outcome::Done)?;
    let struck = &record.calls[index];
    let fate = match struck.effect {
        Effect::Sync(_) => "has failed",
        _ if struck.outcome == Outcome::Short => "was cut short",
        _ => "has found no space",
    };
    Some((index, format!("{} {fate}", noun(struck))))
}

/// For a run in which a fault has struck a call. `end` is what that run has left.
pub(crate) fn explain_fault(record: &Record, end: &Crash) -> Option<Explanation> {
    let (index, fault) = describe_fault(record)?;
    let struck = &record.calls[index];
    let neighbors = (index..record.calls.len()).take(1 + LISTED_NEIGHBORS);
    let mut explanation = Explanation::new(
        format!("{:?} {:?}", struck.outcome, struck.label()),
        format!("the test fails after {fault}"),
        list_calls(record, end, neighbors),
    );
    if let Some(first) = end.losses.keys().next() {
        let advice = format!(
            "passes if the data from #{} on is kept: a failed sync drops it, so write it again or stop",
            first + 1
        );
        let remedy = Crash::without_losses(end.after);
        explanation.remedies.push((advice, remedy));
    }
    Some(explanation)
}

/// For a record whose one call has damaged a file. `damage` says how.
pub(crate) fn explain_corruption(record: &Record, damage: &str) -> Option<Explanation> {
    let call = record.calls.first()?;
    let mut listed = list_calls(record, &Crash::without_losses(1), 0..1);
    let shown = listed.first_mut()?;
    shown.call = "damage".to_owned();
    shown.fate = "corrupt".to_owned();
    Some(Explanation::new(
        format!("corrupt {}", call.label().1),
        format!("the check fails when {} has {damage}", call.path),
        listed,
    ))
}
