//! The power is cut after every write, and any of the unflushed sectors may be lost.

use std::sync::Arc;

use rand::RngExt;

use super::{
    reference::{Checked, Reference, ensure},
    *,
};
use crate::{
    device::{memory::Event, unflushed::UnflushedWrites},
    error::Error,
    fs::format::{block::BlockRange, superblock},
};

/// Runs random operations with commits between, and recovers from a cut after each device write.
/// Returns the number of recoveries, and of those that replayed the intent log.
fn sweep(seed: u64, scale: usize, skips_first_flush: fn(CommitKind) -> bool) -> Checked<[u64; 2]> {
    let mut fs = small();
    let mut random = Pcg64Mcg::seed_from_u64(seed);
    let mut written = fs.device().clone();
    let mut unflushed = UnflushedWrites::default();
    let events = Arc::clone(fs.device().events.insert(Arc::default()));
    let mut history = vec![Reference::default()];
    let mut recoveries = 0;
    let mut replays = 0;
    for _ in 0..220 {
        let mut now = history.last().unwrap().clone();
        let commits = random.random_bool(0.15);
        if commits {
            let kind = any_commit(&mut random);
            let (commit, first) = fs.begin_commit(kind)?;
            let (first, late) = match skips_first_flush(kind) {
                true => (Ok(()), Some(first)),
                false => (first(), None),
            };
            let second = fs.publish(&commit, first)?;
            late.into_iter().try_for_each(|flush| flush()).unwrap();
            fs.end_commit(&commit, second())?;
        } else {
            now.step(&mut fs, &mut random, scale)?;
        }
        history.push(now.clone());
        for event in std::mem::take(&mut *events.lock()) {
            let Event::Write(sectors) = event else {
                unflushed.flush();
                continue;
            };
            let store = |(lbn, sector)| (lbn, written.sectors.insert(lbn, sector));
            unflushed.note_write(sectors.into_iter().map(store));
            for odds in [[1.0, 1.0], [0.0, 1.0], [0.5, 0.5], [0.95, 0.95]] {
                let mut device = written.clone();
                for (lbn, old) in unflushed.cut_power(odds, &mut random) {
                    match old {
                        Some(old) => device.sectors.insert(lbn, old),
                        None => device.sectors.remove(&lbn),
                    };
                }
                let mut after = Fs::open(device, fs.parameters()).map_err(|failure| failure.1)?;
                replays += u64::from(after.dirty_nodes() > 0);
                let problems = after.check()?.problems;
                ensure(problems.is_empty(), || format!("{problems:?}"))?;
                after.start_writing()?;
                Reference::recovered(
                    &mut after,
                    &[&history[0], &now][..1 + usize::from(commits)],
                    &history,
                )?;
                recoveries += 1;
            }
        }
        if commits {
            history = vec![now];
        }
    }
    Ok([recoveries, replays])
}

#[test]
fn every_power_cut_leaves_a_clean_filesystem_with_all_that_was_committed() {
    for (seed, scale) in [
        (1, 3000),
        (2, 20_000),
        (3, 20_000),
        (4, 100_000),
        (5, 200_000),
    ] {
        let [recoveries, replays] = sweep(seed, scale, |_| false).unwrap();
        assert!(recoveries > 500 && replays > 100, "{recoveries} {replays}");
    }
}

#[test]
fn the_sweep_catches_a_commit_without_its_first_flush() {
    assert!(sweep(1, 3000, |kind| kind == CommitKind::Full).is_err());
    let is_sync = |kind| matches!(kind, CommitKind::Sync { .. });
    assert!(sweep(4, 100_000, is_sync).is_err());
}

#[test]
fn shrinking_and_growing_changes_no_committed_byte_before_its_own_commit() {
    let mut fs = small();
    let data = random_bytes(1, 10_000);
    let ino = fs.file("a", &data);
    fs.commit().unwrap();
    fs.truncate(ino, 5000).unwrap();
    fs.close(ino, false).unwrap();
    fs.write(ino, 6000, &[1; 3000], IoMode::Direct).unwrap();
    assert_eq!(
        fs.contents(ino).unwrap(),
        [&data[..5000], &[0; 1000], &[1; 3000]].concat()
    );
    assert_eq!(fs.reopened().contents(ino).unwrap(), data);
}

#[test]
fn the_older_superblock_still_has_its_blocks() {
    let mut fs = small();
    let data = random_bytes(1, 200_000);
    let ino = fs.file("a", &data);
    fs.commit().unwrap();
    fs.unlink((Ino::ROOT, b"a"), false).unwrap();
    fs.commit().unwrap();
    fs.file("b", &random_bytes(2, 5 << 20));
    let slots = fs.parameters().slots;
    let (_, newest) = superblock::Superblock::newest(&mut fs.io, slots).unwrap();
    slots[newest].into_iter().for_each(|block| {
        fs.io
            .device
            .mark_lost(fs.io.span(BlockRange::one(block)))
            .unwrap()
    });
    assert_eq!(fs.reopened().contents(ino).unwrap(), data);
}

#[test]
fn a_commit_that_is_overtaken_does_not_turn_the_clock_back() {
    let mut fs = small();
    fs.file("a", b"1");
    let (slow, flush) = fs.begin_commit(CommitKind::Full).unwrap();
    let ino = fs.file("b", b"2");
    fs.commit_until_clean().unwrap();
    let flush = fs.publish(&slow, flush()).unwrap();
    fs.end_commit(&slow, flush()).unwrap();
    assert!(!fs.needs_commit());
    assert_eq!(fs.remounted().contents(ino).unwrap(), b"2");
}

#[test]
fn nothing_is_committed_after_a_flush_has_failed() {
    let mut fs = small();
    fs.file("a", b"1");
    let (commit, _) = fs.begin_commit(CommitKind::Full).unwrap();
    assert!(
        fs.publish(&commit, Err(Error::failed("the host's disk broke")))
            .is_err()
    );
    assert!(fs.commit().is_err() && fs.unlink((Ino::ROOT, b"a"), false).is_err());
    assert_eq!(
        fs.reopened().lookup(Ino::ROOT, b"a"),
        Err(FsError::NotFound)
    );
}
