//! A seeded run on each kind of backing device, behind a write cache: file operations, requests that
//! fail, tips that crash, and power cuts in the middle of all that.

use std::{collections::BTreeMap, path::Path};

use rand::{RngExt, seq::IndexedRandom};

use super::{
    reference::{Checked, Failure, Reference, ensure},
    *,
};
use crate::{
    array::{
        ArrayConfig, BackingDevice, Enclosure, HostInterface, Hybrid, InterfaceFault, Moment, Raid,
        RequestKind, Trigger,
    },
    device::{Controller, TipSelection},
    error::ErrorKind,
    media::Mode,
    model::Parameters,
};

type Counts = BTreeMap<&'static str, u64>;

fn create(path: &Path, kind: u64) -> FsParameters {
    let parameters = Parameters::default().set("travel_um", 10).unwrap();
    let array = match kind % 4 {
        0 => {
            let (device, new) = Controller::create(path, &parameters).unwrap();
            new.finish(false).unwrap();
            return format(device, Layout::Bipartite).parameters();
        }
        1 => ArrayConfig::Enclosure(Enclosure::new(Raid::Five, 3)),
        2 => ArrayConfig::Hybrid(Hybrid::cache().mems_size(4 << 20)),
        _ => ArrayConfig::Hybrid(Hybrid::write_buffer().mems_size(4 << 20)),
    };
    let (device, new) = BackingDevice::create_array(path, &parameters, array).unwrap();
    let mut fs = format(device, Layout::Bipartite);
    fs.device().close().unwrap();
    new.finish().unwrap();
    fs.parameters()
}

fn inject(device: &mut BackingDevice, random: &mut Pcg64Mcg) {
    if random.random_bool(0.1) {
        let sled = device.live_controllers().next().unwrap();
        sled.crash(&TipSelection::Random(1), random.random(), random)
            .unwrap();
        return;
    }
    // One at a time, so that the reference can look at what a failed operation has left.
    device.interface.end_io_errors();
    let (on, counts) = (
        *[RequestKind::Read, RequestKind::Write, RequestKind::Flush]
            .choose(random)
            .unwrap(),
        device.interface.counts,
    );
    let fault = InterfaceFault::IoErrors {
        on,
        count: Some(1),
        rate: 1.0,
        seed: 0,
    };
    device.interface.triggers.retain(|trigger| trigger.id == 0);
    device.interface.triggers.push(Trigger {
        id: 1,
        moment: Moment::AfterWrite(counts.writes + random.random_range(1..6)),
        fault: Some(fault),
    });
}

/// Goes on until the power is cut. Returns the reference after each step since the last commit.
fn work(
    fs: &mut Fs<BackingDevice>,
    start: Reference,
    random: &mut Pcg64Mcg,
    counts: &mut Counts,
) -> Checked<Vec<Reference>> {
    let mut history = vec![start];
    while !fs.device().interface.has_lost_power() {
        let (mut now, choice) = (history.last().unwrap().clone(), random.random_range(0..100));
        let stepped = match choice {
            0..15 => fs.commit().map(|()| history.clear()).map_err(Failure::from),
            15..25 => {
                inject(fs.device(), random);
                Ok(())
            }
            25..35 => {
                fs.drop_cache();
                Ok(())
            }
            _ => now.step(fs, random, 100_000),
        };
        history.push(now);
        match stepped {
            Err(Failure::Failed(FsError::Device(error))) if error.kind() == ErrorKind::Injected => {
                *counts
                    .entry(if choice < 15 {
                        "failed commits"
                    } else {
                        "failed operations"
                    })
                    .or_default() += 1;
            }
            stepped => stepped?,
        }
    }
    Ok(history)
}

fn simulate(seed: u64, counts: &mut Counts) -> Checked {
    let (directory, random) = (
        tempfile::tempdir().unwrap(),
        &mut Pcg64Mcg::seed_from_u64(seed),
    );
    let path = directory.path().join("dev.img");
    let (parameters, mut history) = (create(&path, seed), vec![Reference::default()]);
    for _ in 0..8 {
        let device =
            BackingDevice::open(&path, Mode::ReadWrite { host_sync: false }, false).unwrap();
        let mut fs = Fs::open(device, parameters).map_err(|failure| failure.1)?;
        let problems = fs.check()?.problems;
        ensure(problems.is_empty(), || format!("{problems:?}"))?;
        fs.start_writing()?;
        // A commit that failed may have become durable all the same.
        let recovered = Reference::recovered(&mut fs, &Vec::from_iter(&history), &history)?;
        let nth = random.random_range(1..20);
        let moment = *[
            Moment::AfterWrite(8 * nth),
            Moment::BeforeFlush(nth),
            Moment::AfterFlush(nth),
        ]
        .choose(random)
        .unwrap();
        let fault = Some(InterfaceFault::PowerCut {
            is_torn: false,
            seed: random.random(),
        });
        fs.device().interface =
            HostInterface::with_cache(*[16 << 10, 64 << 20].choose(random).unwrap());
        fs.device().interface.triggers.push(Trigger {
            id: 0,
            moment,
            fault,
        });
        history = work(&mut fs, recovered, random, counts)?;
        *counts.entry("power cuts behind a write cache").or_default() += 1;
    }
    Ok(())
}

#[test]
fn commits_survive_failing_requests_and_power_cuts() {
    let mut counts = Counts::new();
    // In run 208 a request fails after a name is gone, while its file is freed.
    for seed in [208].into_iter().chain(seeds(24)) {
        simulate(seed, &mut counts).unwrap_or_else(|failure| panic!("seed {seed}: {failure:?}"));
    }
    counts
        .iter()
        .for_each(|(what, count)| println!("{count:>12}  {what}"));
    assert!(counts["failed commits"] > 0 && counts["failed operations"] > 0);
}
