//! A whole benchmark: one prepared image for each combination, and runs on copies of those in turn.

use std::{
    collections::BTreeMap,
    os::unix::ffi::OsStrExt,
    path::{Path, PathBuf},
    time::{Duration, Instant},
};

use super::{
    aging::{MAX_SHARE, age_image, age_mount},
    combination::Combination,
    report::{BenchmarkReport, Measured, Sample},
};
use crate::{
    error::{Error, Result},
    harness::{
        Commands, Context, Ending, MountedFilesystem, Mounter, Output, Program, Scratch, Step,
        TestedFilesystem, Watcher, copy_image, run_tool_or_fail, untimed,
    },
    media::scratch_directory,
    mount::{MountOptions, RebuildMode, has_option},
    text::{show_path, unicode},
    units::show_count,
    volume::{Fault, FaultState, Request, Status, answer, check_fault, status, strike_now},
};

const MAX_RUNS: u64 = 100_000;

/// The commands work in a directory of their own, where they do not meet the files of the aging.
const WORK: &str = "work";

pub(crate) struct Benchmark {
    pub combinations: Vec<Combination>,
    pub commands: Commands,
    pub repeat: u64,
    /// The share of the filesystem that aging leaves in use.
    pub age: Option<f64>,
    pub faults: Vec<Fault>,
    pub rebuild: RebuildMode,
    pub read_ahead: bool,
    pub mount_options: String,
    pub seed: u64,
    pub timeout: Duration,
    pub scratch: Option<PathBuf>,
}

struct Runner<'a> {
    benchmark: &'a Benchmark,
    scratch: &'a Scratch,
    watcher: Watcher<'a>,
}

impl Benchmark {
    fn check(&self) -> Result<()> {
        let runs = self.repeat.saturating_mul(self.combinations.len() as u64);
        let refusal = if !(1..=MAX_RUNS).contains(&runs) {
            format!(
                "--repeat is out of range; choose 1 or more, for at most {MAX_RUNS} runs in all"
            )
        } else if self.age.is_some_and(|age| age > MAX_SHARE) {
            format!("--age is out of range; choose up to {}%", 100.0 * MAX_SHARE)
        } else if has_option(&self.mount_options, "scheduler") {
            "-o scheduler would override each combination's; give --scheduler".to_owned()
        } else if self.timeout.is_zero() {
            "--timeout must be longer than zero".to_owned()
        } else if self
            .faults
            .iter()
            .any(|it| it.is_power_cut() || it.is_clear())
        {
            "a run needs a device that keeps working; power-cut and clear are for `memsfs test` and `memsfs inject`".to_owned()
        } else {
            let mut filesystems = self.combinations.iter().map(|it| it.on);
            return filesystems.try_for_each(|on| on.check_privilege());
        };
        Err(Error::invalid(refusal))
    }

    pub fn run(&self, watcher: Watcher<'_>) -> Result<BenchmarkReport> {
        self.check()?;
        let mut scratch = Scratch::new(self.scratch.as_deref())?;
        scratch.start_cleaner();
        let runner = Runner {
            benchmark: self,
            scratch: &scratch,
            watcher,
        };
        match runner.run_all() {
            _ if (watcher.is_interrupted)() => Err(Error::failed("interrupted")),
            report => report,
        }
    }
}

impl Runner<'_> {
    fn run_all(&self) -> Result<BenchmarkReport> {
        let Benchmark {
            combinations,
            repeat,
            ..
        } = self.benchmark;
        let count = combinations.len();
        let show_progress = |done: usize| {
            (self.watcher.progress)(done as u64, (repeat + 1) * count as u64);
        };
        let about = |combination: &Combination, error: Error| match count {
            1 => error,
            _ => error.about(format!("on {}", combination.name)),
        };
        let mut images = Vec::new();
        for combination in combinations {
            show_progress(images.len());
            let image = self.scratch.path.join(format!("{}.img", images.len()));
            self.prepare(combination, &image)
                .map_err(|error| about(combination, error))?;
            images.push(image);
        }
        let mut samples = vec![Vec::new(); count];
        // For each combination and kind of warning: the first words, and how many runs had it.
        let mut warnings = BTreeMap::<(usize, String), (String, u64)>::new();
        for run in 0..*repeat as usize * count {
            show_progress(count + run);
            // Each round starts with another, so that a host that drifts favors none.
            let nth = (run + run / count) % count;
            let measured = self.measure(&combinations[nth], &images[nth]);
            let (sample, own) = measured.map_err(|error| about(&combinations[nth], error))?;
            samples[nth].push(sample);
            for warning in own {
                let kind = warning.replace(|c: char| c.is_ascii_digit(), "");
                warnings.entry((nth, kind)).or_insert((warning, 0)).1 += 1;
            }
        }
        let describe = |((nth, _), (warning, runs)): ((usize, String), (String, u64))| {
            let name = &combinations[nth].name;
            format!(
                "{name}, in {runs} of {}: {warning}",
                show_count(*repeat, "run")
            )
        };
        let results = combinations.iter().zip(&samples);
        Ok(BenchmarkReport {
            seed: self.benchmark.seed,
            repeat: *repeat,
            age: self.benchmark.age,
            command_line: Vec::from_iter(
                std::env::args_os()
                    .skip(1)
                    .map(|word| unicode(word.as_bytes())),
            ),
            results: Vec::from_iter(
                results.map(|(it, runs)| Measured::new(it.clone(), runs, &samples[0])),
            ),
            warnings: warnings.into_iter().map(describe).collect(),
        })
    }

    fn mounter(&self, combination: &Combination, device: MountOptions) -> Mounter<'_> {
        Mounter {
            filesystem: combination.on,
            options: &self.benchmark.mount_options,
            device,
            scratch: self.scratch,
        }
    }

    /// Leaves the image as every run starts from it: aged, set up, and with the damage that lasts.
    fn prepare(&self, combination: &Combination, image: &Path) -> Result<()> {
        let mounter = self.mounter(combination, untimed().rebuild(RebuildMode::Manual));
        mounter.format(combination.format.clone(), &[], image)?;
        let Benchmark { age, seed, .. } = *self.benchmark;
        let age = age.filter(|&share| share > 0.0);
        let is_own = combination.on == TestedFilesystem::Memsfs;
        if let Some(share) = age.filter(|_| is_own) {
            age_image(image, share, seed)?;
        }
        let mounted = mounter.mount(image, &self.scratch.common_path)??;
        for fault in &self.benchmark.faults {
            check_fault(mounted.volume(), fault).map_err(about_fault(fault))?;
        }
        if let Some(share) = age.filter(|_| !is_own) {
            age_mount(&mounted.directory, share, seed)?;
        }
        run_tool_or_fail(&["mkdir"], &[&mounted.directory.join(WORK)])?;
        self.execute(Step::Setup, &mounted)?;
        self.inject(&mounted, |fault| !fault.needs_mount())?;
        mounted.unmount()
    }

    /// Also returns its warnings.
    fn measure(&self, combination: &Combination, prepared: &Path) -> Result<(Sample, Vec<String>)> {
        let directory = scratch_directory(Some(&self.scratch.path), "run")?;
        let image = directory.path().join("dev.img");
        copy_image(prepared, &image)?;
        let options = MountOptions::new()
            .scheduler(combination.scheduler)
            .read_ahead(self.benchmark.read_ahead)
            .rebuild(self.benchmark.rebuild);
        let mounter = self.mounter(combination, options);
        let mounted = mounter.mount(&image, &self.scratch.common_path)??;
        let volume = mounted.volume();
        self.inject(&mounted, Fault::needs_mount)?;
        let before = status(volume, true)?;
        let start = Instant::now();
        self.execute(Step::Run, &mounted)?;
        let elapsed = start.elapsed();
        let lateness = volume.timer.warning();
        let after = status(volume, false)?;
        strike_now(volume, &Fault::clear(), 0)?;
        mounted.unmount()?;

        let sample = sample_of(&after, elapsed, lateness.is_some());
        let is_new = |it: &String| !before.warnings.contains(it) && Some(it) != lateness.as_ref();
        let mut warnings = Vec::from_iter(after.warnings.into_iter().filter(is_new));
        warnings.extend(after.notes);
        let missed = [FaultState::Pending, FaultState::Failed];
        let missed = after.faults.iter().filter(|it| missed.contains(&it.state));
        warnings.extend(missed.map(|it| format!("a fault did not strike: {}", it.description)));
        warnings.extend(lateness.map(|lateness| {
            format!("the host distorted the elapsed time, so compare the busy times; {lateness}")
        }));
        warnings.extend((after.errors.lost_sectors > 0).then(|| {
            format!(
                "the device has lost {}",
                show_count(after.errors.lost_sectors, "sector")
            )
        }));
        Ok((sample, warnings))
    }

    fn inject(&self, mounted: &MountedFilesystem, is_due: fn(&Fault) -> bool) -> Result<()> {
        let faults = (0..).zip(&self.benchmark.faults);
        for (nth, fault) in faults.filter(|(_, fault)| is_due(fault)) {
            let mut own = fault.clone();
            own.seed = own.seed.or(Some(self.benchmark.seed.wrapping_add(nth)));
            if let Some(path) = own.path_mut() {
                let relative = Path::new(path).strip_prefix("/").unwrap_or(Path::new(path));
                *path = Path::new(WORK).join(relative).into();
            }
            let goes_on = &mut |_, _| !(self.watcher.is_interrupted)();
            answer(mounted.volume(), &Request::Inject(own), goes_on).map_err(about_fault(fault))?;
        }
        Ok(())
    }

    /// Runs one of the user's commands, and syncs.
    fn execute(&self, step: Step, mounted: &MountedFilesystem) -> Result<()> {
        let work = &mounted.directory.join(WORK);
        let log = &Output::log().map_err(|cause| Error::cannot_create(show_path(work), cause))?;
        let context = Context {
            mount_point: work,
            common_path: work,
            job: 0,
            output: log,
            output_path: work,
            errors: log,
            timeout: self.benchmark.timeout,
            must_stop: &|| (self.watcher.is_interrupted)(),
            end_stall: &|| mounted.volume().end_stall(),
        };
        match self.benchmark.commands.execute(step, &context)? {
            Ending::Succeeded => mounted.sync(),
            Ending::Stopped => Err(Error::failed("interrupted")),
            Ending::Failed(complaint) | Ending::TimedOut(complaint) => {
                Err(Error::failed(complaint.about(step.name()).in_full()))
            }
        }
    }
}

fn about_fault(fault: &Fault) -> impl Fn(Error) -> Error {
    |error| error.about(format!("--fault {}", fault.name()))
}

fn sample_of(status: &Status, elapsed: Duration, is_distorted: bool) -> Sample {
    let io = status.member_io.unwrap_or(status.io);
    let has_disk = status.is_disk || status.traffic.is_some();
    Sample {
        elapsed_ms: 1e3 * elapsed.as_secs_f64(),
        busy_ms: io.busy_ms,
        accesses: io.reads + io.writes,
        bytes: io.read_bytes + io.written_bytes,
        energy_mj: (!has_disk).then_some(status.energy_mj.total),
        is_distorted,
    }
}
