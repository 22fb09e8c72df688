//! A seeded life of a real enclosure: tips crash beyond their code, members die, and the daemon is
//! killed, but never more at once than the parity covers. So no read may fail.

use super::*;
use crate::{
    array::{
        backing_device::Hardware,
        directory::Build,
        enclosure::{Enclosure, Raid, Sparing},
    },
    device::{Choice, Health},
    model::Parameters,
};

fn mend(hardware: &mut Hardware) {
    hardware
        .written_cylinders()
        .into_iter()
        .for_each(|cylinder| {
            hardware
                .scrub_cylinder(cylinder, &mut Plan::background())
                .unwrap()
        });
    while hardware.needs_rebuild() {
        hardware.rebuild_step(&mut Plan::background()).unwrap();
    }
    hardware
        .wounds()
        .into_iter()
        .for_each(|wound| hardware.heal(wound, &mut Plan::background()).unwrap());
}

fn strike(hardware: &mut Hardware, random: &mut Pcg64Mcg) {
    let alive: Vec<usize> = hardware
        .members()
        .unwrap()
        .iter()
        .filter(|member| member.tips.is_some())
        .map(|member| member.index)
        .collect();
    let (member, lbn) = (
        Some(alive[random.random_range(0..alive.len())]),
        random.random_range(0..2000),
    );
    match random.random_range(0..4) {
        0 => hardware
            .kill_member(member)
            .and_then(|_| hardware.restock(1))
            .unwrap(),
        1 => {
            _ = hardware
                .sled(member)
                .unwrap()
                .random_defects(30, 40, random)
                .unwrap()
        }
        _ => {
            _ = hardware
                .sled(member)
                .unwrap()
                .crash(
                    &Choice::UnderSector { lbn, count: 6 },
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
        let (directory, parameters) = (
            tempfile::tempdir().unwrap(),
            Parameters::default()
                .set("travel_um", 4)
                .unwrap()
                .set("spare_tips", 500)
                .unwrap(),
        );
        let (path, shape) = (
            directory.path().join("box"),
            Enclosure::new(raid, members)
                .spare_members(2)
                .sparing(sparing),
        );
        Hardware::create_box(&path, &parameters, Build::Enclosure(shape))
            .unwrap()
            .1
            .finish()
            .unwrap();
        let (mut hardware, mut array, mut corrected) = (
            Hardware::open(&path, CHANGE, false).unwrap(),
            Array::new(6000, seed),
            0,
        );
        for _ in 0..10 {
            (0..1 + usize::from(raid == Raid::Six))
                .for_each(|_| strike(&mut hardware, &mut array.random));
            for _ in 0..120 {
                match array.random.random_range(0..30) {
                    0 => {
                        hardware = {
                            drop(hardware);
                            Hardware::open(&path, CHANGE, false).unwrap()
                        }
                    }
                    1..4 => hardware.rebuild_step(&mut Plan::background()).unwrap(),
                    _ => array.step(&mut hardware),
                }
            }
            mend(&mut hardware);
            corrected += hardware.corrected_sectors();
            assert_eq!(
                (array.unreadable(&mut hardware, false), hardware.health()),
                (vec![], Health::Green),
                "seed {seed}"
            );
        }
        assert!(corrected > 0);
    }
}
