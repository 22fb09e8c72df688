//! One run: a copy of the image, the program with its faults, a new mount, and the checks.

use std::{
    cell::Cell,
    path::{Path, PathBuf},
    sync::Arc,
    time::Duration,
};

use tempfile::TempDir;

use super::{
    copy::copy_image,
    filesystem::{MountedFilesystem, Mounter},
    output::Output,
    point::Point,
    program::{Complaint, Context, Ending, Program, Step},
    slots::{JobSlot, JobSlots},
};
use crate::{
    error::{Error, Result},
    host_interface::RequestCounts,
    media::scratch_directory,
    text::show_path,
    volume::{
        Fault, Outcome, Volume, cancel_pending_faults, check_fault, schedule_fault, strike_now,
    },
};

/// What all runs of a test share.
#[derive(Clone, Copy)]
pub(super) struct Conditions<'a> {
    pub program: &'a dyn Program,
    pub mounter: &'a Mounter<'a>,
    pub scratch: &'a Path,
    pub slots: &'a JobSlots,
    pub timeout: Duration,
    pub must_stop: &'a (dyn Fn() -> bool + Sync),
}

/// A fault of one run.
pub(super) struct Strike {
    pub fault: Fault,
    pub seed: u64,
    /// Where it is to strike, and afterward where it did.
    pub point: Point,
    /// What it did, or why it could not. None if the power was cut before its turn.
    pub done: Option<Result<String>>,
}

/// How the program's part of a run went.
pub(super) struct Execution {
    pub ending: Ending,
    pub requests: RequestCounts,
    pub sync_warning: Option<&'static str>,
}

pub(super) struct Run<'a> {
    conditions: Conditions<'a>,
    pub image: PathBuf,
    output: Arc<Output>,
    /// Held from the start of the program to the end of the check.
    slot: Cell<Option<JobSlot<'a>>>,
    _directory: TempDir,
}

impl<'a> Run<'a> {
    /// Starts without an image.
    pub fn new(conditions: Conditions<'a>) -> Result<Self> {
        let directory = scratch_directory(Some(conditions.scratch), "run")?;
        let [image, output_path] = ["dev.img", "output"].map(|name| directory.path().join(name));
        let output = Output::create(output_path.clone());
        let output =
            output.map_err(|cause| Error::cannot_create(show_path(&output_path), cause))?;
        Ok(Self {
            conditions,
            image,
            output: Arc::new(output),
            slot: Cell::new(None),
            _directory: directory,
        })
    }

    pub fn from_image(conditions: Conditions<'a>, image: &Path) -> Result<Self> {
        let run = Self::new(conditions)?;
        copy_image(image, &run.image).map(|()| run)
    }

    fn step(&self, step: Step, mounted: &MountedFilesystem) -> Result<Ending> {
        let Conditions {
            program,
            timeout,
            must_stop,
            ..
        } = self.conditions;
        let context = Context {
            directory: &mounted.directory,
            output: &self.output,
            timeout,
            must_stop: &|| must_stop() || mounted.volume().halt.has_lost_power(),
            end_stall: &|| mounted.volume().end_stall(),
        };
        let ending = program.execute(step, &context);
        if must_stop() {
            // An unmount would wait for a stall.
            let _ = strike_now(mounted.volume(), &Fault::clear(), 0);
            return Err(Error::failed("interrupted"));
        }
        ending
    }

    /// Leaves the image in the state that every run starts from.
    pub fn set_up(&self, faults: &[Fault]) -> Result<Ending> {
        let mounted = self.conditions.mounter.mount(&self.image)??;
        for fault in faults {
            check_fault(mounted.volume(), fault).map_err(|error| {
                error
                    .about(format!("--fault {}", fault.name()))
                    .in_library("--fault ", "")
            })?;
        }
        let ending = self.step(Step::Setup, &mounted)?;
        mounted.unmount().map(|()| ending)
    }

    /// Leaves the image unmounted, as the faults have left it.
    pub fn execute(&self, strikes: &mut [Strike]) -> Result<Execution> {
        let mounted = self.conditions.mounter.mount(&self.image)??;
        self.slot.set(Some(self.conditions.slots.take()));
        let volume = mounted.volume();
        let output = Arc::clone(&self.output);
        // The program outlives the power by a moment, and what it prints then acknowledges nothing.
        volume.halt.on_power_cut(move || output.cut());
        let before = volume.request_counts()?;
        let outcomes: Vec<_> = strikes
            .iter()
            .map(|strike| strike.schedule(volume))
            .collect();
        let ending = self.step(Step::Run, &mounted)?;
        let after = volume.request_counts()?;
        strike_at_the_end(volume, strikes, outcomes)?;
        let _ = strike_now(volume, &Fault::clear(), 0);
        self.output
            .finish()
            .map_err(|cause| Error::io("cannot store the program's output", cause))?;
        let execution = Execution {
            ending,
            requests: RequestCounts {
                reads: after.reads - before.reads,
                writes: after.writes - before.writes,
                flushes: after.flushes - before.flushes,
            },
            sync_warning: mounted.sync_warning(),
        };
        // What an unmount cannot store is for the check to miss.
        match mounted.unmount() {
            Err(error) if error.is_transient() || strikes.is_empty() => Err(error),
            _ => Ok(execution),
        }
    }

    /// Mounts again, and says why the run has failed, if it has.
    pub fn judge(&self) -> Result<Option<Complaint>> {
        let mounted = match self.conditions.mounter.mount(&self.image)? {
            Ok(mounted) => mounted,
            Err(error) => {
                return Ok(Some(Complaint {
                    how: "the filesystem does not mount".to_owned(),
                    output: error.for_command().to_owned(),
                }));
            }
        };
        if let Ending::Failed(complaint) | Ending::TimedOut(complaint) =
            self.step(Step::Check, &mounted)?
        {
            return Ok(Some(complaint.about(Step::Check.name())));
        }
        self.slot.take();
        if mounted.volume().halt.has_lost_power() {
            return Err(Error::failed(
                "the power was cut during the check, which no test does by itself",
            ));
        }
        Ok(mounted
            .unmount_and_check()?
            .map(|complaint| complaint.about("the filesystem is not clean:")))
    }
}

impl Strike {
    /// None for the end.
    fn schedule(&self, volume: &Volume) -> Option<Outcome> {
        let fault = self
            .point
            .delay()
            .into_iter()
            .fold(self.fault.clone(), Fault::delayed);
        let scheduled =
            (self.point != Point::End).then(|| schedule_fault(volume, &fault, self.seed));
        scheduled?.ok().map(|scheduled| scheduled.1)
    }
}

/// Strikes with the faults that have not yet, in their order, while there is power.
fn strike_at_the_end(
    volume: &Volume,
    strikes: &mut [Strike],
    outcomes: Vec<Option<Outcome>>,
) -> Result<()> {
    cancel_pending_faults(volume)?;
    for (strike, outcome) in strikes.iter_mut().zip(outcomes) {
        let mut done = outcome.and_then(|outcome| outcome.get().cloned()?.ok());
        if !matches!(done, Some(Ok(_))) && !volume.halt.has_lost_power() {
            strike.point = Point::End;
            done = Some(strike_now(volume, &strike.fault, strike.seed));
        }
        strike.done = done.map(|done| done.map(|injection| injection.description));
    }
    Ok(())
}
