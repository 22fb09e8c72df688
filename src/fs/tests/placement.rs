//! Where files land.

use super::*;
use crate::model::{Geometry, Lbn};

fn full_size(layout: Layout) -> (Fs<MemoryDevice>, Geometry) {
    (
        format(MemoryDevice::new("g2", 100), layout),
        Geometry::new(&Default::default()).unwrap(),
    )
}

#[test]
fn small_files_lie_in_the_center_in_both_x_and_y_and_large_ones_beside_it() {
    let (mut fs, geometry) = full_size(Layout::Bipartite);
    for (nth, bytes) in [1, 4096, 65_536, 65_537, 3 << 20]
        .into_iter()
        .cycle()
        .take(60)
        .enumerate()
    {
        let ino = fs.file(&nth.to_string(), &vec![1; bytes]);
        let extents = fs.extents(ino).unwrap();
        for place in extents
            .iter()
            .flat_map(|e| e.lbn..e.lbn + e.sectors)
            .map(|lbn| geometry.place(Lbn(lbn)))
        {
            assert_eq!((1000..1500).contains(&place.cylinder), bytes <= 65_536);
            assert!(
                bytes > 65_536
                    || ((11..=15).contains(&place.row) && place.cylinder.abs_diff(1250) < 10)
            );
        }
        assert!(extents.len() == 1 || bytes == 65_536);
    }
}

#[test]
fn the_other_layouts_use_25_columns_or_the_first_fit() {
    for (layout, small, large) in [
        (Layout::Columnar, 1200..1300, 1500..1502),
        (Layout::Simple, 0..1, 0..1),
    ] {
        let (mut fs, geometry) = full_size(layout);
        let mut cylinder_of = |name, bytes| {
            let ino = fs.file(name, &vec![1; bytes]);
            geometry
                .place(Lbn(fs.extents(ino).unwrap()[0].lbn))
                .cylinder
        };
        assert!(small.contains(&cylinder_of("small", 4096)));
        let cylinder = cylinder_of("large", 400 << 10);
        assert!(
            large.contains(&cylinder) || large.contains(&(2499 - cylinder)),
            "{cylinder}"
        );
    }
}

#[test]
fn a_file_that_grows_past_the_limit_moves_out_of_the_center() {
    let data = random_bytes(1, 100_000);
    for how in 0..4 {
        let mut fs = format(MemoryDevice::new("g2", 20), Layout::Bipartite);
        let ino = fs.file("a", &data[..60_000]);
        assert_eq!(fs.zones_of(ino), [Zone::Center]);
        match how {
            0 => {
                _ = fs
                    .write(ino, 60_000, &data[60_000..], IoMode::Buffered)
                    .unwrap()
            }
            1 => {
                _ = fs
                    .write(ino, 60_000, &data[60_000..], IoMode::Direct)
                    .unwrap()
            }
            2 => fs.truncate(ino, 100_000).unwrap(),
            _ => fs
                .fallocate(ino, 0, 100_000, Fallocate::Reserve { keep_size: false })
                .unwrap(),
        }
        let mut fs = fs.remounted();
        assert_eq!(fs.zones_of(ino), [Zone::Outer]);
        assert_eq!(fs.contents(ino).unwrap()[..60_000], data[..60_000]);
    }
}

#[test]
fn a_file_that_is_written_piecemeal_gets_long_extents_on_either_side() {
    let (mut fs, _) = full_size(Layout::Bipartite);
    for name in ["a", "b", "c"] {
        let ino = fs.file(name, &[]);
        for nth in 0..512 {
            fs.write(ino, nth << 16, &[1; 1 << 16], IoMode::Direct)
                .unwrap();
        }
        assert!(fs.extents(ino).unwrap().len() <= 7);
    }
}

#[test]
fn small_files_overflow_only_once_the_center_is_full() {
    let mut fs = format(MemoryDevice::new("g2", 20), Layout::Bipartite);
    let mut order: Vec<Zone> = (0..7000)
        .flat_map(|nth| {
            let ino = fs.file(&nth.to_string(), &[1; 4096]);
            fs.zones_of(ino)
        })
        .collect();
    order.dedup();
    assert_eq!(order, [Zone::Center, Zone::Overflow, Zone::Outer]);
}

#[test]
fn a_batch_leaves_the_short_gaps_of_a_nearly_full_center_to_files_that_come_alone() {
    for (every, batch_zone) in [(2, Zone::Center), (8, Zone::Overflow)] {
        let mut fs = format(MemoryDevice::new("g2", 50), Layout::Bipartite);
        let mut files = 0;
        while let ino = fs.file(&files.to_string(), &[1; 8192])
            && fs.zones_of(ino) == [Zone::Center]
        {
            files += 1;
        }
        fs.commit_until_clean().unwrap();
        for nth in (0..files).step_by(every) {
            fs.unlink((Ino::ROOT, nth.to_string().as_bytes()), false)
                .unwrap();
        }
        let mut fs = fs.remounted();
        let batch = Vec::from_iter((0..50).map(|nth| {
            let ino = fs.make(Ino::ROOT, &format!("new{nth}"), FileKind::Regular);
            fs.write(ino, 0, &[2; 4096], IoMode::Buffered).unwrap();
            fs.close(ino, false).unwrap();
            ino
        }));
        fs.commit().unwrap();
        assert!(batch.iter().all(|&ino| fs.zones_of(ino) == [batch_zone]));
        let alone = fs.file("alone", &[3; 4096]);
        assert_eq!(fs.zones_of(alone), [Zone::Center]);
    }
}

#[test]
fn a_file_that_meets_another_goes_on_nearby() {
    let (mut fs, geometry) = full_size(Layout::Bipartite);
    let files = ["a", "b", "c", "d"].map(|name| fs.file(name, &[]));
    for nth in 0..20 {
        for ino in files {
            fs.write(ino, nth << 20, &vec![1; 1 << 20], IoMode::Direct)
                .unwrap();
        }
    }
    for ino in files {
        let extents = fs.extents(ino).unwrap();
        let sides = extents
            .iter()
            .map(|extent| geometry.place(Lbn(extent.lbn)).cylinder < 1250);
        assert!(extents.len() > 1 && BTreeSet::from_iter(sides).len() == 1);
    }
}

#[test]
fn the_copies_of_metadata_cannot_fail_together() {
    for preset in ["g1", "g2", "g3"] {
        let mut fs = format(MemoryDevice::new(preset, 40), Layout::Bipartite);
        let mut adjacent = 0;
        for _ in 0..2000 {
            let [a, b] = {
                let (allocator, io) = fs.allocator();
                allocator.allocate_pair(io).unwrap()
            };
            assert!(!fs.io.fail_together(a, b));
            adjacent += u32::from(a + 1 == b);
        }
        assert!(preset != "g2" || adjacent == 2000);
    }
}

#[test]
fn the_first_copies_of_siblings_lie_together_and_apart_from_the_second() {
    for preset in ["g1", "g2", "g3"] {
        let mut fs = format(MemoryDevice::new(preset, 40), Layout::Simple);
        for count in 8..60 {
            let (allocator, io) = fs.allocator();
            let pairs = allocator.allocate_pairs(io, count);
            assert!(pairs.iter().all(|&[a, b]| !io.fail_together(a, b)));
            assert_eq!(BTreeSet::from_iter(pairs.as_flattened()).len(), 2 * count);
            assert!(preset != "g2" || pairs.windows(2).all(|two| two[0][0] + 1 == two[1][0]));
        }
    }
}
