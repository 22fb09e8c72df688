//! Ordinary operations, full devices and large sizes.

use rand::RngExt;

use super::{reference::Reference, *};

#[test]
fn random_operations_agree_with_the_reference_on_a_device_that_fills() {
    let mut fills = 0;
    for seed in 0..12 {
        let layout = [Layout::Bipartite, Layout::Columnar, Layout::Simple][seed as usize % 3];
        let mut fs = format(MemoryDevice::new("g2", 4), layout);
        let mut reference = Reference::default();
        let mut random = Pcg64Mcg::seed_from_u64(seed);
        for step in 0..2500 {
            reference
                .step(&mut fs, &mut random, 900_000)
                .unwrap_or_else(|why| panic!("seed {seed}, step {step}: {why:?}"));
            fills += u32::from(fs.capacity().free_blocks == 0);
            if random.random_bool(0.01) {
                fs = fs.remounted();
                reference.compare_tree(&mut fs).unwrap();
                assert!(
                    reference
                        .files
                        .iter()
                        .all(|(ino, data)| fs.contents(*ino).unwrap() == **data),
                    "seed {seed}"
                );
            }
        }
    }
    assert!(fills > 100, "the device was full only {fills} times");
}

#[test]
fn large_files_can_fill_97_percent_and_all_of_it_comes_back() {
    for io_mode in [IoMode::Buffered, IoMode::Direct] {
        let mut fs = small();
        let empty = fs.capacity();
        let ino = fs.file("big", &[]);
        let mut size = 0;
        let piece = random_bytes(1, 100_000);
        while let Ok(bytes) = fs.write(ino, size, &piece, io_mode) {
            size += bytes as u64;
        }
        assert_eq!(fs.write(ino, size, &piece, io_mode), Err(FsError::NoSpace));
        assert!(
            size as f64 > 0.97 * (fs.io.blocks() * BLOCK_BYTES) as f64,
            "{size}"
        );
        let mut fs = fs.remounted();
        assert_eq!(fs.contents(ino).unwrap().len() as u64, size);
        assert_eq!(fs.write(ino, 5, &piece, io_mode), Ok(piece.len()));
        fs.unlink((Ino::ROOT, b"big"), false).unwrap();
        assert_eq!(fs.capacity(), empty);
    }
}

#[test]
fn a_device_full_of_names_can_be_emptied() {
    let mut fs = format(MemoryDevice::new("g2", 4), Layout::Bipartite);
    let empty = fs.capacity();
    let new = NewFile::new(FileKind::Regular, 0o644, Owner::default());
    let name = |nth: u32| format!("{nth:0200}").into_bytes();
    let made = (0..)
        .take_while(|&nth| fs.create(Ino::ROOT, Some(&name(nth)), new).is_ok())
        .count() as u32;
    assert!(made > 4000, "{made}");
    let mut fs = fs.remounted();
    (0..made).for_each(|nth| fs.unlink((Ino::ROOT, &name(nth)), false).unwrap());
    assert_eq!(fs.remounted().capacity(), empty);
}

#[test]
fn a_listing_shows_each_entry_once_while_others_come_and_go() {
    let mut fs = small();
    (0..3000).for_each(|nth| _ = fs.file(&format!("old{nth}"), &[]));
    let mut position = 2;
    let mut seen = 0;
    while let Some(entry) = fs.list(Ino::ROOT, position, 1).unwrap().pop() {
        position = entry.position;
        if entry.name.starts_with(b"old") {
            seen += 1;
            fs.unlink((Ino::ROOT, &entry.name), false).unwrap();
            fs.file(&format!("new{seen}"), &[]);
        }
    }
    assert_eq!(seen, 3000);
}

#[test]
fn a_lookup_reads_as_few_nodes_in_a_huge_directory_as_the_tree_is_high() {
    let mut fs = format(MemoryDevice::new("g2", 20), Layout::Bipartite);
    (0..50_000).for_each(|nth| _ = fs.file(&nth.to_string(), &[]));
    fs.commit().unwrap();
    fs.drop_cache();
    let before = fs.device().reads;
    fs.lookup(Ino::ROOT, b"31415").unwrap();
    assert!(fs.device().reads - before <= 6);
}

#[test]
fn a_deleted_file_lives_while_it_is_pinned_and_is_freed_after_a_crash() {
    let mut fs = small();
    let empty = fs.capacity();
    let data = random_bytes(2, 300_000);
    let ino = fs.file("a", &data);
    fs.pin(ino);
    fs.unlink((Ino::ROOT, b"a"), false).unwrap();
    fs.commit().unwrap();
    assert_eq!(fs.contents(ino).unwrap(), data);
    let mut fs = fs.reopened();
    assert_eq!(fs.check().unwrap().problems, []);
    fs.start_writing().unwrap();
    assert_eq!(fs.capacity(), empty);
}

#[test]
fn a_file_of_many_extents_is_truncated_in_steps_that_each_leave_a_clean_filesystem() {
    let mut fs = small();
    let ino = fs.file("a", &[]);
    for nth in 0..4900 {
        fs.write(ino, nth * 8192, &[1; 4096], IoMode::Direct)
            .unwrap_or_default();
    }
    let mut fs = fs.remounted();
    fs.truncate(ino, 100).unwrap();
    fs.truncate(ino, 20_000).unwrap();
    assert_eq!(
        fs.contents(ino).unwrap(),
        [vec![1; 100], vec![0; 19_900]].concat()
    );
    assert_eq!(fs.remounted().attributes(ino).unwrap().blocks, 1);
}

#[test]
fn holes_are_found_in_buffered_placed_and_preallocated_blocks() {
    let mut fs = small();
    let ino = fs.file("a", &[]);
    fs.fallocate(ino, 0, 8192, Fallocate::Reserve { keep_size: false })
        .unwrap();
    fs.write(ino, 1 << 40, &[1; 5000], IoMode::Buffered)
        .unwrap();
    fs.truncate(ino, i64::MAX as u64).unwrap();
    for _ in 0..2 {
        assert_eq!(
            (fs.seek(ino, 5, false), fs.seek(ino, 5, true)),
            (Ok(5), Ok(1 << 40))
        );
        assert_eq!(fs.seek(ino, 1 << 40, false), Ok((1 << 40) + 8192));
        assert_eq!(fs.seek(ino, 1 << 41, true), Err(FsError::PastTheEnd));
        assert_eq!(fs.attributes(ino).unwrap().blocks, 4);
        fs = fs.remounted();
    }
    assert_eq!(
        fs.write(ino, i64::MAX as u64 - 1, &[7], IoMode::Direct),
        Ok(1)
    );
    assert_eq!(
        fs.write(ino, i64::MAX as u64, &[7], IoMode::Direct),
        Err(FsError::FileTooLarge)
    );
    assert_eq!(
        fs.remounted()
            .read(ino, i64::MAX as u64 - 2, 9, IoMode::Direct),
        Ok(vec![0, 7])
    );
}

#[test]
fn overwriting_in_place_leaves_nothing_for_fdatasync_to_commit() {
    let mut fs = small();
    let ino = fs.file("a", &[1; 9000]);
    fs.commit().unwrap();
    fs.write(ino, 100, &[2; 5000], IoMode::Buffered).unwrap();
    fs.write_back(ino).unwrap();
    assert_eq!((fs.is_dirty(true), fs.is_dirty(false)), (false, true));
    fs.write(ino, 9000, &[2], IoMode::Buffered).unwrap();
    assert!(fs.is_dirty(true));
}

#[test]
fn a_file_has_at_most_65000_names() {
    let mut fs = small();
    let ino = fs.file("a", &[]);
    let mut link = |nth: u32| {
        fs.link(ino, (Ino::ROOT, nth.to_string().as_bytes()))
            .map(|inode| inode.links)
    };
    assert!((2..=65_000).all(|nth| link(nth) == Ok(nth)));
    assert_eq!(link(0), Err(FsError::TooManyLinks));
}
