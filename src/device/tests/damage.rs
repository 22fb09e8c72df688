//! Damage, and what the controller does about it.

use super::*;

#[test]
fn four_crashes_in_one_group_lose_nothing_on_any_device() {
    for preset in ["g1", "g2", "g3", "ibm"] {
        let mut full = Full::new(preset, &[]);
        full.crash_under(100, 4);
        assert_eq!(full.device.health(), Health::Amber);
        assert_eq!(full.unreadable(), []);
        assert!(full.device.errors().corrected_sectors > 0);
        full.rebuild();
        assert_eq!((full.device.health(), full.scrub()), (Health::Green, 0));
    }
}

#[test]
fn a_crash_really_overwrites_the_tips_subsectors() {
    let mut full = Full::g2();
    let subsector = full.device.locate(Lbn(5)).unwrap().subsectors[3];
    let stored = |full: &Full| {
        let mut bytes = [0; 8];
        std::fs::File::open(&full.path)
            .unwrap()
            .read_exact_at(&mut bytes, subsector.data_offset)
            .unwrap();
        bytes
    };
    assert_eq!(stored(&full), full.bytes[5 * 512 + 24..][..8]);
    full.crash(TipSelection::Listed(vec![subsector.tip.into()]), true);
    let mut full = full.killed(READ_WRITE);
    full.device
        .write(Lbn(5), &full.bytes[5 * 512..6 * 512], &mut Plan::default())
        .unwrap();
    assert_ne!(stored(&full), full.bytes[5 * 512 + 24..][..8]);
}

#[test]
fn five_crashes_lose_exactly_their_group_until_it_is_written_again() {
    for silent in [false, true] {
        let mut full = Full::g2();
        full.crash(TipSelection::UnderSector { lbn: 100, count: 5 }, silent);
        let group = full.sectors_on_the_group_of(100);
        assert_eq!(full.unreadable(), group);
        full.rebuild();
        full.scrub();
        let mut full = full.killed(READ_WRITE);
        assert_eq!(full.unreadable(), group);
        assert_eq!(
            (full.device.health(), full.device.tips().failed.len()),
            (Health::Red, 5)
        );
        full.device
            .write(Lbn(0), &full.bytes, &mut Plan::default())
            .unwrap();
        assert_eq!(
            (full.unreadable(), full.device.health()),
            (vec![], Health::Green)
        );
    }
}

#[test]
fn a_silent_crash_is_found_through_the_codes_and_rebuilt() {
    let mut full = Full::g2();
    let tips = full.crash(TipSelection::Random(3), true);
    assert_eq!(
        (full.device.tips().failed.len(), full.device.health()),
        (0, Health::Green)
    );
    assert_eq!(full.unreadable(), []);
    assert!(
        full.device
            .tips()
            .failed
            .iter()
            .eq(tips.iter().map(|tip| &tip.0))
    );
    full.rebuild();
    assert_eq!(
        (full.scrub(), full.device.tips().remapped_subsectors),
        (0, 0)
    );
}

#[test]
fn every_spare_and_then_the_parity_can_be_spent() {
    let mut full = Full::g2();
    let before = full.plan_of_reading(Span::new(Lbn(96), 8));
    for nth in 0..68 {
        assert_eq!(full.device.health(), Health::Green, "before crash {nth}");
        full.crash_under(100, 1);
        full.rebuild();
    }
    assert_eq!(
        (full.device.health(), full.device.tips().spares_free),
        (Health::Amber, 0)
    );
    assert!(
        full.device.tips().failed.iter().any(|&tip| tip >= 6800),
        "no spare in use crashed"
    );
    assert_eq!(full.plan_of_reading(Span::new(Lbn(96), 8)), before);
    full.crash_under(100, 4);
    assert_eq!(
        (full.unreadable(), full.device.health()),
        (vec![], Health::Red)
    );
    full.crash_under(100, 1);
    let refused = full
        .device
        .write(Lbn(100), &[1; 512], &mut Plan::default())
        .unwrap();
    assert_eq!(refused, [Lbn(100)]);
}

#[test]
fn crashes_writes_and_kills_during_a_rebuild_lose_nothing() {
    let mut full = Full::g2();
    full.crash_under(100, 2);
    for _ in 0..70 {
        full.device.rebuild_step(&mut Plan::background()).unwrap();
    }
    let mut full = full.killed(READ_WRITE);
    assert_eq!(full.device.rebuild_progress(), (2 * 64, 2 * 200));
    full.random.fill_bytes(&mut full.bytes[10_000 * 512..]);
    full.device
        .write(
            Lbn(10_000),
            &full.bytes[10_000 * 512..],
            &mut Plan::default(),
        )
        .unwrap();
    full.crash(TipSelection::Listed(vec![6800]), false);
    full.crash_under(100, 2);
    assert_eq!(full.unreadable(), []);
    full.rebuild();
    full.crash_under(100, 4);
    assert_eq!(full.unreadable(), []);
}

#[test]
fn a_cluster_of_nine_loses_nothing() {
    for preset in ["g1", "g2", "g3"] {
        let mut full = Full::new(preset, &[("parity_tips", 1)]);
        let chip = full.device.layout().tips;
        let places: Vec<_> = full
            .crash(TipSelection::Cluster(9), false)
            .iter()
            .map(|&tip| chip.on_chip(tip))
            .collect();
        assert_eq!(
            (places[8].0 - places[0].0, places[8].1 - places[0].1),
            (2, 2)
        );
        assert_eq!(full.unreadable(), []);
    }
}

#[test]
fn any_amount_of_parity_covers_as_many_crashes() {
    for parity_tips in [0, 1, 8] {
        let mut full = Full::new("g2", &[("parity_tips", parity_tips), ("spare_tips", 0)]);
        assert_eq!(full.device.health(), Health::Green);
        for _ in 0..parity_tips {
            full.crash_under(100, 1);
        }
        assert_eq!(full.unreadable(), []);
        full.crash_under(100, 1);
        assert!(full.unreadable().contains(&Lbn(100)));
    }
}

#[test]
fn bytes_overwritten_by_another_program_are_damage_like_any_other() {
    let mut full = Full::g2();
    full.scribble(10, [0, 31, 63, 66]);
    full.scribble(20, [0, 1, 2, 3, 4]);
    let sector = Span::new(Lbn(10), 1);
    let expected = [
        (Op::Read, Span::new(Lbn(8), 8)),
        (Op::Read, sector),
        (Op::Write, sector),
    ];
    assert_eq!(full.plan_of_reading(Span::new(Lbn(8), 8)), expected);
    assert_eq!(full.plan_of_reading(sector), [(Op::Read, sector)]);
    assert_eq!(full.unreadable(), [Lbn(20)]);
    assert!(full.device.tips().failed.is_empty());
}

#[test]
fn an_off_track_write_costs_each_neighbor_one_subsector() {
    let mut full = Full::new("g2", &[("parity_tips", 1)]);
    assert_eq!(full.device.write_off_track(Lbn(4321)).unwrap().1, 65);
    assert_eq!((full.scrub(), full.unreadable()), (65, vec![]));

    let mut full = Full::g2();
    for lbn in 4320..4328 {
        full.device.write_off_track(Lbn(lbn)).unwrap();
    }
    assert!(!full.unreadable().is_empty());
}

#[test]
fn a_defect_is_remapped_without_using_up_a_spare() {
    let mut full = Full::new("g2", &[("spare_tips", 3)]);
    let (tips, subsectors) = full.device.defect_at(500, (95, 0), 20).unwrap();
    assert!(tips.iter().eq(&[TipId(500), TipId(501)]));
    assert_eq!((full.scrub(), full.scrub()), (subsectors, 0));
    let tips = full.device.tips();
    assert_eq!(
        (tips.remapped_subsectors, tips.spares_free, tips.failed),
        (subsectors, 3, vec![])
    );

    // The spare that holds the remapped subsectors fails, and they move to the next.
    full.crash(TipSelection::Listed(vec![6802]), false);
    full.rebuild();
    assert_eq!(
        (full.device.tips().remapped_subsectors, full.scrub()),
        (subsectors, 0)
    );
    full.crash(TipSelection::Listed(vec![7, 8]), false);
    full.rebuild();
    assert_eq!(
        (full.unreadable(), full.device.health()),
        (vec![], Health::Red)
    );
}

#[test]
fn a_scrub_finds_every_flipped_bit() {
    let mut full = Full::g2();
    assert_eq!(full.device.flip_bits(40, &mut full.random).unwrap(), 40);
    assert_eq!((full.scrub(), full.scrub()), (40, 0));
    let expected = 1e-4 * (40_000 * 68 * 90) as f64;
    let flipped = full.device.flip_bits_at_rate(1e-4, 1).unwrap();
    assert!((flipped as f64 / expected - 1.0).abs() < 0.03);
    assert_eq!((full.unreadable(), full.scrub()), (vec![], 0));
}

#[test]
fn a_scrub_before_a_rebuild_leaves_nothing_for_the_next_one() {
    let mut full = Full::g2();
    full.crash_under(0, 1);
    full.device.flip_bits_at_rate(1e-4, 1).unwrap();
    assert!(full.scrub() > 0);
    full.rebuild();
    assert_eq!((full.device.health(), full.scrub()), (Health::Green, 0));
}

#[test]
fn noise_is_mostly_absorbed_and_otherwise_costs_a_pass() {
    let mut full = Full::g2();
    full.device.set_read_noise(1e-4, 1);
    assert_eq!(full.unreadable(), []);
    let errors = full.device.errors();
    // Two flips among a subsector's 80 bits: 68 · C(80, 2) · 1e-8 of 40,000 sectors is 86.
    assert!(
        (60..120).contains(&errors.rereads) && errors.corrected_sectors > 15_000,
        "{errors:?}"
    );
    assert_eq!(full.plan_of_reading(Span::new(Lbn(0), 4000)).len(), 2);

    full.device.set_read_noise(0.1, 1);
    assert_eq!(
        full.device
            .read(Lbn(0), &mut [0; 512], &mut Plan::default())
            .unwrap(),
        [Lbn(0)]
    );
    full.device.set_read_noise(0.0, 1);
    assert_eq!((full.unreadable(), full.scrub()), (vec![], 0));
}

#[test]
fn a_write_that_a_kill_tore_is_finished_at_the_next_open() {
    let mut full = Full::g2();
    full.bytes[512..1024].fill(9);
    full.device.image.stage(Lbn(1), &[9; 512]).unwrap();
    full.scribble(1, 0..30);
    let before = std::fs::read(&full.path).unwrap();
    let mut full = full.killed(Mode::ReadOnly);
    assert_eq!(full.unreadable(), []);
    assert!(std::fs::read(&full.path).unwrap() == before);
    let mut full = full.killed(READ_WRITE).killed(READ_WRITE);
    assert_eq!(
        (full.unreadable(), full.device.image.staged().unwrap()),
        (vec![], None)
    );
}

#[test]
fn states_are_recorded_and_never_guessed() {
    let mut full = Full::g2();
    full.device.discard(Span::new(Lbn(300), 10)).unwrap();
    full.device.mark_lost(Span::new(Lbn(400), 1)).unwrap();
    full.bytes[300 * 512..310 * 512].fill(0);
    let file = std::fs::File::options()
        .write(true)
        .open(&full.path)
        .unwrap();
    let [first, second] = full.device.layout().states;
    file.write_all_at(&[0; 128], first).unwrap();
    file.write_all_at(&[0; 64], second).unwrap();
    let mut full = full.killed(READ_WRITE);
    let lost = [Span::new(Lbn(0), 240), Span::new(Lbn(400), 1)];
    assert_eq!(Span::runs(full.unreadable()), lost);
    assert_eq!(
        full.device.runs(full.device.everything(), State::Lost),
        lost
    );
    assert_eq!(
        (
            full.device.repair_records().unwrap(),
            full.device.repair_records().unwrap()
        ),
        (3, 0)
    );
}

#[test]
fn four_crashes_that_take_the_spare_with_the_remaps_lose_nothing() {
    for is_killed in [false, true] {
        let mut full = Full::new("g2", &[("spare_tips", 4)]);
        full.device.defect_at(7, (0, 0), 20).unwrap();
        assert_eq!(full.unreadable(), []);
        assert_eq!(full.device.health(), Health::Green);
        if is_killed {
            full = full.killed(READ_WRITE);
        }
        full.crash(TipSelection::Listed(vec![107, 207, 307, 407]), false);
        assert_eq!(full.unreadable(), []);
        full.rebuild();
        // One subsector at each remap's position is left without a spare, and three crashes are safe.
        let mut full = full.killed(READ_WRITE);
        assert_eq!(full.device.health(), Health::Red);
        full.crash(TipSelection::Listed(vec![507, 607, 707]), false);
        assert_eq!(full.unreadable(), []);
    }
}

#[test]
fn remaps_that_died_with_their_spare_are_remembered_until_they_are_made_again() {
    let mut full = Full::g2();
    let subsectors = full.device.defect_at(7, (0, 0), 20).unwrap().1;
    full.scrub();
    full.crash(TipSelection::Listed(vec![6867]), false);
    let mut full = full.killed(READ_WRITE);
    assert_eq!(full.device.health(), Health::Amber);
    full.rebuild();
    assert_eq!(
        (full.device.health(), full.device.tips().remapped_subsectors),
        (Health::Green, subsectors)
    );
    full.crash(TipSelection::Listed(vec![107, 207, 307, 407]), false);
    assert_eq!(full.unreadable(), []);
}

#[test]
fn a_rebuild_notices_a_spare_that_is_dead_or_lies_on_a_defect() {
    let mut full = Full::g2();
    full.crash(TipSelection::Listed(vec![6800]), true);
    full.device.defect_at(6801, (0, 0), 20).unwrap();
    full.crash(TipSelection::Listed(vec![7]), false);
    full.rebuild();
    assert_eq!((full.device.health(), full.scrub()), (Health::Green, 0));
    assert_eq!(full.device.tips().failed, [7, 6800]);
}

#[test]
fn a_write_notices_the_damage_that_no_scrub_could_find() {
    let mut full = Full::g2();
    full.device.discard(full.device.everything()).unwrap();
    full.device.defect_at(8, (0, 0), 20).unwrap();
    full.crash(TipSelection::Listed(vec![7, 107, 207, 307, 407]), true);
    assert_eq!(full.scrub(), 0);
    let refused = full.device.write(Lbn(0), &full.bytes, &mut Plan::default());
    assert_eq!(refused.unwrap(), []);
    full.rebuild();
    assert_eq!(
        (full.device.health(), full.scrub(), full.unreadable()),
        (Health::Green, 0, vec![])
    );
}

#[test]
fn damage_that_is_seen_read_only_is_not_green() {
    let mut full = Full::g2();
    full.crash(TipSelection::Listed(vec![7]), true);
    let mut full = full.killed(Mode::ReadOnly);
    assert_eq!(
        (full.unreadable(), full.device.health()),
        (vec![], Health::Amber)
    );
}

#[test]
fn the_bad_sectors_are_those_that_a_write_is_refused_for() {
    for preset in ["g2", "ibm"] {
        let mut full = Full::new(preset, &[("spare_tips", 0)]);
        full.crash_under(100, 5);
        // Four dead tips, and a defect under a fifth.
        let last = full.device.sectors() - 1;
        let crashed = full.crash_under(last, 4);
        let holders = full.device.locate(Lbn(last)).unwrap().subsectors;
        let fifth = holders
            .iter()
            .find(|holder| !crashed.contains(&TipId(holder.tip)));
        full.device
            .defect_at(fifth.unwrap().tip.into(), (0, 0), 30)
            .unwrap();
        let refused = full
            .device
            .write(Lbn(0), &full.bytes, &mut Plan::default())
            .unwrap();
        let mut bad = Vec::from_iter(full.device.bad_sectors().into_iter().flat_map(Span::lbns));
        bad.sort_unstable();
        bad.dedup();
        assert!(
            refused.len() > full.sectors_on_the_group_of(100).len(),
            "{preset}"
        );
        assert_eq!((&refused, &full.unreadable()), (&bad, &bad), "{preset}");
    }
}
