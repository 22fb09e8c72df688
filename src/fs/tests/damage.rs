//! Lost sectors, and what the checker makes of damaged trees.

use rand::{RngExt, seq::IndexedRandom};

use super::*;
use crate::{
    fs::{
        format::{
            block::{Block, BlockRange},
            extent::{Extent, ExtentState},
            key::{ItemKind, Key},
        },
        tree::{Visit, WalkDepth},
    },
    model::{Lbn, Span},
};

/// Directories of files that each hold bytes of their own, one file in many extents.
fn populated() -> (Fs<MemoryDevice>, Vec<(Ino, Vec<u8>)>) {
    let mut fs = small();
    let mut files = Vec::new();
    let mut directory = Ino::ROOT;
    for nth in 0..120 {
        if nth % 30 == 29 {
            directory = fs.make(directory, "below", FileKind::Directory);
            fs.set_xattr(directory, b"user.long", Some(&[7; 2500]), None)
                .unwrap();
            let link = NewFile {
                target: &[b'x'; 1500],
                ..NewFile::new(FileKind::Symlink, 0o777, Owner::default())
            };
            fs.create(directory, Some(b"link"), link).unwrap();
        }
        let ino = fs.make(directory, &format!("{nth:060}"), FileKind::Regular);
        let mut data = random_bytes(nth, if nth == 50 { 600 * 4096 } else { 5000 });
        fs.write(ino, 0, &data, IoMode::Direct).unwrap();
        for offset in (4096..data.len() - 4096).step_by(8192) {
            fs.fallocate(ino, offset as u64, 4096, Fallocate::Punch)
                .unwrap();
            data[offset..offset + 4096].fill(0);
        }
        files.push((ino, data));
    }
    (fs.remounted(), files)
}

fn blocks_and_items(fs: &mut Fs<MemoryDevice>) -> (Vec<Block>, Vec<(Key, Vec<u8>)>) {
    let mut blocks = Vec::new();
    let mut items = Vec::new();
    let mut see = |visit: Visit<'_>| match visit {
        Visit::Block(block) => blocks.push(block),
        Visit::Item(key, value) => items.push((key, value.to_vec())),
        _ => {}
    };
    fs.walk_tree(WalkDepth::Items, &mut see).unwrap();
    (blocks, items)
}

fn copy_of(fs: &mut Fs<MemoryDevice>) -> Fs<MemoryDevice> {
    Fs::open(fs.device().clone(), fs.parameters())
        .map_err(|failure| failure.1)
        .unwrap()
}

fn lose(fs: &mut Fs<MemoryDevice>, block: Block) {
    fs.io
        .device
        .mark_lost(fs.io.span(BlockRange::one(block)))
        .unwrap();
}

/// Insists that the checker objects, and that a repair leaves it nothing to object to.
fn repaired(fs: Fs<MemoryDevice>) -> Fs<MemoryDevice> {
    let mut fs = fs.reopened();
    assert_ne!(fs.check().unwrap().problems, []);
    let problems = fs.repair().unwrap().problems;
    assert!(
        problems.iter().all(|problem| problem.repaired),
        "{problems:?}"
    );
    let mut fs = fs.reopened();
    fs.start_writing().unwrap();
    fs.remounted()
}

#[test]
fn a_file_with_lost_blocks_can_be_read_elsewhere_overwritten_and_deleted() {
    let mut fs = small();
    let data = random_bytes(1, 30_000);
    let ino = fs.file("a", &data);
    let lost = [Span::new(Lbn(fs.extents(ino).unwrap()[0].lbn + 9), 1)];
    fs.device().mark_lost(lost[0]).unwrap();
    assert_eq!(
        (fs.contents(ino), fs.damaged_paths(&lost)),
        (Err(FsError::Lost), Ok(vec![b"/a".to_vec()]))
    );
    assert_eq!(
        fs.read(ino, 8192, 30_000, IoMode::Direct).unwrap(),
        data[8192..]
    );
    assert_eq!(
        fs.write(ino, 4700, &[1; 10], IoMode::Direct),
        Err(FsError::Lost)
    );
    fs.truncate(ino, 6000).unwrap();
    assert_eq!(fs.read(ino, 4096, 9, IoMode::Direct), Err(FsError::Lost));
    assert_eq!(
        fs.write(ino, 4096, &[1; 10], IoMode::Buffered),
        Err(FsError::Lost)
    );
    assert_eq!(
        fs.write(ino, 4096, &data[4096..6000], IoMode::Buffered),
        Ok(1904)
    );
    assert_eq!(fs.contents(ino).unwrap(), data[..6000]);
    fs.remounted().unlink((Ino::ROOT, b"a"), false).unwrap();
}

#[test]
fn either_copy_of_all_metadata_is_enough_and_restores_the_other() {
    let (mut whole, files) = populated();
    for copy in 0..2 {
        let mut fs = copy_of(&mut whole);
        let blocks = [
            &blocks_and_items(&mut fs).0,
            fs.parameters().slots.as_flattened(),
        ]
        .concat();
        blocks
            .into_iter()
            .skip(copy)
            .step_by(2)
            .for_each(|block| lose(&mut fs, block));
        let mut fs = fs.reopened();
        assert!(
            files
                .iter()
                .all(|(ino, data)| fs.contents(*ino).unwrap() == *data)
        );
        assert!(repaired(copy_of(&mut fs)).device().lost.is_empty());
        fs.allow_copy_repairs();
        fs.repair_copies().unwrap();
        assert_eq!(fs.check().unwrap().problems, []);
    }
}

#[test]
fn after_the_loss_of_any_node_a_repair_keeps_the_rest_and_invents_nothing() {
    let (mut whole, files) = populated();
    let blocks = blocks_and_items(&mut whole).0;
    let mut adopted = 0;
    let mut unreadable = 0;
    for node in blocks.chunks(2).skip(1) {
        let mut fs = copy_of(&mut whole);
        node.iter().for_each(|&block| lose(&mut fs, block));
        let mut fs = repaired(fs);
        adopted += u32::from(fs.lookup(Ino::ROOT, b"lost+found").is_ok());
        let alive: Vec<_> = files
            .iter()
            .filter(|file| fs.attributes(file.0).is_ok())
            .collect();
        assert!(alive.len() > 90);
        for (ino, data) in alive {
            for (nth, block) in (0..).zip(data.chunks(4096)) {
                let read = fs.read(*ino, nth * 4096, 4096, IoMode::Direct);
                unreadable += u32::from(read.is_err());
                assert!(read == Err(FsError::Lost) || read.unwrap() == block);
            }
        }
    }
    assert!(adopted > 0 && unreadable > 0);
}

#[test]
fn without_its_root_a_filesystem_is_reported_and_left_alone() {
    let mut fs = populated().0;
    blocks_and_items(&mut fs).0[..2]
        .iter()
        .for_each(|&block| lose(&mut fs, block));
    let before = fs.device().sectors.clone();
    let mut fs = fs.reopened();
    assert!(matches!(fs.start_writing(), Err(FsError::Damaged(_))));
    assert!(matches!(&fs.repair().unwrap().problems[..], [problem] if !problem.repaired));
    assert!(fs.device().sectors == before);
}

#[test]
fn the_checker_notices_each_kind_of_inconsistency() {
    type Corrupt = fn(&mut Fs<MemoryDevice>, Ino) -> FsResult<()>;
    let cases: [(&str, Corrupt); 6] = [
        ("link count", |fs, ino| {
            fs.update_inode(ino, |inode| inode.links = 5).map(drop)
        }),
        ("free space", |fs, _| {
            fs.mark_blocks(BlockRange::one(Block(3)), true)
        }),
        ("which is missing", |fs, ino| {
            fs.remove_item(ItemKind::INODE.key(ino, 0))
        }),
        ("has no name", |fs, _| {
            fs.entry(Ino::ROOT, b"below")
                .and_then(|entry| fs.remove_entry(Ino::ROOT, &entry.unwrap()))
        }),
        ("inside itself", |fs, _| {
            let entry = fs.entry(Ino::ROOT, b"below")?.unwrap();
            fs.remove_entry(Ino::ROOT, &entry)
                .and_then(|()| fs.give_name(entry.ino, (entry.ino, b"self")))
        }),
        ("shares blocks", |fs, ino| {
            let other = fs.extent_at(Ino(ino.0 + 1), 0..1)?.run().unwrap();
            fs.remap(ino, Extent::new(0..1, ExtentState::Written(other.start)))
        }),
    ];
    let (mut whole, files) = populated();
    for (complaint, corrupt) in cases {
        let mut fs = copy_of(&mut whole);
        fs.start_writing().unwrap();
        corrupt(&mut fs, files[0].0).unwrap();
        fs.commit().unwrap();
        let problems = copy_of(&mut fs).check().unwrap().problems;
        assert!(
            problems
                .iter()
                .any(|problem| problem.description.contains(complaint)),
            "{complaint}: {problems:?}"
        );
        repaired(fs);
    }
}

#[test]
fn items_that_pass_their_checksums_and_make_no_sense_are_survived_and_repaired() {
    let (mut whole, _) = populated();
    let items = blocks_and_items(&mut whole).1;
    for seed in 0..400 {
        let mut fs = copy_of(&mut whole);
        let mut random = Pcg64Mcg::seed_from_u64(seed);
        fs.start_writing().unwrap();
        for _ in 0..12 {
            let (mut key, mut value) = items.choose(&mut random).unwrap().clone();
            let at = random.random_range(0..value.len().min(44));
            let byte = *[0, 1, 2, 0x41, 0x80, 0xff].choose(&mut random).unwrap();
            match random.random_range(0..5) {
                0 => key.ino = Ino(key.ino.0 ^ u64::from(byte)),
                1 => key.offset ^= u64::from(byte) << (at % 8 * 8),
                _ => value[at] = byte,
            }
            fs.put_item(key, &value).unwrap();
        }
        fs.commit().unwrap();
        let mut used = copy_of(&mut fs);
        used.exercise();
        let mut fs = fs.reopened();
        if !fs.check().unwrap().problems.is_empty() {
            assert_eq!(repaired(fs).check().unwrap().problems, [], "seed {seed}");
        }
    }
}
