//! A seeded run of a real enclosure: tips crash beyond their code, members die, and the daemon is
//! killed, but never more at once than the parity covers. So no read may fail.

use super::*;
use crate::{
    array::{
        backing_device::BackingDevice,
        directory::ArrayConfig,
        enclosure::{Enclosure, Raid, Sparing},
    },
    device::{Health, TipSelection},
    model::Parameters,
};

fn repair(backing_device: &mut BackingDevice) {
    backing_device
        .written_tracks()
        .into_iter()
        .for_each(|track| {
            backing_device
                .scrub_track(track, &mut Plan::background())
                .unwrap()
        });
    while backing_device.needs_rebuild() {
        backing_device
            .rebuild_step(&mut Plan::background())
            .unwrap();
    }
    backing_device
        .places_to_restore()
        .into_iter()
        .for_each(|place| {
            backing_device
                .restore_lost(place, &mut Plan::background())
                .unwrap()
        });
}

fn strike(backing_device: &mut BackingDevice, random: &mut Pcg64Mcg) {
    let alive: Vec<usize> = backing_device
        .members()
        .unwrap()
        .iter()
        .filter(|member| member.tips.is_some())
        .map(|member| member.index)
        .collect();
    let member = Some(alive[random.random_range(0..alive.len())]);
    let lbn = random.random_range(0..2000);
    match random.random_range(0..4) {
        0 => backing_device
            .kill_member(member)
            .and_then(|_| backing_device.restock(1))
            .unwrap(),
        1 => {
            _ = backing_device
                .controller(member)
                .unwrap()
                .random_defects(30, 40, random)
                .unwrap()
        }
        _ => {
            _ = backing_device
                .controller(member)
                .unwrap()
                .crash(
                    &TipSelection::UnderSector { lbn, count: 6 },
                    random.random(),
                    random,
                )
                .unwrap()
        }
    }
}

#[test]
fn no_read_fails_while_the_parity_covers_the_faults() {
    let levels = [
        (Raid::Mirror, 2, Sparing::Dedicated),
        (Raid::Five, 4, Sparing::Distributed),
        (Raid::Six, 5, Sparing::Dedicated),
    ];
    for (seed, (raid, members, sparing)) in (0..).zip(levels) {
        let directory = tempfile::tempdir().unwrap();
        let parameters = Parameters::default()
            .set("travel_um", 4)
            .unwrap()
            .set("spare_tips", 500)
            .unwrap();
        let path = directory.path().join("box");
        let shape = Enclosure::new(raid, members)
            .spare_members(2)
            .sparing(sparing);
        BackingDevice::create_array(&path, &parameters, ArrayConfig::Enclosure(shape))
            .unwrap()
            .1
            .finish()
            .unwrap();
        let mut backing_device = BackingDevice::open(&path, READ_WRITE, false).unwrap();
        let mut array = Array::new(6000, seed);
        let mut corrected = 0;
        for _ in 0..10 {
            (0..1 + usize::from(raid == Raid::Six))
                .for_each(|_| strike(&mut backing_device, &mut array.random));
            for _ in 0..120 {
                match array.random.random_range(0..30) {
                    0 => {
                        backing_device = {
                            drop(backing_device);
                            BackingDevice::open(&path, READ_WRITE, false).unwrap()
                        }
                    }
                    1..4 => backing_device
                        .rebuild_step(&mut Plan::background())
                        .unwrap(),
                    _ => array.step(&mut backing_device),
                }
            }
            repair(&mut backing_device);
            corrected += backing_device.corrected_sectors();
            assert_eq!(
                (
                    array.unreadable(&mut backing_device, false),
                    backing_device.health()
                ),
                (vec![], Health::Green),
                "seed {seed}"
            );
        }
        assert!(corrected > 0);
    }
}
