//! How a failure test is run.

use std::{ffi::OsString, path::Path, time::Duration};

use serde::{Deserialize, Serialize};

use super::{
    model::{FileFault, Glob},
    point::Point,
};
use crate::{
    crash_model::{CrashModel, Record, Rules},
    error::{Error, Result},
    harness::{TestedFilesystem, untimed},
    mount::MountOptions,
    volume::{Fault, Format},
};

const MAX_RUNS: u64 = 1_000_000;
const SECTOR_BYTES: u64 = 512;
const MAX_JOBS: usize = 64;
const DEFAULT_WRITE_CACHE_BYTES: u64 = 64 << 20;

/// Runs a program many times from the same state, with a fault at another point each time.
///
/// ```no_run
#[doc = include_str!("../../examples/power_cuts.rs")]
/// ```
#[derive(Debug, Clone, Serialize, Deserialize)]
#[must_use]
pub struct FailureTest {
    pub(super) format: Format,
    pub(super) filesystem: TestedFilesystem,
    pub(super) mount_options: String,
    pub(super) mkfs_options: Vec<String>,
    faults: Vec<Fault>,
    pub(super) model: Option<CrashModel>,
    pub(super) file_faults: Vec<FileFault>,
    ignored: Vec<Glob>,
    pub(super) crashes_recovery: bool,
    pub(crate) wants_timelines: bool,
    write_cache_bytes: Option<u64>,
    pub(super) atomic_bytes: Option<u64>,
    pub(super) runs: Option<u64>,
    pub(super) duration: Option<Duration>,
    pub(super) every_flush: bool,
    pub(super) points: Option<Vec<Point>>,
    pub(super) seed: Option<u64>,
    pub(super) jobs: usize,
    pub(super) timeout: Duration,
    /// These two are no `PathBuf`s, which serde refuses unless they are UTF-8.
    keep: Option<OsString>,
    scratch: Option<OsString>,
}

impl Default for FailureTest {
    fn default() -> Self {
        Self {
            format: Format::new(),
            filesystem: TestedFilesystem::default(),
            mount_options: String::new(),
            mkfs_options: Vec::new(),
            faults: Vec::new(),
            model: None,
            file_faults: Vec::new(),
            ignored: Vec::new(),
            crashes_recovery: false,
            wants_timelines: false,
            write_cache_bytes: None,
            atomic_bytes: None,
            runs: None,
            duration: None,
            every_flush: false,
            points: None,
            seed: None,
            jobs: 1,
            timeout: Duration::from_secs(60),
            keep: None,
            scratch: None,
        }
    }
}

impl FailureTest {
    /// The defaults: 100 power cuts on memsfs, one at a time.
    pub fn new() -> Self {
        Self::default()
    }

    /// The device.
    pub fn format(self, format: Format) -> Self {
        Self { format, ..self }
    }

    /// The filesystem under the program.
    pub fn on(self, filesystem: TestedFilesystem) -> Self {
        Self { filesystem, ..self }
    }

    /// Options for that filesystem, as `mount -o` takes them.
    pub fn mount_options(self, list: &str) -> Self {
        Self {
            mount_options: list.to_owned(),
            ..self
        }
    }

    /// Further arguments for the `mkfs` of ext4, XFS or Btrfs.
    pub fn mkfs_options(self, arguments: impl IntoIterator<Item = impl Into<String>>) -> Self {
        Self {
            mkfs_options: arguments.into_iter().map(Into::into).collect(),
            ..self
        }
    }

    /// Adds a fault. They strike in this order, a power cut last. Wear starts with the program, and a
    /// fault that has a delay counts it from there.
    pub fn fault(mut self, fault: Fault) -> Self {
        self.faults.push(fault);
        self
    }

    /// Runs the program once, and checks the states that a crash could leave by these rules, instead of cutting a
    /// device's power. Each state counts as a run. Unless the effort is set, it stops after a minute at most.
    pub fn model(self, model: CrashModel) -> Self {
        Self {
            model: Some(model),
            ..self
        }
    }

    /// Adds a fault for a test with a model. Each is tried on its own. If a power cut is added too, crashes come without it and after it.
    pub fn file_fault(mut self, fault: FileFault) -> Self {
        self.file_faults.push(fault);
        self
    }

    /// A model then loses no change of the files whose path or name matches this pattern, or that of a directory above them.
    pub fn ignore(mut self, glob: &str) -> Result<Self> {
        self.ignored.push(Glob::new(glob)?);
        Ok(self)
    }

    /// Lets a model also crash the check's own recovery, once, and check again.
    pub fn crash_recovery(self, crashes_recovery: bool) -> Self {
        Self {
            crashes_recovery,
            ..self
        }
    }

    /// The size of the device's write cache. Unless set, it has 64 MiB with a power cut, and none without.
    pub fn write_cache(self, bytes: u64) -> Self {
        Self {
            write_cache_bytes: Some(bytes),
            ..self
        }
    }

    /// How much of a cached write a power cut keeps or loses whole: a multiple of 512 bytes, which is the default.
    pub fn atomic_size(self, bytes: u64) -> Self {
        Self {
            atomic_bytes: Some(bytes),
            ..self
        }
    }

    /// Starts runs until this time is up, or until [`runs`](Self::runs) are done. There is at least one.
    pub fn duration(self, duration: Duration) -> Self {
        Self {
            duration: Some(duration),
            ..self
        }
    }

    /// The number of runs with a fault, up to a million.
    pub fn runs(self, runs: u64) -> Self {
        Self {
            runs: Some(runs),
            ..self
        }
    }

    /// Strikes just before and just after each flush, and at the end, instead of at random points.
    pub fn every_flush(self, every_flush: bool) -> Self {
        Self {
            every_flush,
            ..self
        }
    }

    /// Strikes at the [`point`](super::TestFailure::point) of a failure. Unless set, there is then one run.
    pub fn point(self, point: &str) -> Result<Self> {
        let points = point.split(',').map(str::parse).collect::<Result<_>>()?;
        Ok(Self {
            points: Some(points),
            ..self
        })
    }

    /// Makes the random choices repeatable.
    pub fn seed(self, seed: u64) -> Self {
        Self {
            seed: Some(seed),
            ..self
        }
    }

    /// How many runs go on at once, up to 64. With more than one, the closures get another directory in each run.
    pub fn jobs(self, jobs: usize) -> Self {
        Self { jobs, ..self }
    }

    /// How long each step may take: a minute unless set.
    pub fn timeout(self, timeout: Duration) -> Self {
        Self { timeout, ..self }
    }

    /// Saves the image, the files and the output of each run that fails in this directory, as they were after the fault.
    pub fn keep(self, directory: impl AsRef<Path>) -> Self {
        Self {
            keep: Some(directory.as_ref().into()),
            ..self
        }
    }

    /// Where the scratch images go, instead of the directory for temporary files.
    pub fn scratch(self, directory: impl AsRef<Path>) -> Self {
        Self {
            scratch: Some(directory.as_ref().into()),
            ..self
        }
    }

    pub(super) fn keep_directory(&self) -> Option<&Path> {
        self.keep.as_ref().map(Path::new)
    }

    pub(super) fn scratch_parent(&self) -> Option<&Path> {
        self.scratch.as_ref().map(Path::new)
    }

    /// Refuses the options that are only for a model without one, and those that are only for a device with one.
    fn check_model_options(&self) -> Result<()> {
        let is_plain_cut =
            |fault: &Fault| fault.is_power_cut() && fault.delay.is_none() && !fault.is_torn;
        let for_model = [
            (!self.ignored.is_empty(), "--ignore"),
            (self.crashes_recovery, "--crash-recovery"),
            (!self.file_faults.is_empty(), "a fault of files"),
        ];
        let for_device = [
            (self.filesystem != TestedFilesystem::Memsfs, "--on"),
            (self.every_flush, "--every-flush"),
            (self.points.is_some(), "--point"),
            (self.write_cache_bytes.is_some(), "--write-cache"),
            (
                !self.faults.iter().all(is_plain_cut),
                "a fault of the device, other than a plain power cut,",
            ),
        ];
        let given = |options: &[(bool, &'static str)]| {
            options
                .iter()
                .find(|option| option.0)
                .map(|option| option.1)
        };
        let refusal = match self.model {
            None => given(&for_model).map(|option| format!("{option} needs --model")),
            Some(_) if self.crashes_recovery && !self.has_crashes() => {
                Some("--crash-recovery needs crashes; add a power cut to the faults".to_owned())
            }
            Some(_) => given(&for_device).map(|option| format!("{option} cannot go with --model")),
        };
        refusal.map_or(Ok(()), |refusal| Err(Error::invalid_option(refusal)))
    }

    pub(super) fn has_crashes(&self) -> bool {
        self.file_faults.is_empty() || !self.faults.is_empty()
    }

    pub(super) fn rules<'a>(&self, model: CrashModel, record: &'a Record) -> Rules<'a> {
        let atomic_bytes = self.atomic_bytes.unwrap_or(SECTOR_BYTES);
        Rules::new(record, model, atomic_bytes, |call| {
            self.ignored.iter().any(|glob| glob.matches_call(call))
        })
    }

    /// Checks the options, and returns the faults of the device in the order in which they strike.
    pub(super) fn checked_faults(&self) -> Result<Vec<Fault>> {
        self.check_model_options()?;
        let mut faults = self.faults.clone();
        faults.extend(faults.is_empty().then(Fault::power_cut));
        faults.sort_by_key(Fault::is_power_cut);
        let refusal = if self
            .runs
            .is_some_and(|runs| !(1..=MAX_RUNS).contains(&runs))
        {
            format!("--runs is out of range; choose from 1 to {MAX_RUNS}")
        } else if !(1..=MAX_JOBS).contains(&self.jobs) {
            format!("--jobs is out of range; choose from 1 to {MAX_JOBS}")
        } else if self.timeout.is_zero() {
            "--timeout must be longer than zero".to_owned()
        } else if self.duration.is_some_and(|duration| duration.is_zero()) {
            let refusal = Error::invalid("--for must be longer than zero");
            return Err(refusal.in_library("--for", "duration"));
        } else if self.filesystem == TestedFilesystem::Memsfs && !self.mkfs_options.is_empty() {
            "--mkfs-options is for ext4, XFS and Btrfs; choose one with --on".to_owned()
        } else if faults.iter().filter(|fault| fault.is_power_cut()).count() > 1 {
            "a run ends with its first power cut; give only one".to_owned()
        } else if faults.iter().any(Fault::is_clear) {
            "`clear` is no fault to test with; a run's faults end before its check".to_owned()
        } else if self
            .points
            .as_ref()
            .is_some_and(|points| points.len() != faults.len())
        {
            format!(
                "--point needs one point for each fault, {} here, with commas between them",
                faults.len()
            )
        } else {
            faults.retain(|_| self.model.is_none());
            return Ok(faults);
        };
        Err(Error::invalid_option(refusal))
    }

    /// None leaves their number to the schedule.
    pub(super) fn most_runs(&self) -> Option<u64> {
        self.runs.or(self.duration.map(|_| MAX_RUNS))
    }

    pub(super) fn mount_options_of_device(&self, faults: &[Fault]) -> MountOptions {
        let has_power_cut = faults.iter().any(Fault::is_power_cut);
        let default_bytes = u64::from(has_power_cut) * DEFAULT_WRITE_CACHE_BYTES;
        let options = untimed().write_cache(self.write_cache_bytes.unwrap_or(default_bytes));
        self.atomic_bytes
            .into_iter()
            .fold(options, MountOptions::atomic_size)
    }
}
