//! A seeded run on each kind of backing device, behind a write cache: file operations, requests that
//! fail, tips that crash, and power cuts in the middle of all that. In a second run the cuts tear a write,
//! and members of an enclosure fail before and after them.

use std::{collections::BTreeMap, path::Path};

use rand::{RngExt, seq::IndexedRandom};

use super::{
    reference::{Checked, Failure, LOST_BYTE, Reference, ensure},
    *,
};
use crate::{
    array::{
        ArrayConfig, BackingDevice, Enclosure, Hybrid, Raid,
        tests::power_cuts::{fail_member, torn_by},
    },
    device::{Controller, TipSelection},
    error::ErrorKind,
    host_interface::{HostInterface, InterfaceFault, Moment, RequestKind, Trigger},
    media::Mode,
    model::{DiskParameters, Parameters},
    timing::Plan,
};

type Counts = BTreeMap<&'static str, u64>;

/// None stands for a single image.
fn array_of(kind: u64) -> Option<ArrayConfig> {
    Some(match kind {
        0 => return None,
        1 => ArrayConfig::Enclosure(Enclosure::new(Raid::Five, 3)),
        2 => ArrayConfig::Hybrid(Hybrid::cache().mems_size(4 << 20)),
        3 => ArrayConfig::Hybrid(Hybrid::write_buffer().mems_size(4 << 20)),
        4 => ArrayConfig::Enclosure(Enclosure::new(Raid::Six, 5)),
        _ => ArrayConfig::Enclosure(Enclosure::new(Raid::Mirror, 2)),
    })
}

fn create(path: &Path, array: Option<ArrayConfig>) -> FsParameters {
    let parameters = Parameters::default().set("travel_um", 10).unwrap();
    let Some(array) = array else {
        let (device, new) = Controller::create(path, &parameters).unwrap();
        new.finish(false).unwrap();
        return format(device, Layout::Bipartite).parameters();
    };
    let (device, new) = BackingDevice::create_array(path, &parameters, array).unwrap();
    let mut fs = format(device, Layout::Bipartite);
    fs.device().close().unwrap();
    new.finish().unwrap();
    fs.parameters()
}

fn inject(device: &mut BackingDevice, random: &mut Pcg64Mcg) {
    if random.random_bool(0.1)
        && let Some(sled) = device.live_controllers().next()
    {
        sled.crash(&TipSelection::Random(1), random.random(), random)
            .unwrap();
        return;
    }
    // One at a time, so that the reference can look at what a failed operation has left.
    device.interface.end_io_errors();
    let on = *[RequestKind::Read, RequestKind::Write, RequestKind::Flush]
        .choose(random)
        .unwrap();
    let counts = device.interface.counts;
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
        let mut now = history.last().unwrap().clone();
        let choice = random.random_range(0..100);
        let stepped = match choice {
            0..15 => fs
                .commit_as(any_commit(random))
                .map(|()| history.clear())
                .map_err(Failure::from),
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

/// Leaves an enclosure healthy, degraded or rebuilding, and says which.
fn change_members(device: &mut BackingDevice, random: &mut Pcg64Mcg) -> &'static str {
    if !matches!(device.array_config(), Some(ArrayConfig::Enclosure(_))) {
        return "torn writes on an image or a hybrid";
    }
    for _ in 0..random.random_range(0..3) {
        fail_member(device, random);
    }
    let steps = *[0, 1, usize::MAX].choose(random).unwrap();
    for _ in 0..steps {
        if !device.needs_rebuild() {
            break;
        }
        device.rebuild_step(&mut Plan::background()).unwrap();
    }
    match (device.needs_rebuild(), steps) {
        (false, _) => "torn writes on a healthy enclosure",
        (true, 0) => "torn writes on a degraded enclosure",
        (true, _) => "torn writes on a rebuilding enclosure",
    }
}

/// Gives the lost sectors the bytes that the reference has in their place.
fn rewrite_lost(device: &mut BackingDevice) -> Checked {
    for run in device.lost_runs() {
        let data = vec![LOST_BYTE; run.sectors as usize * 512];
        let refused = device.write(run.start, &data, &mut Plan::default());
        ensure(refused == Ok(Vec::new()), || format!("{refused:?}"))?;
    }
    Ok(())
}

fn description_of_cut(device: &BackingDevice) -> String {
    let cut = device.interface.fired.iter().find(|fired| fired.0 == 0);
    cut.unwrap().1.clone().unwrap().unwrap()
}

fn simulate(seed: u64, array: Option<ArrayConfig>, is_torn: bool, counts: &mut Counts) -> Checked {
    let directory = tempfile::tempdir().unwrap();
    let random = &mut Pcg64Mcg::seed_from_u64(seed);
    let path = directory.path().join("dev.img");
    let parameters = create(&path, array);
    let mut history = vec![Reference::default()];
    let mut torn = None;
    for _ in 0..8 {
        let mut device =
            BackingDevice::open(&path, Mode::ReadWrite { host_sync: false }, false).unwrap();
        let state = is_torn.then(|| change_members(&mut device, random));
        let lost = device.lost_runs();
        ensure(lost == Vec::from_iter(torn), || {
            format!("{torn:?} is torn, but {lost:?} are lost")
        })?;
        let mut fs = Fs::open(device, parameters).map_err(|failure| failure.1)?;
        *counts.entry("replays of the intent log").or_default() += u64::from(fs.dirty_nodes() > 0);
        if torn.is_some() {
            fs.allow_copy_repairs();
            fs.repair_copies()?;
        }
        let problems = fs.check()?.problems;
        ensure(problems.is_empty(), || format!("{problems:?}"))?;
        fs.start_writing()?;
        // A commit that failed may have become durable all the same.
        let recovered = Reference::recovered(&mut fs, &Vec::from_iter(&history), &history)?;
        rewrite_lost(fs.device())?;
        let nth = random.random_range(1..20);
        let moment = *[
            Moment::AfterWrite(8 * nth),
            Moment::BeforeFlush(nth),
            Moment::AfterFlush(nth),
        ]
        .choose(random)
        .unwrap();
        let fault = Some(InterfaceFault::PowerCut {
            is_torn,
            seed: random.random(),
        });
        fs.device().interface =
            HostInterface::with_cache(*[16 << 10, 64 << 20].choose(random).unwrap(), 512);
        fs.device().interface.triggers.push(Trigger {
            id: 0,
            moment,
            fault,
        });
        history = work(&mut fs, recovered, random, counts)?;
        *counts.entry("power cuts behind a write cache").or_default() += 1;
        *counts.entry("power cuts on a disk alone").or_default() +=
            u64::from(matches!(array, Some(ArrayConfig::Disk(_))));
        let cut = description_of_cut(fs.device());
        *counts.entry("cuts that kept a write in part").or_default() +=
            u64::from(cut.contains("in part"));
        torn = torn_by(&cut);
        if let Some(state) = state.filter(|_| torn.is_some()) {
            *counts.entry(state).or_default() += 1;
        }
    }
    Ok(())
}

#[test]
fn commits_survive_failing_requests_and_power_cuts() {
    let mut counts = Counts::new();
    // In run 208 a request fails after a name is gone, while its file is freed.
    for seed in [208].into_iter().chain(seeds(24)) {
        let mut runs = vec![(array_of(seed % 4), false), (array_of(seed % 6), true)];
        // A disk has no tips that could tear a write.
        let disk = Some(ArrayConfig::Disk(DiskParameters::default()));
        runs.extend(seed.is_multiple_of(4).then_some((disk, false)));
        for (array, is_torn) in runs {
            simulate(seed, array, is_torn, &mut counts).unwrap_or_else(|failure| {
                panic!("seed {seed}, torn {is_torn}, {array:?}: {failure:?}")
            });
        }
    }
    counts
        .iter()
        .for_each(|(what, count)| println!("{count:>12}  {what}"));
    assert!(counts["failed commits"] > 0 && counts["failed operations"] > 0);
    assert!(counts["replays of the intent log"] > 20);
    assert!(counts["cuts that kept a write in part"] > 20);
    assert!(counts["power cuts on a disk alone"] > 20);
    for state in ["healthy", "degraded", "rebuilding"] {
        assert!(counts.contains_key(&*format!("torn writes on a {state} enclosure")));
    }
}
