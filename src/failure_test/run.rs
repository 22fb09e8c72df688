//! One run: a copy of the image, the program with its faults, a new mount, and the checks.

use std::{
    cell::RefCell,
    fs::{File, Permissions},
    os::unix::fs::{FileExt, PermissionsExt},
    path::{Path, PathBuf},
    time::Duration,
};

use tempfile::TempDir;

use super::{
    server::Server,
    slots::{JobSlot, JobSlots},
    strike::{Armed, Strike},
};
use crate::{
    error::{Error, Result},
    harness::{
        Complaint, Context, Ending, MountedFilesystem, Mounter, Output, Program, Scratch, Step,
        copy_image, let_others_pass,
    },
    host_interface::RequestCounts,
    media::scratch_directory,
    text::show_path,
    timing::Plan,
    volume::{Fault, Volume, check_fault, strike_now},
};

/// What all runs of a test share.
#[derive(Clone, Copy)]
pub(super) struct Conditions<'a> {
    pub program: &'a dyn Program,
    pub mounter: &'a Mounter<'a>,
    pub scratch: &'a Scratch,
    pub slots: &'a JobSlots,
    /// Whether the program's standard output is to be one.
    pub wants_terminal: bool,
    pub timeout: Duration,
    pub must_stop: &'a (dyn Fn() -> bool + Sync),
}

/// What the program's part of a run has shown.
#[derive(Clone, Copy, Default)]
pub(super) struct Execution {
    pub requests: RequestCounts,
    pub sync_warning: Option<&'static str>,
    pub seems_buffered: bool,
    pub lacks_terminal: bool,
}

impl Execution {
    /// Says why failures may be false, or a pass may prove little.
    pub fn warnings(self, has_failures: bool, cuts_power: bool) -> Vec<String> {
        let has_passed = !has_failures;
        let sync_warning = self.sync_warning.unwrap_or_default();
        let warnings = [
            (
                has_failures && cuts_power && !sync_warning.is_empty(),
                sync_warning,
            ),
            (
                has_passed && cuts_power && self.requests.flushes > 0 && self.seems_buffered,
                "the program's output came only at the end, or most of it at once, so the power cuts before then had hardly an acknowledgment to check; if it prints sooner, it or a pipe in its command holds the output back: flush each line",
            ),
            (
                has_passed && self.lacks_terminal,
                "this host gives no terminal, so the program printed into a pipe, where it may hold its acknowledgments back; mount /dev/pts, or let it flush each line and give --pipe",
            ),
        ];
        due_warnings(warnings).collect()
    }
}

/// Takes warnings, each with whether it is due.
pub(super) fn due_warnings<const N: usize>(
    warnings: [(bool, &'static str); N],
) -> impl Iterator<Item = String> {
    let due = warnings.into_iter().filter(|warning| warning.0);
    due.map(|warning| warning.1.to_owned())
}

/// How a step went. Each complaint names what it is about.
pub(super) struct StepEnd {
    pub ending: Ending,
    /// Whether the step has had its turn, which it has not if the server did not come up.
    pub has_started: bool,
    /// Whether a server has failed during the step, or has not stopped in time.
    pub server_ending: Ending,
}

pub(super) struct Run<'a> {
    pub conditions: Conditions<'a>,
    pub image: PathBuf,
    pub output: Output,
    pub output_path: PathBuf,
    pub errors: Output,
    /// Held from the first mount to the end of the check.
    slot: RefCell<Option<JobSlot<'a>>>,
    directory: TempDir,
}

impl<'a> Run<'a> {
    /// Starts without an image.
    pub fn new(conditions: Conditions<'a>) -> Result<Self> {
        let directory = scratch_directory(Some(&conditions.scratch.path), "run")?;
        let output_path = directory.path().join("output");
        let refuse = |cause| Error::cannot_create(show_path(&output_path), cause);
        let_others_pass(directory.path()).map_err(refuse)?;
        let file = File::create_new(&output_path).map_err(refuse)?;
        file.set_permissions(Permissions::from_mode(0o644))
            .map_err(refuse)?;
        Ok(Self {
            conditions,
            image: directory.path().join("dev.img"),
            output: Output::new(Some(file), conditions.wants_terminal).map_err(refuse)?,
            errors: Output::log().map_err(refuse)?,
            output_path,
            slot: RefCell::new(None),
            directory,
        })
    }

    pub fn from_image(conditions: Conditions<'a>, image: &Path) -> Result<Self> {
        let run = Self::new(conditions)?;
        copy_image(image, &run.image).map(|()| run)
    }

    /// The number of its slot. It waits for one, unless it has one.
    pub fn job(&self) -> usize {
        let mut slot = self.slot.borrow_mut();
        slot.get_or_insert_with(|| self.conditions.slots.take())
            .number
    }

    /// The inner error says that the filesystem cannot be mounted. One job alone needs no namespace to be at the common path.
    pub fn mount(&self, image: &Path) -> Result<Result<MountedFilesystem>> {
        self.job();
        let Conditions {
            mounter,
            scratch,
            slots,
            ..
        } = self.conditions;
        let mounted = match slots.count {
            1 => mounter.mount(image, &scratch.common_path),
            _ => mounter.mount(image, &self.directory.path().join("mnt")),
        }?;
        if let Ok(volume) = mounted.as_ref().map(MountedFilesystem::volume)
            && !volume.is_raw()
        {
            volume.with_files(&mut Plan::default(), |fs| {
                fs.write_overwrites_through();
                Ok(())
            })?;
        }
        Ok(mounted)
    }

    /// Starts the server, lets `around` call the step, and stops the server.
    pub fn step(
        &self,
        step: Step,
        mounted: &MountedFilesystem,
        around: impl FnOnce(&dyn Fn() -> Result<Ending>) -> Result<Ending>,
    ) -> Result<StepEnd> {
        let Conditions {
            program,
            timeout,
            must_stop,
            scratch,
            ..
        } = self.conditions;
        let context = &Context {
            mount_point: &mounted.directory,
            common_path: &scratch.common_path,
            job: self.job(),
            output: &self.output,
            output_path: &self.output_path,
            errors: &self.errors,
            timeout,
            must_stop: &|| must_stop() || mounted.volume().halt.has_lost_power(),
            end_stall: &|| mounted.volume().end_stall(),
        };
        let refuse = |cause| Error::io("cannot run the server", cause);
        let serve = || {
            let started = program
                .server()
                .map(|commands| Server::start(commands, context));
            let server = match started.transpose().map_err(refuse)?.transpose() {
                Ok(server) => server,
                Err(ending) => {
                    return Ok(StepEnd {
                        ending,
                        has_started: false,
                        server_ending: Ending::Succeeded,
                    });
                }
            };
            let ending = around(&|| program.execute(step, context))?.map(|complaint| {
                server
                    .iter()
                    .fold(complaint.about(step.name()), |complaint, server| {
                        server.with_log(complaint)
                    })
            });
            let server_ending = server
                .map_or(Ok(Ending::Succeeded), Server::stop)
                .map_err(refuse)?;
            Ok(StepEnd {
                ending,
                has_started: true,
                server_ending,
            })
        };
        let end = serve();
        if must_stop() {
            // An unmount would wait for a stall.
            let _ = strike_now(mounted.volume(), &Fault::clear(), 0);
            return Err(Error::failed("interrupted"));
        }
        end
    }

    /// Leaves the image in the state that every run starts from.
    pub fn set_up(&self, faults: &[Fault]) -> Result<StepEnd> {
        let mounted = self.mount(&self.image)??;
        for fault in faults {
            check_fault(mounted.volume(), fault).map_err(|error| {
                error
                    .about(format!("--fault {}", fault.name()))
                    .in_library("--fault ", "")
            })?;
        }
        let end = self.step(Step::Setup, &mounted, |step| step())?;
        mounted.unmount()?;
        self.slot.take();
        Ok(end)
    }

    /// Leaves the image unmounted, as the faults have left it.
    pub fn execute(&self, strikes: &mut [Strike]) -> Result<(StepEnd, Execution)> {
        let mounted = self.mount(&self.image)??;
        let (end, execution) = self.execute_on(&mounted, |step| {
            let armed = Armed::new(mounted.volume(), strikes)?;
            let ending = step()?;
            armed.finish().map(|()| ending)
        })?;
        // What an unmount cannot store is for the check to miss.
        match mounted.unmount() {
            Err(error) if error.is_transient() || strikes.is_empty() => Err(error),
            _ => Ok((end, execution)),
        }
    }

    /// `around` calls the program, once a server is ready.
    pub fn execute_on(
        &self,
        mounted: &MountedFilesystem,
        around: impl FnOnce(&dyn Fn() -> Result<Ending>) -> Result<Ending>,
    ) -> Result<(StepEnd, Execution)> {
        let volume = mounted.volume();
        let program = self.conditions.program;
        self.watch(volume)?;
        let mut execution = Execution {
            sync_warning: mounted.sync_warning(),
            lacks_terminal: self.conditions.wants_terminal && !self.output.is_terminal(),
            ..Execution::default()
        };
        let end = self.step(Step::Run, mounted, |step| {
            let before = volume.request_counts()?;
            let ending = around(step)?;
            execution.requests = volume.request_counts()?.since(before);
            execution.seems_buffered =
                program.check_command().is_some() && self.output.seems_buffered(program.has_pipe());
            Ok(ending)
        })?;
        self.output
            .finish()
            .map_err(|cause| Error::io("cannot store the program's output", cause))?;
        Ok((end, execution))
    }

    /// For another run of the program on the same mount.
    pub fn renew_output(&mut self) -> Result<()> {
        let refuse = |cause| Error::cannot_create(show_path(&self.output_path), cause);
        let file = File::create(&self.output_path).map_err(refuse)?;
        self.output = Output::new(Some(file), self.conditions.wants_terminal).map_err(refuse)?;
        self.errors = Output::log().map_err(refuse)?;
        Ok(())
    }

    /// Gives the check this as the program's output. Emptying the file first would make the host's ext4 flush it.
    pub fn set_output(&self, output: &[u8]) -> Result<()> {
        let write = |file: File| {
            file.write_all_at(output, 0)?;
            file.set_len(output.len() as u64)
        };
        let opened = File::options()
            .write(true)
            .create(true)
            .truncate(false)
            .open(&self.output_path);
        opened
            .and_then(write)
            .map_err(|cause| Error::cannot_create(show_path(&self.output_path), cause))
    }

    /// The program outlives the power by a moment, and what it prints then acknowledges nothing.
    fn watch(&self, volume: &Volume) -> Result<()> {
        let records = [self.output.record(), self.errors.record()];
        volume
            .halt
            .on_power_cut(move || records.iter().for_each(|record| record.cut()));
        let record = self.output.record();
        volume.on_flush(move || record.note_flush())
    }

    /// Mounts again, and says why the run has failed, if it has.
    pub fn judge(&self) -> Result<Option<Complaint>> {
        let mounted = match self.mount(&self.image)? {
            Ok(mounted) => mounted,
            Err(error) => {
                let output = error.for_command().to_owned();
                return Ok(Some(Complaint::new(
                    "the filesystem does not mount",
                    output,
                )));
            }
        };
        let end = self.step(Step::Check, &mounted, |step| step())?;
        if let Some(complaint) = end.ending.complaint() {
            return Ok(Some(complaint));
        }
        if mounted.volume().halt.has_lost_power() {
            return Err(Error::failed(
                "the power was cut during the check, which no test does by itself",
            ));
        }
        let unclean = mounted.unmount_and_check(|| drop(self.slot.take()))?;
        Ok(end
            .server_ending
            .complaint()
            .or(unclean.map(|complaint| complaint.about("the filesystem is not clean:"))))
    }
}
