//! Hybrids against a plain array of sectors, through losses and crashes.

use super::*;
use crate::{
    array::hybrid::{CachePolicy, Hybrid, HybridDevice},
    media::Nvram,
};

const MEMS_SECTORS: u64 = 1024;
const DISK_SECTORS: u64 = 6001;

type Device = HybridDevice<MemoryMember, MemoryMember>;

struct Rig {
    shape: Hybrid,
    host: Arc<Mutex<Host>>,
    members: Vec<MemoryMember>,
    directory: tempfile::TempDir,
}

impl Rig {
    fn new(shape: Hybrid, seed: u64) -> (Self, Device, Array) {
        let (host, members) = members([MEMS_SECTORS, DISK_SECTORS]);
        let directory = tempfile::tempdir().unwrap();
        let mut nvram = Nvram::create(directory.path()).unwrap();
        nvram
            .set_header(&serde_json::json!({ "features": [] }))
            .and_then(|()| Device::format(&mut nvram))
            .unwrap();
        let rig = Self {
            shape: shape.mems_size(384 << 10).segment(16 << 10),
            host,
            members,
            directory,
        };
        let device = rig.open(true, false).unwrap();
        (rig, device, Array::new(DISK_SECTORS, seed))
    }

    fn open(&self, with_mems: bool, accepts_loss: bool) -> Result<Device> {
        let mems = with_mems.then(|| self.members[0].clone());
        let nvram = Nvram::open(self.directory.path(), READ_WRITE)?;
        Device::open(
            &self.shape,
            MEMS_SECTORS,
            mems,
            self.members[1].clone(),
            Some(nvram),
            accepts_loss,
        )
    }
}

fn write_back(device: &mut Device) {
    std::iter::successors(Some(Lbn(0)), |&from| {
        device.write_back_step(from, &mut Plan::default()).unwrap()
    })
    .count();
}

fn every_shape() -> impl Iterator<Item = Hybrid> {
    let cache = |bits: u32| {
        let on = |bit: u32| bits >> bit & 1 == 1;
        let replacement = if on(4) {
            CachePolicy::Lfuda
        } else {
            CachePolicy::Lru
        };
        Hybrid::cache()
            .shortcut(on(0))
            .immediate_report(on(1))
            .partial_write(on(2))
            .bypass(on(3))
            .replacement(replacement)
    };
    (0..32).map(cache).chain([Hybrid::write_buffer(); 4])
}

#[test]
fn every_hybrid_is_an_array_of_sectors_and_its_disk_gets_them_all() {
    for (seed, shape) in (0..).zip(every_shape()) {
        let (mut rig, mut device, mut array) = Rig::new(shape, seed);
        let mut has_hit = false;
        let mut has_written_back = false;
        for step in 1..=599 {
            array.step(&mut device);
            has_hit |= device.traffic().hits > 0;
            has_written_back |= device.traffic().disk_written_bytes > 0;
            if step >= 100 {
                device.clean_when_idle();
            }
            if step % 7 == 0 && device.has_idle_work() {
                device.idle_step(&mut Plan::background()).unwrap();
            }
            if step % 150 == 0 {
                device.close().unwrap();
                device = {
                    drop(device);
                    rig.open(true, false).unwrap()
                };
            }
        }
        assert!(has_hit && has_written_back, "{shape:?}");
        write_back(&mut device);
        assert_eq!(
            (
                device.traffic().dirty_bytes,
                array.unreadable(&mut rig.members[1], false)
            ),
            (0, vec![])
        );
    }
}

#[test]
fn a_power_cut_at_any_write_loses_nothing_that_was_flushed() {
    for shape in [
        Hybrid::cache(),
        Hybrid::cache().partial_write(false).shortcut(false),
        Hybrid::write_buffer(),
    ] {
        for changes in 0.. {
            let (rig, mut device, mut array) = Rig::new(shape, 5);
            if !is_killed(&rig.host, changes, || {
                (0..70).for_each(|_| array.step(&mut device))
            }) {
                assert!(changes > 100);
                break;
            }
            drop(device);
            rig.host.lock().cut_power(&mut array.random);
            assert_eq!(
                array.unreadable(&mut rig.open(true, false).unwrap(), true),
                [],
                "{shape:?} after {changes}"
            );
        }
    }
}

#[test]
fn what_the_mems_device_loses_is_fetched_again_if_clean_and_an_error_if_dirty() {
    for shape in [Hybrid::cache(), Hybrid::write_buffer()] {
        let (mut rig, mut device, mut array) = Rig::new(shape, 1);
        array.write(&mut device, Span::new(Lbn(0), 100));
        write_back(&mut device);
        let dirty = Span::new(Lbn(40), 3);
        array.write(&mut device, dirty);
        rig.members[0]
            .mark_lost(Span::new(Lbn(0), MEMS_SECTORS))
            .unwrap();
        assert_eq!(device.lost_runs(), [dirty]);
        // The second time, the slot has long been given to other sectors.
        for _ in 0..2 {
            assert_eq!(Span::runs(array.unreadable(&mut device, false)), [dirty]);
            (0..20).for_each(|nth| array.write(&mut device, Span::new(Lbn(5000 - nth * 200), 100)));
            array.flush(&mut device);
            device = {
                drop(device);
                rig.open(true, false).unwrap()
            };
        }
        array.write(&mut device, dirty);
        assert_eq!(array.unreadable(&mut device, false), []);
    }
}

#[test]
fn without_its_mems_device_a_hybrid_never_shows_the_disks_older_bytes() {
    let (rig, mut device, mut array) = Rig::new(Hybrid::cache(), 1);
    array.write(&mut device, Span::new(Lbn(0), 100));
    write_back(&mut device);
    array.write(&mut device, Span::new(Lbn(40), 3));
    array.flush(&mut device);
    drop(device);
    assert!(
        rig.open(false, false)
            .err()
            .unwrap()
            .to_string()
            .contains("1.54 kB")
    );
    assert_eq!(
        array.read(
            &mut rig.open(true, false).unwrap(),
            Span::new(Lbn(0), 100),
            false
        ),
        []
    );
    assert_eq!(
        array.unreadable(&mut rig.open(false, true).unwrap(), false),
        [40, 41, 42].map(Lbn)
    );
}

#[test]
fn lfuda_keeps_what_is_used_often_through_a_scan_that_lru_does_not_survive() {
    let hits = [CachePolicy::Lru, CachePolicy::Lfuda].map(|replacement| {
        let (_rig, mut device, mut array) = Rig::new(Hybrid::cache().replacement(replacement), 1);
        for segment in [0; 5].into_iter().chain(1..40).chain([0]) {
            array.read(&mut device, Span::new(Lbn(segment * 32), 1), false);
        }
        device.traffic().hits
    });
    assert_eq!(hits, [4, 5]);
}
