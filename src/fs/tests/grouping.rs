//! A directory's small files lie side by side, are read in one sweep, and can be moved.

use rand::seq::SliceRandom;

use super::*;
use crate::model::{Lbn, Span};

const FILE_BYTES: usize = 6000;

/// Writes the directories' files in turn, and commits after each round if it `scatters` them.
fn tree(directories: usize, files: usize, scatters: bool) -> (Fs<MemoryDevice>, Vec<Vec<Ino>>) {
    let mut fs = format(MemoryDevice::new("g2", 50), Layout::Bipartite);
    let make = |nth: usize| fs.make(Ino::ROOT, &nth.to_string(), FileKind::Directory);
    let parents = Vec::from_iter((0..directories).map(make));
    let mut tree = vec![Vec::new(); directories];
    for nth in 0..files {
        for (&parent, siblings) in parents.iter().zip(&mut tree) {
            let ino = fs.make(parent, &nth.to_string(), FileKind::Regular);
            fs.write(ino, 0, &random_bytes(ino.0, FILE_BYTES), IoMode::Buffered)
                .unwrap();
            fs.close(ino, false).unwrap();
            siblings.push(ino);
        }
        if scatters {
            fs.commit().unwrap();
        }
    }
    (fs.remounted(), tree)
}

/// How many cylinders lie between the first and the last of some files.
fn spread(fs: &mut Fs<MemoryDevice>, files: &[Ino]) -> u64 {
    const SECTORS_PER_CYLINDER: u64 = 5 * 13 * 20;
    let extents = files.iter().flat_map(|&ino| fs.extents(ino).unwrap());
    let cylinders = Vec::from_iter(extents.map(|extent| extent.lbn / SECTORS_PER_CYLINDER));
    cylinders.iter().max().unwrap() - cylinders.iter().min().unwrap()
}

/// The device's reads that it takes to read these files, once their metadata is cached.
fn reads(fs: &mut Fs<MemoryDevice>, files: &[Ino], io_mode: IoMode) -> Vec<u64> {
    let mut read = |&ino: &Ino| {
        fs.extents(ino).unwrap();
        let before = fs.device().reads;
        let data = fs.read(ino, 0, FILE_BYTES, io_mode).unwrap();
        assert!(data == random_bytes(ino.0, FILE_BYTES));
        fs.device().reads - before
    };
    files.iter().map(&mut read).collect()
}

fn misses(reads: &[u64]) -> usize {
    reads.iter().filter(|&&reads| reads > 0).count()
}

fn place(fs: &mut Fs<MemoryDevice>, ino: Ino, choice: ZoneChoice) -> Relocation {
    let kind = fs.attributes(ino).unwrap().kind;
    let mut relocation = Relocation::new(&[(ino, kind)], choice);
    while fs.relocate_step(&mut relocation).unwrap() {}
    relocation
}

#[test]
fn files_that_are_written_in_turn_lie_with_their_own_directory() {
    let (mut fs, tree) = tree(10, 20, false);
    assert!(tree.iter().all(|files| spread(&mut fs, files) <= 2));
    assert!(spread(&mut fs, &tree.concat()) > 8);
}

#[test]
fn a_walk_pays_for_a_quarter_of_its_first_directory_and_for_one_file_of_the_next() {
    let (mut fs, mut tree) = tree(4, 24, false);
    let random = &mut Pcg64Mcg::seed_from_u64(1);
    tree.iter_mut().for_each(|files| files.shuffle(random));
    let walk = tree
        .iter()
        .map(|files| misses(&reads(&mut fs, files, IoMode::Buffered)));
    assert_eq!(Vec::from_iter(walk), [7, 1, 1, 1]);
}

#[test]
fn scattered_direct_and_repeated_reads_reach_the_device_one_by_one() {
    let (mut fs, tree) = tree(4, 24, false);
    let few = Vec::from_iter(
        tree.iter()
            .flat_map(|files| files.iter().step_by(5).copied()),
    );
    assert_eq!(misses(&reads(&mut fs, &few, IoMode::Buffered)), few.len());
    reads(&mut fs, &tree[0][..12], IoMode::Buffered);
    assert_eq!(misses(&reads(&mut fs, &tree[0], IoMode::Direct)), 24);
    assert_eq!(
        misses(&reads(&mut fs, &tree[0][11..12], IoMode::Buffered)),
        1
    );
}

#[test]
fn what_was_read_ahead_hides_neither_a_write_nor_a_fault() {
    let (mut fs, tree) = tree(1, 24, false);
    let [lost_before, overwritten, lost_after] = [21, 22, 23].map(|nth| tree[0][nth]);
    let lose = |fs: &mut Fs<MemoryDevice>, ino| {
        let first = Lbn(fs.extents(ino).unwrap()[0].lbn);
        fs.device().mark_lost(Span::new(first, 1)).unwrap();
    };
    lose(&mut fs, lost_before);
    assert_eq!(misses(&reads(&mut fs, &tree[0][..20], IoMode::Buffered)), 7);
    assert_eq!(fs.contents(lost_before), Err(FsError::Lost));
    fs.write(overwritten, 0, &[1; FILE_BYTES], IoMode::Direct)
        .unwrap();
    assert!(fs.contents(overwritten).unwrap() == [1; FILE_BYTES]);
    lose(&mut fs, lost_after);
    fs.drop_cache();
    assert_eq!(fs.contents(lost_after), Err(FsError::Lost));
}

#[test]
fn a_walk_pays_for_a_quarter_of_its_first_leaves_and_then_reads_ahead_on_credit() {
    let mut fs = format(MemoryDevice::new("g2", 100), Layout::Simple);
    let make = |nth: usize| fs.make(Ino::ROOT, &nth.to_string(), FileKind::Regular);
    let files = Vec::from_iter((0..16_000).map(make));
    let mut fs = fs.remounted();
    let mut waits = |files: &[Ino]| {
        let waits = files.iter().filter(|&&ino| {
            let before = fs.device().reads;
            fs.attributes(ino).unwrap();
            fs.device().reads > before
        });
        waits.count()
    };
    let [first, rest] = [&files[..4000], &files[4000..]].map(&mut waits);
    assert!(first >= 15 && rest <= 10, "{first}, {rest}");
}

#[test]
fn auto_regroups_what_is_scattered_and_then_moves_nothing() {
    let (mut fs, tree) = tree(10, 20, true);
    assert!(tree.iter().all(|files| spread(&mut fs, files) > 8));
    assert_eq!(
        place(&mut fs, Ino::ROOT, ZoneChoice::Auto).moved_blocks,
        400
    );
    let mut fs = fs.remounted();
    assert!(tree.iter().all(|files| spread(&mut fs, files) <= 2));
    assert_eq!(place(&mut fs, Ino::ROOT, ZoneChoice::Auto).moved_blocks, 0);
    reads(&mut fs, &tree.concat(), IoMode::Buffered);
}

#[test]
fn a_choice_outlives_growth_and_the_mount_and_a_directory_passes_it_on() {
    let mut fs = format(MemoryDevice::new("g2", 20), Layout::Bipartite);
    let data = random_bytes(1, 1 << 20);
    let large = fs.file("large", &data);
    place(&mut fs, Ino::ROOT, ZoneChoice::Center);
    let mut fs = fs.remounted();
    let grown = fs.file("grown", &data[..5000]);
    fs.write(grown, 0, &data, IoMode::Direct).unwrap();
    for ino in [large, grown] {
        assert_eq!(fs.zones_of(ino), [Zone::Center]);
        assert!(fs.contents(ino).unwrap() == data);
    }
    fs.truncate(grown, 5000).unwrap();
    place(&mut fs, grown, ZoneChoice::Outer);
    assert_eq!(fs.zones_of(grown), [Zone::Outer]);
    place(&mut fs, Ino::ROOT, ZoneChoice::Auto);
    assert_eq!(fs.zones_of(large), [Zone::Outer]);
    assert_eq!(fs.zones_of(grown), [Zone::Center]);
    place(&mut fs, large, ZoneChoice::Center);
    fs.unlink((Ino::ROOT, b"large"), false).unwrap();
    fs.remounted();
}

#[test]
fn what_does_not_fit_in_the_center_is_counted_and_stays_whole() {
    let mut fs = format(MemoryDevice::new("g2", 20), Layout::Bipartite);
    let data = random_bytes(1, 16 << 20);
    let ino = fs.file("a", &data);
    let relocation = place(&mut fs, ino, ZoneChoice::Center);
    assert!(relocation.moved_blocks > 500 && relocation.misplaced_blocks > 500);
    assert_eq!(relocation.moved_blocks + relocation.misplaced_blocks, 4096);
    assert!(fs.remounted().contents(ino).unwrap() == data);
}
