//! What the intent log lacks of the tree, and where its next record goes.
//!
//! A record follows one full commit and the records before it. So the log takes one only while all of those are
//! known to be durable. After any failure it waits for the next full commit.

use rustc_hash::FxHashSet;

use super::format::{
    key::Key,
    log_record::{LogArea, RecordId},
};

/// For more items than these, writing the nodes themselves costs about as much as a record.
const MAX_CHANGED_KEYS: usize = 256;

#[derive(Default)]
pub(super) struct IntentLog {
    area: Option<LogArea>,
    /// The full commit that was begun last.
    sequence: u64,
    /// None while it can take no record.
    next: Option<RecordId>,
    /// The items that have changed since the last record or full commit, up to one too many.
    changed: FxHashSet<Key>,
    /// Whether more than times has changed.
    has_data_changes: bool,
    /// Why a replay has left out something that was synced.
    pub damage: Option<String>,
}

impl IntentLog {
    pub fn area(&self) -> Option<&LogArea> {
        self.area.as_ref()
    }

    /// The new area takes records once a full commit names it.
    pub fn replace_area(&mut self, area: Option<LogArea>) -> Option<LogArea> {
        self.next = None;
        std::mem::replace(&mut self.area, area)
    }

    pub fn note_change(&mut self, key: Key, only_times: bool) {
        if self.area.is_some() && self.changed.len() <= MAX_CHANGED_KEYS {
            self.changed.insert(key);
        }
        self.has_data_changes |= !only_times;
    }

    pub fn has_data_changes(&self) -> bool {
        self.has_data_changes
    }

    /// Whether every record so far is durable.
    pub fn is_ready(&self) -> bool {
        self.next.is_some()
    }

    /// Whether a replay would give the tree as it is now. With `data_only`, times do not count.
    pub fn has_tree(&self, data_only: bool) -> bool {
        self.is_ready() && !self.has_data_changes && (data_only || self.changed.is_empty())
    }

    pub fn can_take_changes(&self) -> bool {
        self.is_ready() && self.changed.len() <= MAX_CHANGED_KEYS
    }

    /// Returns where the record goes, and the items that it needs.
    pub fn begin_record(&mut self) -> (Option<RecordId>, Vec<Key>) {
        self.has_data_changes = false;
        let mut keys = Vec::from_iter(self.changed.drain());
        keys.sort_unstable();
        (self.next.take(), keys)
    }

    pub fn begin_full_commit(&mut self, sequence: u64) {
        self.begin_record();
        self.sequence = sequence;
    }

    /// Whether its records follow this full commit. They do not once a later one has begun.
    pub fn follows(&self, sequence: u64) -> bool {
        self.area.is_some() && self.sequence == sequence
    }

    /// A full commit is durable, and so are the records after it in the frames before `first_frame`.
    pub fn continue_at(&mut self, sequence: u64, first_frame: usize) {
        if self.follows(sequence) {
            self.next = self.area.as_ref().map(|area| RecordId {
                log: area.id,
                sequence,
                first_frame,
            });
        }
    }

    pub fn note_failure(&mut self) {
        self.next = None;
    }
}
