//! Sectors that are stored under fewer tips.

use super::*;

/// Even sectors are text, and odd ones stay random.
fn half_text() -> Full {
    let mut full = Full::of(Parameters {
        travel_um: 8.0,
        compress: true,
        ..Parameters::default()
    });
    for (nth, sector) in full.bytes.chunks_mut(512).enumerate().step_by(2) {
        let text = format!("sector {nth} says: {}", "all work and no play, ".repeat(30));
        sector.copy_from_slice(&text.as_bytes()[..512]);
    }
    assert_eq!(
        full.device
            .write(Lbn(0), &full.bytes, &mut Plan::default())
            .unwrap(),
        []
    );
    full
}

fn unused(full: &mut Full, lbn: u64) -> Vec<Subsector> {
    let subsectors = full.device.locate(Lbn(lbn)).unwrap().subsectors;
    subsectors
        .into_iter()
        .filter(|subsector| subsector.is_unused)
        .collect()
}

#[test]
fn the_unused_tips_hold_nothing_and_are_counted_as_off() {
    let mut full = half_text();
    let off = unused(&mut full, 0);
    let file = std::fs::File::open(&full.path).unwrap();
    assert_eq!(
        off.len(),
        64 - lz4_flex::block::compress(&full.bytes[..512])
            .len()
            .div_ceil(8)
    );
    for subsector in &off {
        let mut stored = [1; 8];
        file.read_exact_at(&mut stored, subsector.data_offset)
            .unwrap();
        assert_eq!(stored, [0; 8]);
    }
    assert_eq!(unused(&mut full, 1), []);
    let mut read = Plan::default();
    let mut written = Plan::default();
    full.device.read(Lbn(0), &mut [0; 1024], &mut read).unwrap();
    full.device
        .write(Lbn(0), &full.bytes[..1024], &mut written)
        .unwrap();
    assert_eq!(
        [read.unused_subsectors, written.unused_subsectors],
        [off.len() as u64; 2]
    );
}

#[test]
fn a_compressed_sector_outlives_all_its_unused_tips_and_four_of_the_others() {
    for silent in [false, true] {
        let mut full = half_text();
        let tips = unused(&mut full, 0)
            .iter()
            .map(|subsector| subsector.tip.into())
            .collect();
        full.crash(TipSelection::Listed(tips), silent);
        full.crash(TipSelection::UnderSector { lbn: 0, count: 4 }, silent);
        assert!(!full.unreadable().contains(&Lbn(0)));
        full.rebuild();
        full.scrub();
        assert!(!full.killed(READ_WRITE).unreadable().contains(&Lbn(0)));
    }
    let mut full = half_text();
    full.crash_under(0, 5);
    assert!(full.unreadable().contains(&Lbn(0)));
}

#[test]
fn one_copy_of_the_length_is_enough_and_without_both_a_sector_is_an_error() {
    let mut full = half_text();
    let start = full.device.locate(Lbn(0)).unwrap().subsectors[0].data_offset;
    let file = std::fs::File::options()
        .write(true)
        .open(&full.path)
        .unwrap();
    for at in [544, 777] {
        file.write_all_at(&[9; 4], start + at).unwrap();
        assert_eq!((full.scrub(), full.unreadable()), (1, vec![]));
    }
    // A shorter length with its complement.
    [544, 777]
        .into_iter()
        .for_each(|at| file.write_all_at(&[9, 0, !9, !0], start + at).unwrap());
    assert_eq!(full.unreadable(), [Lbn(0)]);
}
