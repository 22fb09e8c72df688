//! A tree of files, as its differences from the setup. So its cost does not depend on the setup's size.

use std::{
    collections::{BTreeMap, BTreeSet, HashMap},
    hash::{DefaultHasher, Hash, Hasher},
    sync::Arc,
};

use super::{
    file::{Content, File, FileId},
    record::{Call, Effect, Name, Record},
    rules::{Crash, Remains},
};

#[derive(Debug, Clone)]
struct Versions<T> {
    /// For a new file, as it was made.
    setup: T,
    now: T,
}

impl<T: Clone> Versions<T> {
    fn new(setup: T) -> Self {
        Self {
            now: setup.clone(),
            setup,
        }
    }
}

#[derive(Debug, Clone, Default)]
pub(crate) struct Tree {
    entries: BTreeMap<Name, Versions<Option<FileId>>>,
    files: BTreeMap<FileId, Versions<File>>,
    /// A directory has one name at most, even if the rename that took its old one away is lost.
    directory_names: BTreeMap<FileId, Name>,
}

/// The keys of either map, each with what the first and the second says of it.
fn side_by_side<'a, K: Ord, T>(
    one: &'a BTreeMap<K, Versions<T>>,
    other: &'a BTreeMap<K, Versions<T>>,
) -> impl Iterator<Item = (&'a K, &'a T, &'a T)> {
    let in_one = one.iter().map(|(key, versions)| {
        let in_other = other.get(key).map_or(&versions.setup, |other| &other.now);
        (key, &versions.now, in_other)
    });
    let only_in_other = other.iter().filter(|(key, _)| !one.contains_key(key));
    in_one.chain(only_in_other.map(|(key, versions)| (key, &versions.setup, &versions.now)))
}

impl Tree {
    /// What a crash leaves of a run that has started from this tree.
    pub fn after(&self, record: &Record, crash: &Crash) -> Self {
        let mut tree = self.clone();
        let mut page_cache = HashMap::new();
        for (index, call) in record.calls[..crash.after].iter().enumerate() {
            let remains = crash.losses.get(&index);
            match &call.effect {
                Effect::Names(names) => tree.change_names(record, names, remains.is_none()),
                _ => {
                    for id in call.synced_with() {
                        let file = tree.file_mut(record, id);
                        if remains.is_some() {
                            page_cache.entry(id).or_insert_with(|| file.content.clone());
                        }
                        let cached = page_cache.get_mut(&id);
                        change_file(file, cached, call, remains, crash.atomic_bytes);
                    }
                }
            }
        }
        for Versions { now, .. } in tree.files.values_mut() {
            now.content.truncate(now.size);
        }
        tree
    }

    fn file_mut(&mut self, record: &Record, id: FileId) -> &mut File {
        let first = || Versions::new(record.first_files[&id].clone());
        &mut self.files.entry(id).or_insert_with(first).now
    }

    fn change_names(&mut self, record: &Record, names: &[(Name, Option<FileId>)], is_kept: bool) {
        for (name, _) in names {
            if !self.entries.contains_key(name) {
                let first = record.first_entries[name];
                self.entries.insert(name.clone(), Versions::new(first));
                if let Some(id) = first.filter(|&id| self.file_mut(record, id).is_directory()) {
                    self.directory_names.insert(id, name.clone());
                }
            }
        }
        // That could only follow a lost rename, and no filesystem leaves such a loop.
        let moves_below_itself = |(name, named): &(Name, Option<FileId>)| {
            let above = |id: &FileId| self.directory_names.get(id).map(|name| name.0);
            let mut path =
                std::iter::successors(Some(name.0), above).take(self.directory_names.len() + 1);
            path.any(|id| Some(id) == *named)
        };
        if !is_kept || names.iter().any(moves_below_itself) {
            return;
        }
        for (name, named) in names {
            if let Some(id) = named.filter(|&id| self.file_mut(record, id).is_directory())
                && let Some(old) = self.directory_names.insert(id, name.clone())
                && let Some(entry) = self.entries.get_mut(&old)
            {
                entry.now.take_if(|old| *old == id);
            }
            if let Some(entry) = self.entries.get_mut(name) {
                entry.now = *named;
            }
        }
    }

    /// None for a file of the setup that no call has touched.
    pub fn file(&self, id: FileId) -> Option<&File> {
        self.files.get(&id).map(|versions| &versions.now)
    }

    /// The entries of a directory that calls have touched. None stands for one that is gone.
    pub fn entries_of(&self, directory: FileId) -> impl Iterator<Item = (&Name, Option<FileId>)> {
        let entries = self.entries.range((directory, Arc::from([]))..);
        entries
            .take_while(move |(name, _)| name.0 == directory)
            .map(|(name, entry)| (name, entry.now))
    }

    /// The entries in which `new` differs from this tree, each with what it names there.
    pub fn changed_entries<'a>(&'a self, new: &'a Self) -> Vec<(&'a Name, Option<FileId>)> {
        let changed = side_by_side(&self.entries, &new.entries).filter(|(_, old, new)| old != new);
        changed.map(|(name, _, new)| (name, *new)).collect()
    }

    /// The same for files, each in its old and its new version.
    pub fn changed_files<'a>(
        &'a self,
        new: &'a Self,
    ) -> impl Iterator<Item = (&'a FileId, &'a File, &'a File)> {
        side_by_side(&self.files, &new.files).filter(|(_, old, new)| old != new)
    }

    /// Is the same for trees that differ only in their times, and in new files that have no path.
    pub fn fingerprint(&self) -> u64 {
        let mut hasher = DefaultHasher::new();
        let of_setup = self.entries.keys().map(|name| name.0);
        let of_setup = of_setup.chain(self.files.keys().copied());
        let mut reached = BTreeSet::from_iter(of_setup.filter(|id| !id.is_new()));
        let mut pending = Vec::from_iter(reached.iter().copied());
        while let Some(id) = pending.pop() {
            let named = self.entries_of(id).filter_map(|(_, named)| named);
            pending.extend(named.filter(|&named| reached.insert(named)));
        }
        for (name, entry) in &self.entries {
            if entry.now != entry.setup && reached.contains(&name.0) {
                (name, entry.now).hash(&mut hasher);
            }
        }
        for (id, file) in &self.files {
            if file.now.identity() != file.setup.identity() && reached.contains(id) {
                (id, file.now.identity()).hash(&mut hasher);
            }
        }
        hasher.finish()
    }
}

/// `cached` has the bytes as the program saw them, once a loss has made them differ from the file's. A sector that is
/// kept comes from there, so it holds the bytes of an earlier write too, even if that one is lost.
fn change_file(
    file: &mut File,
    mut cached: Option<&mut Content>,
    call: &Call,
    remains: Option<&Remains>,
    atomic_bytes: u64,
) {
    match &call.effect {
        Effect::Write {
            bytes,
            source,
            growth,
            ..
        } => {
            let whole = (!growth.is_empty()).then_some(growth.end);
            let size = remains.map_or(whole, |remains| remains.size);
            file.size = size.unwrap_or(file.size);
            match cached {
                None => file.content.set(bytes.clone(), *source),
                Some(cached) => {
                    cached.set(bytes.clone(), *source);
                    let whole = std::slice::from_ref(bytes);
                    for kept in remains.map_or(whole, |remains| &remains.sectors) {
                        let start = kept.start - kept.start % atomic_bytes;
                        let end = kept.end.next_multiple_of(atomic_bytes);
                        file.content.copy_from(cached, start..end);
                    }
                }
            }
        }
        Effect::Resize(_, size) => {
            cached.iter_mut().for_each(|cached| cached.truncate(*size));
            if remains.is_none() {
                file.size = *size;
                file.content.truncate(*size);
            }
        }
        Effect::Attributes(_, attributes) if remains.is_none() => {
            file.attributes = Arc::clone(attributes);
        }
        _ => {}
    }
    if remains.is_none() {
        file.modified = call.modified;
    }
}
