//! A seeded run of one image on the virtual clock: file operations, every fault, rebuilds, scrubs,
//! conversions and power cuts. `scripts/simulate-faults` runs it for longer, or from a given seed.

use std::{
    collections::{BTreeMap, BTreeSet},
    path::Path,
    time::Instant,
};

use rand::{
    RngExt,
    seq::{IndexedRandom, IteratorRandom},
};

use super::{
    oracle::{Expected, Oracle},
    reference::{Checked, Failure, Reference, ensure},
    *,
};
use crate::{
    device::{Controller, Health, Member, TipSelection},
    media::{Mode, State},
    model::{Lbn, Parameters, Sled},
    timing::{Pace, Plan, QueuePolicy, Scheduler, Timer},
};

const STEPS: usize = 500;
const READ_WRITE: Mode = Mode::ReadWrite { host_sync: false };

type Counts = BTreeMap<&'static str, u64>;

/// Ways to break the product or the rules on purpose, which the checks must notice.
#[derive(Clone, Copy, PartialEq)]
enum InjectedBug {
    /// Lost sectors pass for read.
    HideLosses,
    /// Damage that nothing has come across yet counts as known.
    SkipScrubs,
}

struct FaultSimulation<'a> {
    fs: Fs<Oracle>,
    random: Pcg64Mcg,
    timer: Timer,
    started: Instant,
    /// The reference after each step since the last commit.
    history: Vec<Reference>,
    /// Files that the filesystem may have had to mark as lost by itself.
    cut_short: BTreeSet<Ino>,
    /// Whether there may be damage that the controller was not told of, and no scrub has run since.
    has_latent_damage: bool,
    injected_bug: Option<InjectedBug>,
    counts: &'a mut Counts,
}

impl FaultSimulation<'_> {
    fn count(&mut self, what: &'static str, times: u64) {
        *self.counts.entry(what).or_default() += times;
    }

    /// The plan has been waiting from the start, so the sled is never idle. How far it would read ahead meanwhile
    /// depends on the host.
    fn play(&self, plan: Plan) {
        self.timer.start_at(self.started, plan);
    }

    fn operate(&mut self) -> Checked {
        let mut now = self.history.last().unwrap().clone();
        let before = self.fs.device().expected.losses;
        let stepped = now.step(&mut self.fs, &mut self.random, 150_000);
        let met_a_loss = self.fs.device().expected.losses > before;
        let shrunk = |ino: &Ino| {
            self.history
                .last()
                .unwrap()
                .files
                .get(ino)
                .is_some_and(|old| old.len() > now.files[ino].len())
        };
        self.cut_short.extend(
            now.files
                .keys()
                .copied()
                .filter(|ino| met_a_loss && shrunk(ino)),
        );
        let excused = met_a_loss || now.files.keys().any(|ino| self.cut_short.contains(ino));
        self.history.push(now);
        self.count("file operations", 1);
        match stepped {
            Err(Failure::Failed(FsError::Lost)) => {
                self.count("operations that met lost data", 1);
                ensure(excused, || "EIO without a lost sector".to_owned())
            }
            other => other,
        }
    }

    fn commit(&mut self) -> Checked {
        self.fs.commit_as(any_commit(&mut self.random))?;
        self.history.drain(..self.history.len() - 1);
        self.count("commits", 1);
        Ok(())
    }

    fn inject(&mut self) {
        let device = &mut self.fs.device().device;
        let random = &mut self.random;
        let run = *device
            .runs(device.everything(), State::Written)
            .choose(random)
            .unwrap();
        let lbn = run.start.0 + random.random_range(0..run.sectors);
        let silent = random.random();
        let count = random.random_range(1..=5);
        let seed = random.random();
        let kind = random.random_range(0..11);
        let tips = device.layout().tips;
        let spare = tips
            .spares()
            .choose(random)
            .map_or(0, |spare| tips.physical_tip(spare, seed).0.into());
        let (what, done) = match kind {
            0 => (
                "random crashes",
                device
                    .crash(&TipSelection::Random(count), silent, random)
                    .is_ok(),
            ),
            1 => (
                "cluster crashes",
                device
                    .crash(&TipSelection::Cluster(9), silent, random)
                    .is_ok(),
            ),
            2 | 3 => (
                "crashes under a sector",
                device
                    .crash(&TipSelection::UnderSector { lbn, count }, silent, random)
                    .is_ok(),
            ),
            4 => (
                "defects",
                device.random_defects(count * 4, seed % 120, random).is_ok(),
            ),
            5 => ("bit flips", device.flip_bits(count * 200, random).is_ok()),
            6 => ("off-track writes", device.write_off_track(Lbn(lbn)).is_ok()),
            7 => {
                device.set_read_noise(if silent { 5e-5 } else { 0.0 }, seed);
                ("changes of read noise", true)
            }
            8 => (
                "crashes of a spare",
                device
                    .crash(&TipSelection::Listed(vec![spare]), silent, random)
                    .is_ok(),
            ),
            9 => (
                "defects under a spare",
                device.defect_at(spare, (0, 0), seed % 120).is_ok(),
            ),
            _ => {
                self.timer.set_seek_errors(None, 0.1, seed);
                ("changes of seek errors", true)
            }
        };
        let is_reported = matches!(kind, 0..=3 | 8) && !silent;
        self.has_latent_damage |= !is_reported
            && !matches!(kind, 7 | 10)
            && self.injected_bug != Some(InjectedBug::SkipScrubs);
        self.count(what, done.into());
    }

    fn scrub(&mut self) -> Checked {
        let device = &mut self.fs.device().device;
        let mut plan = Plan::background();
        device.scrub(device.everything(), &mut plan).unwrap();
        self.play(plan);
        self.has_latent_damage = false;
        self.count("scrubs", 1);
        Ok(self.fs.repair_copies()?)
    }

    fn rebuild(&mut self, steps: usize) {
        for _ in 0..steps {
            let device = &mut self.fs.device().device;
            if device.needs_rebuild() {
                let mut plan = Plan::background();
                device.rebuild_step(&mut plan).unwrap();
                self.play(plan);
            }
        }
    }

    /// Green means that as many crashes as there are parity tips lose nothing, whichever tips they
    /// hit. So no sector may have used up any parity. Now and then the worst tips really crash.
    fn test_green(&mut self) -> Checked {
        let oracle = self.fs.device();
        if self.has_latent_damage || oracle.device.health() != Health::Green {
            return Ok(());
        }
        let (lbn, used) = oracle.weakest_sector();
        if used > 0 || self.random.random_bool(0.05) {
            let count = oracle.device.header().parameters.parity_tips.into();
            let worst = TipSelection::UnderSector { lbn: lbn.0, count };
            oracle
                .device
                .crash(&worst, false, &mut self.random)
                .unwrap();
            self.rebuild(10_000);
            self.scrub()?;
            let lost = self.fs.device().device.errors().lost_sectors;
            ensure(lost == 0, || {
                format!("health was green, and {count} crashes lost {lost} sectors")
            })?;
            self.count("worst crashes under green health", 1);
        }
        let remaps = self.fs.device().device.tips().remapped_subsectors;
        self.count("checks of green health", 1);
        self.count("checks of green health with remaps", (remaps > 0).into());
        ensure(used == 0, || {
            format!("health was green, and {lbn:?} had used {used} parity")
        })
    }

    fn maintain(&mut self) -> Checked {
        match self.random.random_range(0..5) {
            0 => self.scrub()?,
            1 => {
                self.scrub()?;
                self.rebuild(10_000);
            }
            _ if self.fs.device().device.needs_rebuild() => {
                let steps = self.random.random_range(1..200);
                self.rebuild(steps);
                self.count("stretches of rebuild", 1);
            }
            _ => {}
        }
        Ok(())
    }

    /// Converts groups to spares while the files go on changing, or gives one back.
    fn convert(&mut self) -> Checked {
        let fixed = self.fs.superblock_sectors();
        let is_back = self.random.random_bool(0.3);
        let device = &mut self.fs.device().device;
        let groups = device.layout().shape.stripes as u64;
        let planned = match is_back {
            true => device.plan_capacity(groups).map(|()| Vec::new()),
            false => device.plan_spares(groups, &fixed),
        };
        let Ok(sectors) = planned else {
            return Ok(());
        };
        let mut evacuation = self.fs.begin_evacuation(&sectors);
        self.fs.device().device.mute_noise(true);
        while !is_back && self.fs.evacuate_step(&mut evacuation)? {
            if self.random.random_bool(0.1) {
                self.operate()?;
            }
        }
        self.fs.device().device.mute_noise(false);
        if !is_back {
            self.commit()?;
            self.fs.commit_until_clean()?;
        }
        if self.fs.blocks_to_evacuate(&evacuation) == 0 {
            self.fs.device().device.convert().unwrap();
            self.count(
                if is_back {
                    "groups given back"
                } else {
                    "groups converted to spares"
                },
                groups,
            );
            self.count("blocks moved off them", evacuation.moved_blocks);
        }
        self.fs.device().device.abandon_conversion();
        Ok(())
    }

    fn cut_power(mut self, path: &Path) -> Checked<Self> {
        self.count("power cuts", 1);
        let fs_parameters = self.fs.parameters();
        let mut oracle = self.fs.into_device();
        oracle.cut_power(&mut self.random);
        let mut expected = std::mem::take(&mut oracle.expected);
        expected.losses = 0;
        drop(oracle);
        let oracle = Oracle {
            device: Controller::open(path, READ_WRITE).unwrap(),
            expected,
        };
        self.fs = Fs::open(oracle, fs_parameters).map_err(|failure| failure.1)?;
        // With both copies of a superblock gone, a mount may fall back to an older commit.
        if self.fs.device().expected.losses >= 2 {
            return Err(FsError::Lost.into());
        }
        self.count(
            "replays of the intent log",
            (self.fs.dirty_nodes() > 0).into(),
        );
        self.fs.start_writing()?;
        self.history = vec![Reference::recovered(
            &mut self.fs,
            &[&self.history[0]],
            &self.history,
        )?];
        Ok(self)
    }

    fn step(&mut self) -> Checked {
        match self.random.random_range(0..100) {
            0..3 => self.inject(),
            3..9 => self.maintain()?,
            9..14 => self.commit()?,
            14..17 => self.fs.drop_cache(),
            17 if self.random.random_bool(0.4) => self.convert()?,
            _ => self.operate()?,
        }
        let plan = self.fs.take_plan();
        self.play(plan);
        self.test_green()
    }
}

fn simulate(
    seed: u64,
    injected_bug: Option<InjectedBug>,
    counts: &mut Counts,
) -> Result<(), String> {
    crate::fs::format::inode::SIMULATED_MS.set(Some(1_000_000_000_000));
    let mut random = Pcg64Mcg::seed_from_u64(seed);
    let parameters = Parameters::preset(["g1", "g2", "g3"].choose(&mut random).unwrap())
        .unwrap()
        .set("travel_um", 10)
        .unwrap();
    let parameters = parameters
        .set("spare_tips", [0, 3, 68, 68].choose(&mut random).unwrap())
        .unwrap();
    let parameters = parameters
        .set("parity_tips", [2, 4, 4, 8].choose(&mut random).unwrap())
        .unwrap();
    // Compression, stripes of 32 tips, and subsectors of 4 bytes in two stripes.
    let parallelism = parameters.sector_parallelism;
    let parameters = match seed % 8 {
        1 | 5 => parameters.set("compress", true).unwrap(),
        2 => parameters
            .set("sector_parallelism", 2 * parallelism)
            .unwrap(),
        6 => parameters
            .set("sector_parallelism", parallelism / 2)
            .unwrap(),
        _ => parameters,
    };
    let directory = tempfile::tempdir().unwrap();
    let path = directory.path().join("dev.img");
    let expected = Expected::new(seed, injected_bug == Some(InjectedBug::HideLosses));
    let fs = format(
        Oracle {
            device: Controller::create_and_open(&path, &parameters).unwrap(),
            expected,
        },
        Layout::Bipartite,
    );
    let policy = QueuePolicy::live(Scheduler::Sptf, Pace::Off);
    let started = Instant::now();
    let timer = Timer::start(
        vec![Sled::new(&parameters).unwrap().into()],
        policy,
        Pace::Off,
        None,
    )
    .unwrap();
    let mut simulation = FaultSimulation {
        fs,
        random,
        timer,
        started,
        history: vec![Reference::default()],
        cut_short: BTreeSet::new(),
        has_latent_damage: false,
        injected_bug,
        counts,
    };
    simulation.count("runs", 1);
    for step in 0..STEPS {
        let result = if simulation.random.random_bool(0.02) {
            simulation.cut_power(&path)
        } else {
            simulation.step().map(|()| simulation)
        };
        simulation = match result {
            Ok(simulation) => simulation,
            Err(Failure::Failed(error))
                if error == FsError::Lost || error.to_string().contains("lost") =>
            {
                *counts
                    .entry("runs ended by the loss of both copies of metadata")
                    .or_default() += 1;
                return Ok(());
            }
            Err(failure) => return Err(format!("seed {seed}, step {step}: {failure:?}")),
        };
        simulation.fs.device().check_all_losses();
    }
    let errors = simulation.fs.device().device.errors();
    let usage = simulation.timer.usage(false, None);
    simulation.count("corrected sectors", errors.corrected_sectors);
    simulation.count("sectors lost beyond the code", errors.lost_sectors);
    simulation.count("seek errors", usage.seek_errors);
    Ok(())
}

#[test]
fn every_read_is_right_or_beyond_the_code() {
    let mut counts = Counts::new();
    for seed in seeds(31) {
        simulate(seed, None, &mut counts).unwrap();
    }
    counts
        .iter()
        .for_each(|(what, count)| println!("{count:>12}  {what}"));
    assert!(counts["corrected sectors"] > 0 && counts["operations that met lost data"] > 0);
    assert!(
        counts["worst crashes under green health"] > 0
            && counts["checks of green health with remaps"] > 0
    );
    assert!(counts["replays of the intent log"] > 20);
    assert!(counts["blocks moved off them"] > 0 && counts["groups given back"] > 0);
}

#[test]
fn a_run_replays_from_its_seed() {
    let mut once = Counts::new();
    let mut again = Counts::new();
    for counts in [&mut once, &mut again] {
        simulate(3, None, counts).unwrap();
    }
    assert_eq!(once, again);
}

#[test]
fn the_simulation_fails_when_lost_sectors_pass_for_read() {
    let failure = (0..30)
        .find_map(|seed| simulate(seed, Some(InjectedBug::HideLosses), &mut Counts::new()).err());
    assert!(failure.unwrap().contains("wrong bytes"));
}

#[test]
fn the_simulation_fails_when_health_is_green_over_damage() {
    let failure = (0..30)
        .find_map(|seed| simulate(seed, Some(InjectedBug::SkipScrubs), &mut Counts::new()).err());
    assert!(failure.unwrap().contains("health was green"));
}
