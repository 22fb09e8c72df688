//! A whole test: the setup, a run without a fault, and the runs with one.

use std::{
    os::unix::ffi::OsStrExt,
    path::{Path, PathBuf},
    sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed},
};

use parking_lot::Mutex;

use super::{
    copy::copy_image,
    filesystem::Mounter,
    options::FailureTest,
    program::{Complaint, Ending, Program, Step, Watcher},
    report::{TestFailure, TestReport},
    run::{Conditions, Execution, Run, Strike},
    schedule::Schedule,
    slots::JobSlots,
};
use crate::{
    error::{Error, ErrorKind, Result},
    host_interface::RequestCounts,
    media::scratch_directory,
    text::{printable, show_path, unicode},
    volume::Fault,
};

/// What the runs have found so far.
struct Findings {
    failures: Vec<TestFailure>,
    /// For each fault, whether it has struck, and why it could not.
    struck: Vec<bool>,
    refusals: Vec<Option<Error>>,
    error: Option<Error>,
}

struct Runner<'a> {
    conditions: Conditions<'a>,
    schedule: Schedule<'a>,
    /// The image after the setup.
    image: &'a Path,
    keep: Option<&'a Path>,
}

pub(crate) fn run_test(
    test: &FailureTest,
    program: &dyn Program,
    watcher: Watcher<'_>,
) -> Result<TestReport> {
    let faults = test.checked_faults()?;
    if let Some(keep) = &test.keep {
        std::fs::create_dir_all(keep)
            .map_err(|cause| Error::cannot_create(show_path(keep), cause))?;
    }
    let scratch = scratch_directory(test.scratch.as_deref(), "memsfs-runs")?;
    let has_error = AtomicBool::new(false);
    let mounter = Mounter {
        filesystem: test.filesystem,
        options: &test.mount_options,
        write_cache_bytes: test.write_cache_bytes(&faults),
    };
    let slots = JobSlots::new(test.jobs);
    let must_stop = || has_error.load(Relaxed) || (watcher.is_interrupted)();
    let conditions = Conditions {
        program,
        mounter: &mounter,
        scratch: scratch.path(),
        slots: &slots,
        timeout: test.timeout,
        must_stop: &must_stop,
    };

    let setup = Run::new(conditions)?;
    mounter.format(test.format.clone(), &setup.image)?;
    expect_success(Step::Setup, setup.set_up(&faults)?)?;
    let faultless = run_without_fault(conditions, &setup.image)?;

    // Short, to be easy to type again.
    let seed = test.seed.unwrap_or_else(|| rand::random::<u32>().into());
    let schedule = Schedule {
        faults: &faults,
        seed,
        requests: faultless.requests,
        every_flush: test.every_flush,
        runs: test.runs,
        points: test.points.as_deref(),
    };
    let runner = Runner {
        conditions,
        schedule,
        image: &setup.image,
        keep: test.keep.as_deref(),
    };
    let failures = runner.run_all(test.jobs, watcher, &has_error)?;
    let warnings = warnings(&faults, &faultless, !failures.is_empty());
    Ok(TestReport {
        runs: runner.schedule.runs(),
        failed: failures.len() as u64,
        seed,
        writes: faultless.requests.writes,
        flushes: faultless.requests.flushes,
        failures,
        warnings,
    })
}

/// Why failures may be false, or a pass may prove little.
fn warnings(faults: &[Fault], faultless: &Execution, has_failures: bool) -> Vec<String> {
    let cuts_power = faults.iter().any(Fault::is_power_cut);
    let RequestCounts {
        reads,
        writes,
        flushes,
    } = faultless.requests;
    let warning = if has_failures {
        faultless.sync_warning.filter(|_| cuts_power)
    } else if cuts_power && flushes == 0 {
        Some(
            "the program never made the device flush, so the power cuts tried hardly any state but that of the setup; check that it writes in its working directory, which is the mount, and if it never syncs, let it call `sync .` where a real host's write-back would hurt",
        )
    } else {
        (reads + writes + flushes == 0).then_some(
            "the program made no request of the device, so the faults struck only after it had ended",
        )
    };
    Vec::from_iter(warning.map(str::to_owned))
}

fn wrong_test(complaint: &Complaint) -> Error {
    let lines = complaint
        .output
        .lines()
        .map(|line| format!("\n    {}", printable(line.as_bytes())));
    Error::invalid(format!(
        "the test itself is wrong: without any fault, {}{}",
        complaint.how,
        String::from_iter(lines)
    ))
}

fn expect_success(step: Step, ending: Ending) -> Result<()> {
    match ending {
        Ending::Succeeded => Ok(()),
        Ending::Failed(complaint) | Ending::TimedOut(complaint) => {
            Err(wrong_test(&complaint.about(step.name())))
        }
        Ending::Stopped => Err(Error::invalid(format!(
            "the test itself is wrong: {} cut the power",
            step.name()
        ))),
    }
}

fn run_without_fault(conditions: Conditions<'_>, image: &Path) -> Result<Execution> {
    let run = Run::from_image(conditions, image)?;
    let mut execution = run.execute(&mut [])?;
    expect_success(
        Step::Run,
        std::mem::replace(&mut execution.ending, Ending::Succeeded),
    )?;
    run.judge()?
        .map_or(Ok(execution), |complaint| Err(wrong_test(&complaint)))
}

impl Runner<'_> {
    /// The first error sets `has_error`, which stops the other jobs.
    fn run_all(
        &self,
        jobs: usize,
        watcher: Watcher<'_>,
        has_error: &AtomicBool,
    ) -> Result<Vec<TestFailure>> {
        let runs = self.schedule.runs();
        let next = AtomicU64::new(0);
        let done = AtomicU64::new(0);
        let count = self.schedule.faults.len();
        let findings = Mutex::new(Findings {
            failures: Vec::new(),
            struck: vec![false; count],
            refusals: vec![None; count],
            error: None,
        });
        let job = || {
            while let index = next.fetch_add(1, Relaxed)
                && index < runs
                && !has_error.load(Relaxed)
            {
                let mut strikes = self.strikes_of(index);
                let result = self.run_one(index, &mut strikes);
                let is_error = result.is_err();
                findings.lock().add(result, strikes);
                has_error.fetch_or(is_error, Relaxed);
                (watcher.progress)(done.fetch_add(1, Relaxed) + 1, runs);
            }
        };
        (watcher.progress)(0, runs);
        std::thread::scope(|scope| {
            // That is one thread more than there are slots. Those that start do the work of those that cannot.
            for _ in 0..jobs {
                let _ = std::thread::Builder::new().spawn_scoped(scope, job);
            }
            job();
        });
        findings.into_inner().conclude(self.schedule.faults)
    }

    fn strikes_of(&self, index: u64) -> Vec<Strike> {
        let faults = self
            .schedule
            .faults
            .iter()
            .zip(self.schedule.points_of(index));
        let strike = |(nth, (fault, point)): (u64, (&Fault, _))| Strike {
            fault: fault.clone(),
            seed: fault
                .seed
                .unwrap_or(self.schedule.seed_of(index).wrapping_add(nth)),
            point,
            done: None,
        };
        (0..).zip(faults).map(strike).collect()
    }

    fn run_one(&self, index: u64, strikes: &mut [Strike]) -> Result<Option<TestFailure>> {
        let run = Run::from_image(self.conditions, self.image)?;
        let ending = run.execute(strikes)?.ending;
        let after_fault = run.image.with_file_name("kept");
        self.keep
            .map(|_| copy_image(&run.image, &after_fault))
            .transpose()?;
        // A program may well fail on a fault, but it may not hang.
        let complaint = match ending {
            Ending::TimedOut(complaint) => Some(complaint.about(Step::Run.name())),
            _ => run.judge()?,
        };
        let Some(Complaint { how, output }) = complaint else {
            return Ok(None);
        };
        let seed = self.schedule.seed_of(index);
        let kept = self
            .keep
            .map(|directory| keep_image(&after_fault, directory, seed))
            .transpose()?;
        Ok(Some(TestFailure {
            run: index + 1,
            seed,
            point: Vec::from_iter(strikes.iter().map(|strike| strike.point.to_string())).join(","),
            faults: strikes
                .iter()
                .filter_map(|strike| strike.done.clone()?.ok())
                .collect(),
            reason: how,
            output,
            image: kept.map(|path| unicode(path.as_os_str().as_bytes())),
            replay: None,
        }))
    }
}

/// It never takes the place of an earlier one.
fn keep_image(image: &Path, directory: &Path, seed: u64) -> Result<PathBuf> {
    let mut path = directory.join(format!("seed-{seed}.img"));
    for nth in 2.. {
        if path.symlink_metadata().is_err() {
            break;
        }
        path.set_file_name(format!("seed-{seed}-{nth}.img"));
    }
    copy_image(image, &path).map(|()| path)
}

impl Findings {
    fn add(&mut self, result: Result<Option<TestFailure>>, strikes: Vec<Strike>) {
        match result {
            Ok(failure) => self.failures.extend(failure),
            Err(error) => _ = self.error.get_or_insert(error),
        }
        for (index, strike) in strikes.into_iter().enumerate() {
            match strike.done {
                Some(Ok(_)) => self.struck[index] = true,
                Some(Err(refusal)) => self.refusals[index] = Some(refusal),
                None => {}
            }
        }
    }

    /// A test in which a fault never struck has not passed.
    fn conclude(mut self, faults: &[Fault]) -> Result<Vec<TestFailure>> {
        self.error.map_or(Ok(()), Err)?;
        if let Some(index) = self
            .struck
            .iter()
            .position(|struck| !struck)
            .filter(|_| self.failures.is_empty())
        {
            let refusal = self.refusals[index]
                .take()
                .unwrap_or_else(|| Error::invalid("the power was always cut before its turn"));
            let fault = format!("--fault {} struck in no run", faults[index].name());
            return Err(refusal
                .about(fault)
                .in_library("--fault ", "")
                .with_kind(ErrorKind::Invalid));
        }
        self.failures.sort_by_key(|failure| failure.run);
        Ok(self.failures)
    }
}
