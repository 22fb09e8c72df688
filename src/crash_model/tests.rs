//! The model against a plain simulation of files, and on the classic bugs.

use std::{collections::BTreeMap, sync::Arc, time::SystemTime};

use proptest::prelude::*;

use super::{rules::Remains, *};

const ROOT: FileId = FileId(1);
const SECTOR: u64 = 4;
const NAMES: [&str; 3] = ["a", "b", "c"];

type Files = BTreeMap<String, Vec<u8>>;

#[derive(Debug, Clone, Copy)]
enum Step {
    Write(usize, u64, u64),
    Truncate(usize, u64),
    Rename(usize, usize),
    Unlink(usize),
    Fsync(usize),
    SyncDirectory,
    Output,
}

/// Records steps in one directory, and carries them out on bytes in memory. Each write has a byte value of its own.
#[derive(Default)]
struct Program {
    record: Record,
    names: BTreeMap<&'static str, FileId>,
    bytes: BTreeMap<FileId, Vec<u8>>,
    /// After each number of calls.
    history: Vec<BTreeMap<FileId, Vec<u8>>>,
    printed: u64,
}

fn empty(mode: u32) -> File {
    let attributes = Attributes {
        mode,
        ..Attributes::default()
    };
    File::new(0, attributes, SystemTime::UNIX_EPOCH)
}

fn name(text: &str) -> Name {
    (ROOT, Arc::from(text.as_bytes()))
}

impl Program {
    fn new(steps: &[Step]) -> Self {
        let mut program = Self::default();
        program.history.push(BTreeMap::new());
        program
            .record
            .first_files
            .insert(ROOT, empty(libc::S_IFDIR));
        program.record.first_entries = NAMES.map(|text| (name(text), None)).into();
        steps.iter().for_each(|&step| program.step(step));
        program.record.run = 0..program.record.calls.len();
        program
    }

    fn push(&mut self, kind: CallKind, effect: Effect, path: &str) {
        self.record.calls.push(Call::new(kind, effect, path.into()));
        self.history.push(self.bytes.clone());
    }

    fn open(&mut self, path: &'static str) -> FileId {
        if !self.names.contains_key(path) {
            let file = FileId::new_file(self.bytes.len() as u64);
            self.names.insert(path, file);
            self.bytes.insert(file, Vec::new());
            self.record.first_files.insert(file, empty(libc::S_IFREG));
            self.push(
                CallKind::Create,
                Effect::Names(vec![(name(path), Some(file))]),
                path,
            );
        }
        self.names[path]
    }

    fn step(&mut self, step: Step) {
        match step {
            Step::Write(nth, start, length) => {
                let file = self.open(NAMES[nth]);
                let value = self.record.calls.len() as u64 + 1;
                let bytes = self.bytes.get_mut(&file).unwrap();
                let growth = bytes.len() as u64..(start + length).max(bytes.len() as u64);
                bytes.resize(growth.end as usize, 0);
                bytes[start as usize..][..length as usize].fill(value as u8);
                let source = Source::Written {
                    record: value,
                    shift: 0,
                };
                let effect = Effect::Write {
                    file,
                    bytes: start..start + length,
                    source: Some(source),
                    growth,
                };
                self.push(CallKind::Write, effect, NAMES[nth]);
            }
            Step::Truncate(nth, size) => {
                let file = self.open(NAMES[nth]);
                self.bytes.get_mut(&file).unwrap().resize(size as usize, 0);
                self.push(CallKind::Truncate, Effect::Resize(file, size), NAMES[nth]);
            }
            Step::Rename(from, to) if from != to => {
                let file = self.open(NAMES[from]);
                self.names.remove(NAMES[from]);
                self.names.insert(NAMES[to], file);
                let names = vec![(name(NAMES[from]), None), (name(NAMES[to]), Some(file))];
                self.push(CallKind::Rename, Effect::Names(names), NAMES[from]);
            }
            Step::Rename(nth, _) | Step::Unlink(nth) => {
                self.open(NAMES[nth]);
                self.names.remove(NAMES[nth]);
                let names = vec![(name(NAMES[nth]), None)];
                self.push(CallKind::Unlink, Effect::Names(names), NAMES[nth]);
            }
            Step::Fsync(nth) => {
                let file = self.open(NAMES[nth]);
                self.push(CallKind::Fsync, Effect::Sync(Some(file)), NAMES[nth]);
            }
            Step::SyncDirectory => self.push(CallKind::Fsync, Effect::Sync(Some(ROOT)), "."),
            Step::Output => {
                self.printed += 1;
                self.push(
                    CallKind::Output,
                    Effect::Output(self.printed - 1..self.printed),
                    "",
                );
            }
        }
    }

    fn rules(&self, model: CrashModel) -> Rules<'_> {
        Rules::new(&self.record, model, SECTOR, |_| false)
    }

    fn tree(&self, crash: &Crash) -> Tree {
        Tree::default().after(&self.record, crash)
    }

    fn files(&self, crash: &Crash) -> Files {
        let tree = self.tree(crash);
        let named = |(name, file): (&Name, Option<FileId>)| {
            let path = String::from_utf8(name.1.to_vec()).unwrap();
            Some((path, bytes_of(tree.file(file?).unwrap())))
        };
        tree.entries_of(ROOT).filter_map(named).collect()
    }
}

fn value_of(source: Option<Source>) -> u8 {
    match source {
        Some(Source::Written { record, .. }) => record as u8,
        _ => 0,
    }
}

fn bytes_of(file: &File) -> Vec<u8> {
    Vec::from_iter((0..file.size).map(|offset| value_of(file.content.source_at(offset))))
}

fn steps() -> impl Strategy<Value = Vec<Step>> {
    let file = || 0..NAMES.len();
    let step = prop_oneof![
        4 => (file(), 0..20u64, 1..14u64).prop_map(|(file, start, length)| Step::Write(file, start, length)),
        1 => (file(), 0..20u64).prop_map(|(file, size)| Step::Truncate(file, size)),
        1 => (file(), file()).prop_map(|(from, to)| Step::Rename(from, to)),
        1 => file().prop_map(Step::Unlink),
        2 => file().prop_map(Step::Fsync),
        1 => Just(Step::SyncDirectory),
        1 => Just(Step::Output),
    ];
    prop::collection::vec(step, 1..14)
}

fn crashes(rules: &Rules<'_>, seed: u64) -> Vec<Crash> {
    let search = Search::new(rules);
    let crashes = search.crashes(seed).map(|(crash, _)| crash);
    crashes.step_by(5).take(100).collect()
}

proptest! {
    #![proptest_config(ProptestConfig::with_cases(64))]

    #[test]
    fn without_losses_the_files_are_as_the_program_saw_them(steps in steps()) {
        let program = Program::new(&steps);
        let expected = program.names.iter().map(|(path, file)| (path.to_string(), program.bytes[file].clone()));
        prop_assert_eq!(program.files(&Crash::without_losses(program.record.calls.len())), Files::from_iter(expected));
    }

    #[test]
    fn each_sector_holds_a_version_that_it_has_had_since_its_last_sync(steps in steps(), seed: u64) {
        let program = Program::new(&steps);
        for crash in crashes(&program.rules(CrashModel::Posix), seed) {
            let tree = program.tree(&crash);
            for (&id, file) in program.bytes.keys().filter_map(|id| Some((id, tree.file(*id)?))) {
                let is_sync = |call: &Call| matches!(call.effect, Effect::Sync(Some(file)) if file == id);
                let synced = program.record.calls[..crash.after].iter().rposition(is_sync).unwrap_or(0);
                let versions = Vec::from_iter(program.history[synced..=crash.after].iter().map(|files| files.get(&id).cloned().unwrap_or_default()));
                let is_own_size = versions.iter().any(|version| version.len() as u64 == file.size);
                prop_assert!(is_own_size || file.size % SECTOR == 0);
                let is_truncated = program.record.calls.iter().any(|call| call.kind == CallKind::Truncate);
                for (nth, sector) in bytes_of(file).chunks(SECTOR as usize).enumerate() {
                    let byte_of = |version: &Vec<u8>, at: usize| version.get(nth * SECTOR as usize + at).copied().unwrap_or(0);
                    // A truncation that is kept zeroes the end of whichever version is there.
                    let matches = |version| (0..sector.len()).all(|at| sector[at] == byte_of(version, at) || (is_truncated && sector[at] == 0));
                    prop_assert!(versions.iter().any(matches), "{crash:?}");
                }
            }
        }
    }

    #[test]
    fn ext4_allows_only_what_posix_does_and_keeps_its_names_in_order(steps in steps(), seed: u64) {
        let program = Program::new(&steps);
        let posix = program.rules(CrashModel::Posix);
        for crash in crashes(&program.rules(CrashModel::Ext4), seed) {
            prop_assert_eq!(&posix.crash(crash.after, crash.losses.clone()), &crash);
            let renames = (0..crash.after).filter(|&index| matches!(program.record.calls[index].effect, Effect::Names(_)));
            prop_assert!(renames.map(|index| crash.losses.contains_key(&index)).is_sorted());
        }
    }

    #[test]
    fn equal_fingerprints_mean_equal_files_and_differences_lead_from_one_tree_to_another(steps in steps(), seed: u64) {
        let program = Program::new(&steps);
        let crashes = crashes(&program.rules(CrashModel::Posix), seed);
        let mut seen = BTreeMap::new();
        for pair in crashes.windows(2) {
            let [old, new] = [0, 1].map(|nth| program.tree(&pair[nth]));
            let files = program.files(&pair[1]);
            prop_assert_eq!(&*seen.entry(new.fingerprint()).or_insert(files.clone()), &files);
            for (_, old, new) in old.changed_files(&new) {
                let mut bytes = bytes_of(old);
                bytes.resize(new.size as usize, 0);
                for (range, source) in new.differences(&old.content) {
                    bytes[range.start as usize..range.end as usize].fill(value_of(source));
                }
                prop_assert_eq!(bytes, bytes_of(new));
            }
        }
    }

    #[test]
    fn a_shrunk_crash_fails_and_needs_each_of_its_losses(steps in steps(), seed: u64) {
        let program = Program::new(&steps);
        let rules = program.rules(CrashModel::Posix);
        let fails = |crash: &Crash| program.files(crash) != program.files(&Crash::without_losses(crash.after));
        for crash in crashes(&rules, seed).into_iter().filter(fails).take(5) {
            let shrunk = shrink(&rules, crash, &|| false, &mut |crash| Ok(fails(crash))).unwrap();
            prop_assert!(fails(&shrunk) && !fails(&rules.crash(shrunk.after - 1, shrunk.losses.clone())));
            for (_, remedy) in explain_crash(&program.record, &shrunk).remedies {
                prop_assert!(!fails(&remedy));
            }
        }
    }
}

#[test]
fn one_missing_sync_among_200_updates_is_among_the_first_states() {
    let update = |nth| {
        let sync = (nth != 137).then_some(Step::Fsync(0));
        let rest = [Step::Rename(0, 1), Step::SyncDirectory, Step::Output];
        [Step::Write(0, 0, 10)].into_iter().chain(sync).chain(rest)
    };
    let program = Program::new(&Vec::from_iter((0..200).flat_map(update)));
    let rules = program.rules(CrashModel::Posix);
    let mut fails = |crash: &Crash| Ok(program.files(crash).get("b").is_some_and(|b| b.len() < 10));
    let search = Search::new(&rules);
    let mut first = search.crashes(0).take(20).map(|(crash, _)| crash);
    let failure = first.find(|crash| fails(crash).unwrap()).unwrap();
    let shrunk = shrink(&rules, failure, &|| false, &mut fails).unwrap();
    let explanation = explain_crash(&program.record, &shrunk);
    assert_eq!(
        explanation.cause.summary,
        "the data of a was not synced before its rename"
    );
    assert_eq!(
        explanation.remedies[0].0,
        "passes if #824 is kept: fsync a before #825"
    );
}

#[test]
fn only_ext4_makes_a_new_name_durable_with_its_file() {
    let program = Program::new(&[Step::Write(0, 0, 10), Step::Fsync(0)]);
    assert_eq!(program.rules(CrashModel::Posix).unsynced_after(3), [0]);
    assert!(program.rules(CrashModel::Ext4).unsynced_after(3).is_empty());
}

#[test]
fn a_failed_sync_drops_its_pages_until_they_are_written_again() {
    let first = Step::Write(0, 0, 5000);
    let second = Step::Write(0, 4999, 1);
    let mut program = Program::new(&[first, Step::Fsync(0), second, Step::Fsync(0)]);
    program.record.calls[2].outcome = Outcome::Failed;
    let expected = [vec![0; 4096], vec![2; 903], vec![4]].concat();
    assert_eq!(
        program.files(&dropped_writes(&program.record))["a"],
        expected
    );
}

#[test]
fn a_directory_has_one_name_even_if_an_earlier_rename_is_lost() {
    let mut program = Program::new(&[Step::Rename(0, 1), Step::Rename(1, 2)]);
    let directory = empty(libc::S_IFDIR);
    program
        .record
        .first_files
        .insert(FileId::new_file(0), directory);
    let rules = program.rules(CrashModel::Posix);
    let files = program.files(&rules.crash(3, [(1, Remains::default())]));
    assert_eq!(Vec::from_iter(files.keys()), ["c"]);
}

#[test]
fn paths_that_differ_in_counters_hashes_and_random_letters_have_one_pattern() {
    for [one, other] in [
        ["000012.log", "000345.log"],
        ["objects/ab/tmp_obj_x7KqpZ", "objects/3f/tmp_obj_wlkari"],
        ["./sedA8bcde", "./sed9zzzzQ"],
    ] {
        assert_eq!(path_pattern(one), path_pattern(other));
    }
    assert_ne!(path_pattern("data1"), path_pattern("index1"));
}
