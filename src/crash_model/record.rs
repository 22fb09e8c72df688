//! The record of a run: each change, each sync and each line of output, in order.

use std::{
    collections::{BTreeMap, HashMap},
    hash::Hash,
    ops::Range,
    sync::Arc,
    time::SystemTime,
};

use itertools::Itertools;

use super::file::{Attributes, File, FileId, Source};
use crate::{text::named, units::show_count};

/// An entry of a directory.
pub(crate) type Name = (FileId, Arc<[u8]>);

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) enum CallKind {
    Create,
    Mkdir,
    Link,
    Unlink,
    Rmdir,
    Rename,
    Write,
    /// To a shared mapping. It is recorded when the kernel hands the page over, which is later than it was made.
    Store,
    Truncate,
    Fallocate,
    SetAttributes,
    Fsync,
    Fdatasync,
    Sync,
    Output,
}

named!(CallKind, "call", {
    Create => "create", Mkdir => "mkdir", Link => "link", Unlink => "unlink", Rmdir => "rmdir", Rename => "rename",
    Write => "write", Store => "store", Truncate => "truncate", Fallocate => "fallocate", SetAttributes => "setattr",
    Fsync => "fsync", Fdatasync => "fdatasync", Sync => "sync", Output => "output",
});

#[derive(Debug, Clone)]
pub(crate) enum Effect {
    /// What some entries name from now on. They change together or not at all.
    Names(Vec<(Name, Option<FileId>)>),
    Write {
        file: FileId,
        bytes: Range<u64>,
        source: Option<Source>,
        /// From the size before it to that after it.
        growth: Range<u64>,
    },
    Resize(FileId, u64),
    Attributes(FileId, Arc<Attributes>),
    /// Without a file, of everything.
    Sync(Option<FileId>),
    /// These bytes of the program's output.
    Output(Range<u64>),
    Nothing,
}

/// What an injected fault has made of a call.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Outcome {
    Done,
    Short,
    Failed,
}

#[derive(Debug, Clone)]
pub(crate) struct Call {
    pub kind: CallKind,
    pub effect: Effect,
    pub outcome: Outcome,
    /// As it was at the time, from the program's directory.
    pub path: Arc<str>,
    /// The new path of a rename, or a line of output.
    pub text: Option<Arc<str>>,
    /// The thread that made it. 0 if that is not known.
    pub process: u32,
    /// The time that it has given its file.
    pub modified: SystemTime,
    pub needs_space: bool,
}

impl Call {
    pub fn new(kind: CallKind, effect: Effect, path: Arc<str>) -> Self {
        Self {
            kind,
            effect,
            outcome: Outcome::Done,
            path,
            text: None,
            process: 0,
            modified: SystemTime::UNIX_EPOCH,
            needs_space: false,
        }
    }

    /// Whether a crash could lose it.
    pub fn is_change(&self) -> bool {
        !matches!(
            self.effect,
            Effect::Sync(_) | Effect::Output(_) | Effect::Nothing
        )
    }

    /// The files and directories of which a sync makes it durable.
    pub fn synced_with(&self) -> Vec<FileId> {
        match self.effect {
            Effect::Names(ref names) => names.iter().map(|(name, _)| name.0).dedup().collect(),
            Effect::Write { file, .. } | Effect::Resize(file, _) | Effect::Attributes(file, _) => {
                vec![file]
            }
            Effect::Sync(_) | Effect::Output(_) | Effect::Nothing => Vec::new(),
        }
    }

    /// The files to which it gives a name.
    pub fn named_files(&self) -> impl Iterator<Item = FileId> {
        let names = match &self.effect {
            Effect::Names(names) => &names[..],
            _ => &[],
        };
        names.iter().filter_map(|name| name.1)
    }

    /// Is the same for the calls that one line of a program makes.
    pub fn label(&self) -> (CallKind, String) {
        (self.kind, path_pattern(&self.path))
    }

    /// What a report says after the call's name.
    pub fn detail(&self) -> String {
        let path = &self.path;
        match (&self.effect, &self.text) {
            (Effect::Output(_), Some(line)) => format!("\"{line}\""),
            (_, Some(to)) => format!("{path} -> {to}"),
            (Effect::Write { bytes, .. }, _) => {
                let length = show_count(bytes.end - bytes.start, "byte");
                format!("{path}, {length} at {}", bytes.start)
            }
            (Effect::Resize(_, size), _) => format!("{path}, to {size} bytes"),
            _ => path.to_string(),
        }
    }
}

#[derive(Debug, Default)]
pub(crate) struct Record {
    pub calls: Vec<Call>,
    /// The calls between which a crash may come: not those of a server's start and stop, nor those up to a fault.
    pub run: Range<usize>,
    /// Each file and each entry that the calls change, as it was before them.
    pub first_files: BTreeMap<FileId, File>,
    pub first_entries: BTreeMap<Name, Option<FileId>>,
}

impl Record {
    /// The length of the output after so many calls.
    pub fn printed_bytes(&self, after: usize) -> u64 {
        let end_of = |call: &Call| match &call.effect {
            Effect::Output(bytes) => Some(bytes.end),
            _ => None,
        };
        let mut calls = self.calls[..after].iter().rev();
        calls.find_map(end_of).unwrap_or(0)
    }
}

/// A path without its counters, its hashes and the random letters of `mkstemp`.
pub(crate) fn path_pattern(path: &str) -> String {
    const RANDOM_LETTERS: usize = 6;
    let is_alphanumeric = |byte: &u8| byte.is_ascii_alphanumeric();
    let words = path
        .as_bytes()
        .chunk_by(|one, next| is_alphanumeric(one) == is_alphanumeric(next));
    let mut pattern = Vec::new();
    for word in words {
        let (stem, end) = word.split_at(word.len().saturating_sub(RANDOM_LETTERS));
        let is_hash = word.iter().all(u8::is_ascii_hexdigit) && (word.len() == 2 || word.len() > 7);
        let has_mixed_case =
            end.iter().any(u8::is_ascii_uppercase) && !end.iter().all(u8::is_ascii_uppercase);
        let ends_temporary_name =
            path.contains("tmp") && path.as_bytes().ends_with(word) && stem.is_empty();
        let is_random = end.len() == RANDOM_LETTERS && (has_mixed_case || ends_temporary_name);
        let rest = match (is_hash, is_random) {
            (true, _) => &[],
            (false, true) => stem,
            (false, false) => word,
        };
        pattern.extend(rest.iter().filter(|byte| !byte.is_ascii_digit()));
    }
    String::from_utf8_lossy(&pattern).into_owned()
}

/// Groups items by their keys, with the smallest group first. Rare calls are where a program differs from itself.
pub(crate) fn rarest_first<K: Hash + Eq, T>(items: impl Iterator<Item = (K, T)>) -> Vec<Vec<T>> {
    let mut indexes = HashMap::new();
    let mut groups = Vec::<Vec<T>>::new();
    for (key, item) in items {
        let index = *indexes.entry(key).or_insert(groups.len());
        groups.resize_with(groups.len().max(index + 1), Vec::new);
        groups[index].push(item);
    }
    groups.sort_by_key(Vec::len);
    groups
}

/// The first of each group, then the second of each, and so on.
pub(crate) fn in_turns<T>(groups: Vec<Vec<T>>) -> Vec<T> {
    let numbered = groups
        .into_iter()
        .flat_map(|group| group.into_iter().enumerate());
    let sorted = numbered.sorted_by_key(|(nth, _)| *nth);
    sorted.map(|(_, item)| item).collect()
}
