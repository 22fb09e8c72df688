//! Seeded power cuts behind a write cache, sector by sector, on each kind of backing device. Enclosures are
//! healthy, degraded or rebuilding at the cut, and lose members after it.

use std::{collections::BTreeMap, path::PathBuf};

use rand::seq::IndexedRandom;

use super::*;
use crate::{
    array::{ArrayConfig, BackingDevice, Enclosure, Hybrid, MemberState, Raid, Sparing},
    device::Controller,
    host_interface::{HostInterface, InterfaceFault},
    model::Parameters,
};

/// Few enough for requests to meet torn sectors and each other.
const SECTORS: u64 = 2400;

/// What a sector holds. None if it reads as an error.
type Content = Option<u64>;

struct Run {
    path: PathBuf,
    /// For each sector, what a power cut may leave in it. The last is what it holds now.
    versions: Vec<Vec<Content>>,
    random: Pcg64Mcg,
    counts: BTreeMap<&'static str, u64>,
    /// The cuts that have kept a write in part.
    partial_cuts: u64,
}

/// The sectors that a power cut says it has torn.
pub(crate) fn torn_by(description: &str) -> Option<Span> {
    let words = Vec::from_iter(description.split_once("tore ")?.1.split(' '));
    let number = |nth: usize| words[nth].parse().unwrap();
    Some(Span::new(Lbn(number(3)), number(0)))
}

/// Destroys a member and adds a spare, if the device is an enclosure whose parity covers that.
pub(crate) fn fail_member(device: &mut BackingDevice, random: &mut Pcg64Mcg) {
    let Some(ArrayConfig::Enclosure(shape)) = device.array_config() else {
        return;
    };
    let mut active = device.members().unwrap();
    active.retain(|member| member.state == MemberState::Active);
    let is_covered = match shape.raid {
        Raid::Mirror => active.len() > 1,
        Raid::Five => !device.needs_rebuild(),
        Raid::Six => active.len() > shape.members - 2,
    };
    if is_covered {
        let member = active.choose(random).unwrap().index;
        device.kill_member(Some(member)).unwrap();
        device.restock(1).unwrap();
    }
}

impl Run {
    fn count(&mut self, what: &'static str) {
        *self.counts.entry(what).or_default() += 1;
    }

    fn open(&self) -> BackingDevice {
        let mut device = BackingDevice::open(&self.path, READ_WRITE, false).unwrap();
        device.interface = HostInterface::with_cache(64 << 20, 512);
        device
    }

    fn versions_of(&mut self, span: Span) -> &mut [Vec<Content>] {
        &mut self.versions[span.start.0 as usize..span.end().0 as usize]
    }

    fn contents(device: &mut BackingDevice) -> Vec<Content> {
        let mut data = vec![0xee; SECTORS as usize * 512];
        let lost = device
            .read(Lbn(0), &mut data, &mut Plan::default())
            .unwrap();
        assert_eq!(device.lost_runs(), Span::runs(lost.clone()));
        let sectors = (0..).map(Lbn).zip(words(&data));
        Vec::from_iter(sectors.map(|(lbn, word)| (!lost.contains(&lbn)).then_some(word)))
    }

    fn check(&self, device: &mut BackingDevice) {
        for (lbn, content) in Self::contents(device).iter().enumerate() {
            assert_eq!(self.versions[lbn].last(), Some(content), "sector {lbn}");
        }
    }

    fn request(&mut self, device: &mut BackingDevice) {
        let start = self.random.random_range(0..SECTORS);
        let most = 1 << self.random.random_range(0..10);
        let sectors = self.random.random_range(1..=most).min(SECTORS - start);
        let span = Span::new(Lbn(start), sectors);
        match self.random.random_range(0..10) {
            0 => {
                device.flush()().unwrap();
                for versions in &mut self.versions {
                    versions.drain(..versions.len() - 1);
                }
            }
            1 | 2 => {
                device.discard(span).unwrap();
                self.versions_of(span).fill(vec![Some(0)]);
            }
            _ => self.write(device, span),
        }
    }

    fn write(&mut self, device: &mut BackingDevice, span: Span) {
        let new = Vec::from_iter(span.lbns().map(|_| self.random.random::<u64>()));
        let data = Vec::from_iter(new.iter().flat_map(|word| word.to_le_bytes().repeat(64)));
        let refused = device.write(span.start, &data, &mut Plan::default());
        assert_eq!(refused.unwrap(), []);
        for (versions, word) in self.versions_of(span).iter_mut().zip(new) {
            versions.push(Some(word));
        }
    }

    fn maintain(&mut self, device: &mut BackingDevice) {
        let plan = Plan::background;
        match self.random.random_range(0..5) {
            0 | 1 => fail_member(device, &mut self.random),
            2 => device.rebuild_step(&mut plan()).unwrap(),
            3 => {
                while device.needs_rebuild() {
                    device.rebuild_step(&mut plan()).unwrap();
                }
            }
            _ => {
                for track in device.written_tracks() {
                    device.scrub_track(track, &mut plan()).unwrap();
                }
                for place in device.places_to_restore() {
                    device.restore_lost(place, &mut plan()).unwrap();
                }
            }
        }
    }

    fn cut_power(&mut self, mut device: BackingDevice, is_torn: bool) -> BackingDevice {
        let seed = self.random.random();
        let members = device.members().unwrap_or_default();
        let said = device.strike(InterfaceFault::PowerCut { is_torn, seed });
        drop(device);
        let mut device = self.open();
        let said = said.unwrap();
        self.partial_cuts += u64::from(said.contains("in part"));
        let torn = torn_by(&said);
        if let Some(torn) = torn {
            for versions in self.versions_of(torn) {
                assert!(versions.len() > 1, "{torn:?} was not being written");
                *versions = vec![None];
            }
            let is_rebuilding = members
                .iter()
                .any(|member| member.state == MemberState::Rebuilding);
            self.count(match (is_rebuilding, device.needs_rebuild()) {
                (true, _) => "rebuilding",
                (false, true) => "degraded",
                (false, false) => "healthy",
            });
        }
        for (lbn, content) in Self::contents(&mut device).into_iter().enumerate() {
            let versions = std::mem::replace(&mut self.versions[lbn], vec![content]);
            assert!(
                versions.contains(&content),
                "sector {lbn} holds {content:?} and not one of {versions:?}; {torn:?} is torn"
            );
        }
        device
    }
}

/// Returns how many torn cuts met the device in each state.
fn simulate(array: Option<ArrayConfig>, is_torn: bool) -> BTreeMap<&'static str, u64> {
    let directory = tempfile::tempdir().unwrap();
    let path = directory.path().join("dev.img");
    let parameters = Parameters::default().set("travel_um", 4).unwrap();
    match array {
        Some(array) => {
            let created = BackingDevice::create_array(&path, &parameters, array);
            created.unwrap().1.finish().unwrap();
        }
        None => drop(Controller::create_and_open(&path, &parameters).unwrap()),
    }
    let mut run = Run {
        path,
        versions: vec![vec![Some(0)]; SECTORS as usize],
        random: Pcg64Mcg::seed_from_u64(1),
        counts: BTreeMap::new(),
        partial_cuts: 0,
    };
    let mut device = run.open();
    run.write(&mut device, Span::new(Lbn(0), SECTORS));
    for _ in 0..40 {
        for _ in 0..*[1, 4, 16].choose(&mut run.random).unwrap() {
            run.request(&mut device);
        }
        run.maintain(&mut device);
        device = run.cut_power(device, is_torn);
        run.maintain(&mut device);
        run.check(&mut device);
    }
    assert!(run.partial_cuts > 5);
    run.counts
}

fn enclosures() -> [Option<ArrayConfig>; 5] {
    [
        Enclosure::new(Raid::Mirror, 2),
        Enclosure::new(Raid::Mirror, 3),
        Enclosure::new(Raid::Five, 3),
        Enclosure::new(Raid::Five, 4)
            .spare_members(1)
            .sparing(Sparing::Distributed),
        Enclosure::new(Raid::Six, 5),
    ]
    .map(|shape| Some(ArrayConfig::Enclosure(shape)))
}

fn image_and_hybrids() -> [Option<ArrayConfig>; 3] {
    let small = |hybrid: Hybrid| Some(ArrayConfig::Hybrid(hybrid.mems_size(1 << 20)));
    [None, small(Hybrid::cache()), small(Hybrid::write_buffer())]
}

#[test]
fn a_torn_write_costs_an_enclosure_only_its_own_sectors() {
    for array in enclosures() {
        let counts = simulate(array, true);
        println!("{array:?}: {counts:?}");
        assert_eq!(counts.len(), 3, "{array:?}: {counts:?}");
    }
}

#[test]
fn a_torn_write_costs_an_image_or_a_hybrid_only_its_own_sectors() {
    for array in image_and_hybrids() {
        assert!(simulate(array, true)["healthy"] > 0);
    }
}

#[test]
fn a_power_cut_keeps_every_discard() {
    for array in image_and_hybrids().into_iter().chain(enclosures()) {
        simulate(array, false);
    }
}
