//! What a crash may lose: when a change becomes durable, and what else is lost with it.

use std::{
    collections::{BTreeMap, HashMap, HashSet},
    ops::Range,
};

use super::{
    file::FileId,
    record::{Call, CallKind, Effect, Outcome, Record},
};
use crate::text::named;

/// The kernel keeps track of what is dirty by the page.
const PAGE_BYTES: u64 = 4096;

/// The rules for what a crash may leave of changes that were not synced.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum CrashModel {
    /// What any filesystem might do: each change of a name, each size and each sector is kept or lost on its own.
    Posix,
    /// ext4 with its default options. Its journal keeps names, truncations and attributes in order.
    Ext4,
}

named!(CrashModel, "model", { Posix => "posix", Ext4 => "ext4" });

/// What is left of a change that was not kept whole. The default is nothing.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub(crate) struct Remains {
    /// Of a write, the bytes whose sectors are kept.
    pub sectors: Vec<Range<u64>>,
    /// Of a write that made its file longer, the size that is kept.
    pub size: Option<u64>,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct Crash {
    /// The number of calls before it.
    pub after: usize,
    /// By the index of their call. All other changes are kept.
    pub losses: BTreeMap<usize, Remains>,
    /// The size of a sector.
    pub atomic_bytes: u64,
}

impl Crash {
    pub fn without_losses(after: usize) -> Self {
        Self {
            after,
            losses: BTreeMap::new(),
            atomic_bytes: 1,
        }
    }
}

/// A model, applied to one record.
pub(crate) struct Rules<'a> {
    pub record: &'a Record,
    pub model: CrashModel,
    pub atomic_bytes: u64,
    /// For each call, the numbers of calls after which a crash may lose it.
    unsynced: Vec<Range<usize>>,
}

/// Whether ext4 puts it into its journal at once. An append gets there only when its data is written back.
fn is_journaled(call: &Call) -> bool {
    call.is_change() && !matches!(call.kind, CallKind::Write | CallKind::Store)
}

impl<'a> Rules<'a> {
    /// A call that `is_ignored` is never lost, unless another call gives its file a name that is not.
    pub fn new(
        record: &'a Record,
        model: CrashModel,
        atomic_bytes: u64,
        is_ignored: impl Fn(&Call) -> bool,
    ) -> Self {
        let mut unsynced = Vec::<Range<usize>>::new();
        let mut waiting = HashMap::<FileId, Vec<usize>>::new();
        let mut journal = Journal::default();
        let heeded = record.calls.iter().filter(|call| !is_ignored(call));
        let heeded_files: HashSet<FileId> = heeded.flat_map(Call::named_files).collect();
        for (index, call) in record.calls.iter().enumerate() {
            let is_of_heeded_file = || {
                let is_of_names = matches!(call.effect, Effect::Names(_));
                !is_of_names
                    && call
                        .synced_with()
                        .iter()
                        .any(|file| heeded_files.contains(file))
            };
            let may_be_lost = call.is_change() && (!is_ignored(call) || is_of_heeded_file());
            unsynced.push(index + 1..if may_be_lost { usize::MAX } else { 0 });
            for file in call.synced_with() {
                waiting.entry(file).or_default().push(index);
            }
            let mut synced = match call.effect {
                _ if call.outcome == Outcome::Failed => Vec::new(),
                Effect::Sync(Some(file)) => {
                    let is_covered = |change: &mut usize| {
                        call.kind != CallKind::Fdatasync
                            || record.calls[*change].kind != CallKind::SetAttributes
                    };
                    waiting
                        .entry(file)
                        .or_default()
                        .extract_if(.., is_covered)
                        .collect()
                }
                Effect::Sync(None) => waiting.drain().flat_map(|(_, calls)| calls).collect(),
                _ => Vec::new(),
            };
            if model == CrashModel::Ext4 {
                synced.extend(journal.follow(record, index));
            }
            for change in synced {
                unsynced[change].end = unsynced[change].end.min(index + 1);
            }
        }
        Self {
            record,
            model,
            atomic_bytes,
            unsynced,
        }
    }

    /// The numbers of calls after which a crash may lose this one. It ends at `usize::MAX` if nothing syncs it.
    pub fn unsynced_span(&self, index: usize) -> Range<usize> {
        self.unsynced[index].clone()
    }

    /// The changes that a crash after so many calls may lose.
    pub fn unsynced_after(&self, after: usize) -> Vec<usize> {
        Vec::from_iter((0..after).filter(|&index| self.unsynced[index].contains(&after)))
    }

    /// The crash that has those of `losses` that the rules allow, and all that must be lost with them.
    pub fn crash(&self, after: usize, losses: impl IntoIterator<Item = (usize, Remains)>) -> Crash {
        let may_be_lost = |index: usize| self.unsynced[index].contains(&after);
        let allowed = losses.into_iter().filter(|loss| may_be_lost(loss.0));
        let mut losses = BTreeMap::from_iter(allowed);
        let calls = &self.record.calls;
        let journal_end = losses.keys().find(|&&index| is_journaled(&calls[index]));
        if let (CrashModel::Ext4, Some(&first)) = (self.model, journal_end) {
            let mut truncated = HashSet::new();
            for index in (first..after).filter(|&index| may_be_lost(index)) {
                match calls[index].effect {
                    Effect::Write {
                        file,
                        ref bytes,
                        ref growth,
                        ..
                    } if !is_journaled(&calls[index]) && !truncated.contains(&file) => {
                        if !growth.is_empty() {
                            let whole = Remains::of(bytes.clone(), None);
                            losses.entry(index).or_insert(whole).size = None;
                        }
                    }
                    ref effect => {
                        if let Effect::Resize(file, _) = *effect {
                            truncated.insert(file);
                        }
                        losses.insert(index, Remains::default());
                    }
                }
            }
        }
        Crash {
            after,
            losses,
            atomic_bytes: self.atomic_bytes,
        }
    }
}

impl Remains {
    pub fn of(sectors: Range<u64>, size: Option<u64>) -> Self {
        Self {
            sectors: Vec::from_iter((!sectors.is_empty()).then_some(sectors)),
            size,
        }
    }
}

/// ext4's journal. A sync commits it as far as the file's own inode needs, and so makes other files' changes durable too.
#[derive(Default)]
struct Journal {
    uncommitted: Vec<usize>,
    /// For each file, the last call that `fsync` and that `fdatasync` has to commit. An append needs all before the sync.
    needed_by_fsync: HashMap<FileId, usize>,
    needed_by_fdatasync: HashMap<FileId, usize>,
}

impl Journal {
    /// Returns the changes that this call commits.
    fn follow(&mut self, record: &Record, index: usize) -> Vec<usize> {
        let call = &record.calls[index];
        self.uncommitted.extend(is_journaled(call).then_some(index));
        match call.effect {
            Effect::Sync(Some(file)) if call.outcome == Outcome::Done => {
                return self.commit(record, file, call.kind);
            }
            Effect::Write {
                file, ref growth, ..
            } if !growth.is_empty() => self.need(file, usize::MAX, true),
            Effect::Write { file, .. } if is_journaled(call) => self.need(file, index, true),
            Effect::Resize(file, _) => self.need(file, index, true),
            Effect::Attributes(file, _) => self.need(file, index, false),
            _ => {
                for file in call.named_files() {
                    self.need(file, index, call.kind == CallKind::Create);
                }
            }
        }
        Vec::new()
    }

    fn need(&mut self, file: FileId, index: usize, is_for_data: bool) {
        let maps = [&mut self.needed_by_fsync, &mut self.needed_by_fdatasync];
        for map in maps.into_iter().take(1 + usize::from(is_for_data)) {
            let needed = map.entry(file).or_default();
            *needed = index.max(*needed);
        }
    }

    fn commit(&mut self, record: &Record, file: FileId, kind: CallKind) -> Vec<usize> {
        let is_directory = record.first_files.get(&file);
        let mut needed = self.needed_by_fdatasync.remove(&file);
        if is_directory.is_some_and(|file| file.is_directory()) {
            needed = Some(usize::MAX);
        } else if kind == CallKind::Fsync {
            needed = self.needed_by_fsync.remove(&file);
        } else if needed == Some(usize::MAX) {
            self.needed_by_fsync.remove(&file);
        }
        let count = self
            .uncommitted
            .partition_point(|&index| Some(index) <= needed);
        self.uncommitted.drain(..count).collect()
    }
}

/// The end of a run without a crash, in which a failed sync has marked its file's dirty pages as clean. They are never
/// written, unless a later write dirties them again.
pub(crate) fn dropped_writes(record: &Record) -> Crash {
    let mut dirty = HashMap::<FileId, Vec<(usize, Remains)>>::new();
    let mut losses = BTreeMap::new();
    for (index, call) in record.calls.iter().enumerate() {
        match call.effect {
            Effect::Write {
                file, ref growth, ..
            } if !is_journaled(call) => {
                let size = (!growth.is_empty()).then_some(growth.end);
                let remains = Remains::of(0..0, size);
                dirty.entry(file).or_default().push((index, remains));
            }
            Effect::Sync(Some(file)) => {
                let writes = dirty.remove(&file);
                let dropped = writes.filter(|_| call.outcome == Outcome::Failed);
                losses.extend(dropped.into_iter().flatten());
            }
            Effect::Sync(None) => dirty.clear(),
            _ => {}
        }
    }
    Crash {
        after: record.calls.len(),
        losses,
        atomic_bytes: PAGE_BYTES,
    }
}
