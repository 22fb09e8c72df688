//! One job's mount. It stays for the whole test: what a command changes is recorded, and so can be undone.

use std::{
    path::{Path, PathBuf},
    sync::Arc,
};

use super::{
    file_fault::ArmedFault,
    patch::Patch,
    recorder::Recorder,
    state::{Recording, State},
};
use crate::{
    crash_model::{Crash, Tree},
    error::{Error, Result},
    failure_test::{
        kept::keep_failure,
        report::TestFailure,
        run::{Conditions, Execution, Run, StepEnd},
    },
    fs::{FsError, FsResult, Operation, Subject},
    harness::{Complaint, MountedFilesystem, Step},
    mount::Outdated,
    timing::Plan,
    volume::{Observer, Origin, Volume, VolumeFs},
};

/// What each job starts from.
#[derive(Clone, Copy)]
pub(super) struct Setup<'a> {
    pub conditions: Conditions<'a>,
    pub image: &'a Path,
    /// A copy of that image, from which the files of the setup come back.
    pub volume: &'a Volume,
}

pub(super) struct Workspace<'a> {
    mounted: MountedFilesystem,
    run: Run<'a>,
    setup: Setup<'a>,
    recorder: Arc<Recorder>,
    /// What the mount holds.
    tree: Tree,
}

impl<'a> Workspace<'a> {
    pub fn new(setup: Setup<'a>) -> Result<Self> {
        let run = Run::from_image(setup.conditions, setup.image)?;
        let mounted = run.mount(&run.image)??;
        let recorder = Arc::<Recorder>::default();
        mounted.volume().observe(recorder.clone());
        Ok(Self {
            mounted,
            run,
            setup,
            recorder,
            tree: Tree::default(),
        })
    }

    fn with_files<T>(&self, work: impl FnOnce(&mut VolumeFs) -> FsResult<T>) -> Result<T> {
        let done = self.mounted.volume().with_files(&mut Plan::default(), work);
        let explain = |error| match error {
            FsError::NotPermitted => Error::invalid(
                "a file that changes is immutable or append-only; leave chattr out of the test",
            ),
            error => Error::from(error),
        };
        done.map_err(|error| explain(error).about("cannot build a state of the files"))
    }

    fn load(&mut self, state: &State) -> Result<()> {
        let outdated = self.with_files(|fs| {
            let inodes = &mut self.recorder.lock().inodes;
            Patch::new(fs, inodes, self.setup.volume, state).apply(&self.tree)
        })?;
        self.mounted.forget(&outdated);
        self.tree = state.tree.clone();
        Ok(())
    }

    fn begin(&self, keeps_data: bool, step: Step) {
        let directory = keeps_data.then(|| self.setup.conditions.scratch.path.clone());
        let output = (step == Step::Run).then(|| self.run.output.record());
        self.recorder.begin(directory, output);
    }

    fn finish(&mut self) -> Result<Recording> {
        self.mounted.hand_over_stores();
        let recording = self.recorder.finish()?;
        let end = Crash::without_losses(recording.record.calls.len());
        self.tree = self.tree.after(&recording.record, &end);
        Ok(recording)
    }

    /// Runs the program from the setup.
    pub fn run_program(
        &mut self,
        fault: Option<ArmedFault>,
    ) -> Result<(StepEnd, Execution, Arc<Recording>)> {
        self.load(&State::default())?;
        self.run.renew_output()?;
        self.begin(true, Step::Run);
        let executed = self.run.execute_on(&self.mounted, |step| {
            self.recorder.during_run(fault, || {
                let ending = step();
                self.mounted.hand_over_stores();
                ending
            })
        });
        let recording = self.finish()?;
        executed.map(|(end, execution)| (end, execution, recording.into()))
    }

    /// Also returns the check's own calls. States can be built from them only if it `keeps_data`.
    pub fn check(
        &mut self,
        state: &State,
        keeps_data: bool,
    ) -> Result<(Option<Complaint>, Recording)> {
        self.load(state)?;
        self.run.set_output(state.output())?;
        self.begin(keeps_data, Step::Check);
        let end = self.run.step(Step::Check, &self.mounted, |step| step());
        let mut recording = self.finish()?;
        recording.record.run = 0..recording.record.calls.len();
        let end = end?;
        let complaint = end.ending.complaint().or(end.server_ending.complaint());
        Ok((complaint, recording))
    }

    pub fn inspect<T>(
        &mut self,
        state: &State,
        look: impl FnOnce(&mut VolumeFs) -> FsResult<T>,
    ) -> Result<T> {
        self.load(state)?;
        self.with_files(look)
    }

    /// Records a change of a file that no program has made.
    pub fn change(&mut self, operation: Operation<'_>) -> Result<Arc<Recording>> {
        self.begin(true, Step::Check);
        let applied = self.with_files(|fs| self.recorder.apply(fs, operation, Origin::default()));
        let mut outdated = Outdated::default();
        if let Subject::File(ino) = operation.subject() {
            outdated.inodes.insert(ino);
        }
        self.mounted.forget(&outdated);
        let recording = self.finish()?;
        applied.map(|_| recording.into())
    }

    /// Saves a state in `parent`, under a name that starts with `stem`. Returns its directory.
    pub fn keep(
        mut self,
        state: &State,
        parent: &Path,
        stem: &str,
        failure: &mut TestFailure,
    ) -> Result<PathBuf> {
        self.load(state)?;
        self.run.set_output(state.output())?;
        self.mounted.unmount()?;
        keep_failure(&self.run, &self.run.image, &parent.join(stem), failure)
    }
}
