//! A record for people and for other programs: each call, and until when it was unsynced.

use serde::Serialize;

use super::{record::Effect, rules::Rules};

#[derive(Debug, Serialize)]
pub(crate) struct Timeline {
    pub calls: Vec<TimelineCall>,
}

#[derive(Debug, Serialize)]
pub(crate) struct TimelineCall {
    /// From 1.
    pub number: usize,
    pub call: String,
    pub path: String,
    pub detail: String,
    pub process: u32,
    /// Whether a crash could lose it.
    pub is_change: bool,
    pub changes_names: bool,
    /// The number of the call that has made it durable.
    pub synced_by: Option<usize>,
}

impl Timeline {
    pub fn new(rules: &Rules<'_>) -> Self {
        let calls = rules.record.calls.iter().enumerate().map(|(index, call)| {
            let unsynced = rules.unsynced_span(index);
            TimelineCall {
                number: index + 1,
                call: call.kind.to_string(),
                path: call.path.to_string(),
                detail: call.detail(),
                process: call.process,
                is_change: !unsynced.is_empty(),
                changes_names: matches!(call.effect, Effect::Names(_)),
                synced_by: (1..usize::MAX)
                    .contains(&unsynced.end)
                    .then_some(unsynced.end),
            }
        });
        Self {
            calls: calls.collect(),
        }
    }
}
