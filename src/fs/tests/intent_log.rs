//! Small commits, and what a mount makes of their records.

use std::sync::Arc;

use super::*;
use crate::{
    device::memory::Event,
    fs::format::{
        block::{Block, BlockRange},
        pointer::Pointer,
        superblock::Superblock,
    },
};

const FSYNC: CommitKind = CommitKind::Sync {
    data_only: false,
    starts_log: true,
};

const FDATASYNC: CommitKind = CommitKind::Sync {
    data_only: true,
    starts_log: true,
};

/// With one file, whose sync has started the log.
fn with_log(data: &[u8]) -> (Fs<MemoryDevice>, Ino) {
    let mut fs = small();
    let ino = fs.file("a", data);
    fs.commit_as(FSYNC).unwrap();
    (fs, ino)
}

fn write_and_sync(fs: &mut Fs<MemoryDevice>, ino: Ino, offset: u64, data: &[u8]) {
    fs.write(ino, offset, data, IoMode::Buffered).unwrap();
    fs.commit_as(FSYNC).unwrap();
}

/// The sectors of each write that `work` makes, and 0 for each flush.
fn requests(fs: &mut Fs<MemoryDevice>, work: impl FnOnce(&mut Fs<MemoryDevice>)) -> Vec<usize> {
    let events = Arc::clone(fs.device().events.insert(Arc::default()));
    work(fs);
    let events = events.lock();
    let sectors = events.iter().map(|event| match event {
        Event::Write(sectors) => sectors.len(),
        Event::Flush => 0,
    });
    sectors.collect()
}

fn lose(fs: &mut Fs<MemoryDevice>, blocks: impl IntoIterator<Item = Block>) {
    for block in blocks {
        let span = fs.io.span(BlockRange::one(block));
        fs.io.device.mark_lost(span).unwrap();
    }
}

#[test]
fn a_small_sync_is_one_record_in_two_copies_and_one_flush() {
    let (mut fs, ino) = with_log(b"");
    let made = requests(&mut fs, |fs| write_and_sync(fs, ino, 0, b"hello"));
    assert_eq!(made, [8, 8, 0]);
    assert_eq!(requests(&mut fs, |fs| fs.commit_as(FSYNC).unwrap()), [0]);
    let mut fs = fs.reopened();
    let made = requests(&mut fs, |fs| {
        assert_eq!(fs.read(ino, 0, 9, IoMode::Direct).unwrap(), b"hello");
        assert_eq!(fs.check().unwrap().problems, []);
    });
    assert!(made.is_empty());
    fs.start_writing().unwrap();
    assert!(!fs.has_log());
    assert_eq!(fs.remounted().contents(ino).unwrap(), b"hello");
}

#[test]
fn data_that_a_record_points_at_is_flushed_before_it() {
    let (mut fs, ino) = with_log(b"");
    let made = requests(&mut fs, |fs| write_and_sync(fs, ino, 0, &[1; 100 << 10]));
    assert_eq!(made, [200, 0, 8, 8, 0]);
}

#[test]
fn an_overwrite_needs_no_record_and_writes_only_its_sectors() {
    let (mut fs, ino) = with_log(&[1; 8192]);
    let made = requests(&mut fs, |fs| {
        for offset in (600..1500).step_by(100) {
            fs.write(ino, offset, &[2; 100], IoMode::Buffered).unwrap();
        }
        fs.commit_as(FDATASYNC).unwrap();
    });
    assert_eq!(made, [2, 0]);
}

#[test]
fn a_replay_does_not_undo_a_later_overwrite_that_was_synced() {
    for io_mode in [IoMode::Direct, IoMode::Buffered] {
        let (mut fs, ino) = with_log(&[1; 256 << 10]);
        write_and_sync(&mut fs, ino, 0, &[2; 100]);
        fs.write(ino, 0, &[3; 256 << 10], io_mode).unwrap();
        fs.commit_as(FDATASYNC).unwrap();
        assert!(fs.reopened().contents(ino).unwrap() == [3; 256 << 10]);
    }
}

#[test]
fn a_full_log_is_folded_into_the_tree_and_its_old_records_stay_dead() {
    let (mut fs, ino) = with_log(b"");
    let frames = fs.log_blocks().len() as u64 / 2;
    for nth in 0..2 * frames + 5 {
        write_and_sync(&mut fs, ino, 0, &nth.to_le_bytes());
    }
    let last = (2 * frames + 4).to_le_bytes();
    assert_eq!(fs.reopened().contents(ino).unwrap(), last);
}

#[test]
fn either_copy_of_the_log_is_enough_and_the_two_share_no_tip_group() {
    for preset in ["g1", "g2", "g3"] {
        for copy in 0..2 {
            let mut fs = format(MemoryDevice::new(preset, 20), Layout::Bipartite);
            let ino = fs.file("a", b"");
            for nth in 0..4 {
                write_and_sync(&mut fs, ino, nth, b"x");
            }
            let blocks = fs.log_blocks();
            assert!(
                blocks
                    .chunks(2)
                    .all(|pair| !fs.io.fail_together(pair[0], pair[1]))
            );
            lose(&mut fs, blocks.into_iter().skip(copy).step_by(2));
            let mut fs = fs.reopened();
            fs.start_writing().unwrap();
            assert_eq!(fs.contents(ino).unwrap(), b"xxxx");
        }
    }
}

#[test]
fn a_replay_frees_no_block_that_a_damaged_pointer_names() {
    for damaged in [None, Some(Block(1 << 40)), Some(Block(u64::MAX))] {
        let (mut fs, ino) = with_log(b"");
        write_and_sync(&mut fs, ino, 0, b"x");
        let slots = fs.parameters().slots;
        let (sound, slot) = Superblock::newest(&mut fs.io, slots).unwrap();
        let [first, _] = sound.root.copies();
        let mut page = [0; _];
        assert!(fs.io.read_copy(first, &mut page).unwrap());
        let root = Pointer::new([first, damaged.unwrap_or(first)], &page);
        let superblock = Superblock::new(sound.sequence.get(), root, sound.counters());
        superblock.write(&mut fs.io, slots[slot]).unwrap();

        let mut fs = fs.reopened();
        assert_ne!(fs.check().unwrap().problems, []);
        let refusal = fs.start_writing().unwrap_err();
        assert!(matches!(refusal, FsError::Damaged(_)), "{refusal}");
    }
}

#[test]
fn a_synced_record_that_is_lost_takes_a_repair() {
    let (mut fs, ino) = with_log(b"");
    for nth in 0..3 {
        write_and_sync(&mut fs, ino, nth, b"x");
    }
    let second_frame = fs.log_blocks()[2..4].to_vec();
    lose(&mut fs, second_frame);
    let mut fs = fs.reopened();
    let refusal = fs.start_writing().unwrap_err().to_string();
    assert!(refusal.contains("synced changes are lost"), "{refusal}");
    let mut fs = fs.reopened();
    assert_eq!(fs.repair_without_loss().unwrap().unrepaired(), 1);
    let report = fs.repair().unwrap();
    assert_eq!((report.problems.len(), report.unrepaired()), (1, 0));
    let mut fs = fs.reopened();
    fs.start_writing().unwrap();
    assert_eq!(fs.remounted().contents(ino).unwrap(), b"x");
}

#[test]
fn the_log_takes_no_space_from_files() {
    let fill = |mut fs: Fs<MemoryDevice>, ino| {
        let offered = fs.capacity().available_blocks * BLOCK_BYTES;
        let how = Fallocate::Reserve { keep_size: false };
        fs.fallocate(ino, 0, offered, how).unwrap();
        offered
    };
    let (fs, ino) = with_log(b"");
    assert!(fs.has_log());
    let mut without = small();
    let other = without.file("a", b"");
    without.commit().unwrap();
    assert_eq!(fill(fs, ino), fill(without, other));
}
