//! Enclosures against a plain array of sectors, through lost members and crashes.

use super::*;
use crate::{
    array::{
        enclosure::{Enclosure, Raid, RaidDevice, Sparing},
        member_status::MemberState,
    },
    media::Nvram,
    model::{Geometry, Parameters},
};

/// Its members have twelve chunks of 160 sectors.
struct Rig {
    shape: Enclosure,
    host: Arc<Mutex<Host>>,
    members: Vec<MemoryMember>,
    directory: tempfile::TempDir,
}

fn geometry() -> Geometry {
    Geometry {
        cylinders: 4,
        tracks_per_cylinder: 2,
        rows_per_track: 12,
        ..Geometry::new(&Parameters::default()).unwrap()
    }
}

impl Rig {
    fn new(shape: Enclosure, seed: u64) -> (Self, RaidDevice<MemoryMember>, Array) {
        let (host, members) = members(vec![geometry().sectors(); shape.files().unwrap()]);
        let directory = tempfile::tempdir().unwrap();
        let mut nvram = Nvram::create(directory.path()).unwrap();
        nvram
            .set_header(&serde_json::json!({ "features": [] }))
            .unwrap();
        RaidDevice::new(&shape, geometry(), members.clone(), Some(nvram)).unwrap();
        let rig = Self {
            shape,
            host,
            members,
            directory,
        };
        let device = rig.open(&[]).unwrap();
        let array = Array::new(device.sectors(), seed);
        (rig, device, array)
    }

    fn nvram(&self) -> Nvram {
        Nvram::open(self.directory.path(), READ_WRITE).unwrap()
    }

    fn open(&self, missing: &[usize]) -> Result<RaidDevice<MemoryMember>> {
        let members = self
            .members
            .iter()
            .map(|member| (!missing.contains(&member.1)).then(|| member.clone()));
        RaidDevice::open(
            &self.shape,
            geometry(),
            members.collect(),
            self.nvram(),
            false,
        )
    }
}

fn filled(shape: Enclosure) -> (Rig, RaidDevice<MemoryMember>, Array) {
    let (rig, mut device, mut array) = Rig::new(shape, 1);
    let everything = device.everything();
    array.write(&mut device, everything);
    (rig, device, array)
}

fn rebuild(device: &mut RaidDevice<MemoryMember>) {
    while device.needs_rebuild() {
        device.rebuild_step(&mut Plan::background()).unwrap();
    }
}

const LEVELS: [(Raid, usize, usize); 4] = [
    (Raid::Mirror, 2, 1),
    (Raid::Five, 3, 1),
    (Raid::Five, 5, 1),
    (Raid::Six, 6, 2),
];

#[test]
fn members_die_until_the_spares_and_the_parity_are_spent_and_nothing_is_lost() {
    for ((raid, count, parity), sparing) in LEVELS.into_iter().flat_map(|level| {
        [Sparing::Dedicated, Sparing::Distributed].map(|sparing| (level, sparing))
    }) {
        let (rig, mut device, mut array) = Rig::new(
            Enclosure::new(raid, count)
                .spare_members(3)
                .sparing(sparing),
            count as u64,
        );
        for death in 0..3 + parity {
            let active: Vec<usize> = (0..count + 3)
                .filter(|&member| device.state_of(member) == MemberState::Active)
                .collect();
            device.lose_member(
                active[array.random.random_range(0..active.len())],
                &"a test",
            );
            let dead: Vec<usize> = (0..count + 3)
                .filter(|&member| device.members[member].is_none())
                .collect();
            for step in 0..150 {
                array.step(&mut device);
                match step % 50 {
                    20 | 45 => device.rebuild_step(&mut Plan::background()).unwrap(),
                    30 => {
                        device = {
                            drop(device);
                            rig.open(&dead).unwrap()
                        }
                    }
                    _ => {}
                }
            }
            rebuild(&mut device);
            assert_eq!(
                (device.spares(), device.is_degraded()),
                (2 - death as isize, death >= 3)
            );
            assert_eq!(array.unreadable(&mut device, false), []);
        }
    }
}

#[test]
fn a_kill_at_any_write_and_then_the_loss_of_a_member_lose_nothing() {
    for (raid, count, parity) in LEVELS {
        for (changes, was_degraded) in (0..).map(|nth| (nth / 2, nth % 2 == 1)) {
            let (rig, mut device, mut array) = Rig::new(Enclosure::new(raid, count), 3);
            let dead: Vec<usize> = (0..parity)
                .map(|nth| (changes as usize + nth) % count)
                .collect();
            dead.iter()
                .filter(|_| was_degraded)
                .for_each(|&member| device.lose_member(member, &"a test"));
            if !is_killed(&rig.host, changes, || {
                (0..36).for_each(|_| array.step(&mut device))
            }) {
                assert!(changes > 20);
                break;
            }
            drop(device);
            assert_eq!(
                array.unreadable(&mut rig.open(&dead).unwrap(), true),
                [],
                "{raid:?} after {changes}"
            );
        }
    }
}

#[test]
fn a_stripe_that_is_discarded_in_pieces_keeps_no_parity() {
    for (raid, count, _) in LEVELS {
        let (rig, mut device, _) = filled(Enclosure::new(raid, count));
        for piece in device.everything().cut_at(50) {
            device.discard(piece).unwrap();
        }
        for member in &rig.members {
            assert_eq!(
                member.runs(member.everything(), State::Written),
                [],
                "{raid:?}"
            );
        }
    }
}

#[test]
fn after_a_power_cut_at_any_write_the_parity_is_made_right_again() {
    for changes in (0..200).step_by(3) {
        let (rig, mut device, mut array) = Rig::new(Enclosure::new(Raid::Five, 4), 3);
        array.write(&mut device, Span::new(Lbn(7), 1));
        assert!(is_killed(&rig.host, changes, || (0..200)
            .for_each(|_| array.step(&mut device))));
        drop(device);
        rig.host.lock().cut_power(&mut array.random);
        RaidDevice::<MemoryMember>::pretend_reboot(&mut rig.nvram());
        assert!(
            rig.open(&[0])
                .err()
                .unwrap()
                .to_string()
                .contains("the host went down")
        );
        assert_eq!(array.unreadable(&mut rig.open(&[]).unwrap(), true), []);
        assert_eq!(
            array.unreadable(&mut rig.open(&[changes as usize % 4]).unwrap(), false),
            []
        );
    }
}

#[test]
fn a_member_that_missed_writes_is_stale_also_after_a_power_cut() {
    for closes in [false, true] {
        let (rig, device, mut array) = filled(Enclosure::new(Raid::Five, 3));
        let old = rig.host.lock().members[0].clone();
        drop(device);
        let mut device = rig.open(if closes { &[] } else { &[0] }).unwrap();
        array.write(&mut device, Span::new(Lbn(0), 8));
        array.flush(&mut device);
        if closes {
            device.close().unwrap();
            array.write(&mut device, Span::new(Lbn(160), 1));
        }
        drop(device);
        rig.host.lock().members[0] = old;
        RaidDevice::<MemoryMember>::pretend_reboot(&mut rig.nvram());
        assert!(
            rig.open(&[])
                .err()
                .unwrap()
                .to_string()
                .contains("the host went down")
        );
    }
}

#[test]
fn a_latent_error_in_a_rebuild_costs_its_own_stripe_unless_a_scrub_came_first_or_there_is_more_parity()
 {
    for (raid, scrubs, expected) in [
        (Raid::Five, false, vec![Lbn(5), Lbn(165)]),
        (Raid::Five, true, vec![]),
        (Raid::Six, false, vec![]),
    ] {
        let (mut rig, mut device, mut array) = filled(Enclosure::new(raid, 5).spare_members(1));
        rig.members[1].mark_lost(Span::new(Lbn(5), 1)).unwrap();
        device
            .damaged_stripes()
            .into_iter()
            .filter(|_| scrubs)
            .for_each(|stripe| device.restore_lost(stripe, &mut Plan::default()).unwrap());
        device.lose_member(0, &"a test");
        rebuild(&mut device);
        assert_eq!(
            (array.unreadable(&mut device, false), device.lost_runs()),
            (expected.clone(), Span::runs(expected.clone()))
        );
        expected
            .into_iter()
            .for_each(|lbn| array.write(&mut device, Span::new(lbn, 1)));
        device.lose_member(2, &"a test");
        assert_eq!(array.unreadable(&mut device, false), []);
    }
}

#[test]
fn a_read_gives_a_member_back_what_it_lost_unless_it_was_marked_lost() {
    let (mut rig, mut device, mut array) = filled(Enclosure::new(Raid::Five, 5));
    rig.members[0].mark_lost(Span::new(Lbn(150), 400)).unwrap();
    device.mark_lost(Span::new(Lbn(3), 1)).unwrap();
    assert_eq!(array.unreadable(&mut device, false), [Lbn(3)]);
    assert_eq!(
        rig.members[0].runs(Span::new(Lbn(0), 1920), State::Lost),
        []
    );
    assert_eq!(device.lost_runs(), [Span::new(Lbn(3), 1)]);
}

#[test]
fn a_kill_while_a_lost_sector_is_rewritten_never_brings_its_old_bytes_back() {
    for changes in 0.. {
        let (rig, mut device, mut array) = filled(Enclosure::new(Raid::Five, 3));
        let lost = Span::new(Lbn(3), 2);
        device.mark_lost(lost).unwrap();
        array.history[3].clear();
        let rewrite = || array.write(&mut device, Span::new(lost.start, 1));
        let was_killed = is_killed(&rig.host, changes, rewrite);
        drop(device);
        let unreadable = array.unreadable(&mut rig.open(&[0]).unwrap(), false);
        if !was_killed {
            assert!(changes > 2 && unreadable == [Lbn(4)]);
            break;
        }
        assert!(unreadable == [Lbn(4)] || unreadable == [Lbn(3), Lbn(4)]);
    }
}

#[test]
fn an_enclosure_needs_its_feature_flag_only_while_it_lists_lost_sectors() {
    let mut device = filled(Enclosure::new(Raid::Five, 3)).1;
    let features = |device: &RaidDevice<MemoryMember>| {
        let header: serde_json::Value = device.nvram.as_ref().unwrap().header().unwrap();
        header["features"].to_string()
    };
    device.mark_lost(Span::new(Lbn(3), 2)).unwrap();
    device.discard(Span::new(Lbn(3), 1)).unwrap();
    assert_eq!(features(&device), r#"["lost-sectors"]"#);
    device
        .write(Lbn(4), &[1; 512], &mut Plan::default())
        .unwrap();
    assert_eq!(features(&device), "[]");
}

#[test]
fn beyond_the_parity_nothing_is_written_and_the_members_can_come_back() {
    let (rig, device, mut array) = filled(Enclosure::new(Raid::Five, 4).spare_members(1));
    drop(device);
    let mut device = rig.open(&[1, 3]).unwrap();
    assert!(
        device
            .write(Lbn(0), &[1; 512], &mut Plan::default())
            .unwrap_err()
            .to_string()
            .contains("member-01.img, member-03.img")
    );
    assert!(
        !device.needs_rebuild()
            && array.unreadable(&mut device, false).len() as u64 == device.sectors() / 2
    );
    drop(device);
    let mut device = rig.open(&[1]).unwrap();
    array.write(&mut device, Span::new(Lbn(160), 1));
    drop(device);
    let mut device = rig.open(&[]).unwrap();
    assert_eq!(
        (device.state_of(1), array.unreadable(&mut device, false)),
        (MemberState::Failed, vec![])
    );
}

#[test]
fn a_small_write_reads_first_and_a_full_stripe_does_not() {
    let mut device = Rig::new(Enclosure::new(Raid::Five, 5), 1).1;
    let mut plan_of = |sectors: usize| {
        let mut plan = Plan::default();
        device
            .write(Lbn(0), &vec![1; sectors * 512], &mut plan)
            .unwrap();
        plan.accesses()
            .into_iter()
            .map(|(step, access)| (step, access.op, access.sled))
            .collect::<Vec<_>>()
    };
    assert_eq!(
        plan_of(8),
        [
            (0, Op::Read, 0),
            (0, Op::Read, 4),
            (1, Op::Write, 0),
            (1, Op::Write, 4)
        ]
    );
    assert_eq!(
        plan_of(640),
        [0, 1, 2, 3, 4].map(|member| (0, Op::Write, member))
    );
}
