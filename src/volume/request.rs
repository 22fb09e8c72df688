//! The commands that a volume answers. The answers are JSON, as they travel from a daemon.

use std::ffi::OsString;

use serde::{Deserialize, Serialize};

use super::{
    fault::Fault,
    maintenance::Mended,
    open::{Opening, Volume},
};
use crate::{
    error::{Error, Result},
    media::Mode,
    model::Lbn,
};

/// Is told how much of how much is done, and says whether to go on.
pub(crate) type Progress<'a> = &'a mut dyn FnMut(u64, u64) -> bool;

#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) enum Request {
    Status { reset: bool },
    Scene { with_fill: bool },
    Map(Vec<OsString>),
    Locate(u64),
    Inject(Fault),
    Rebuild,
    Scrub,
    WriteBack,
    Restock(usize),
}

impl Request {
    fn changes_the_image(&self) -> bool {
        matches!(
            self,
            Self::Rebuild | Self::Scrub | Self::WriteBack | Self::Restock(_)
        ) || matches!(self, Self::Inject(fault) if fault.is_lasting())
    }

    /// How an image that is not mounted is opened for this.
    pub fn opening(&self) -> Opening<'static> {
        let mode = if self.changes_the_image() {
            Mode::Change { host_sync: true }
        } else {
            Mode::Look
        };
        let with_files = match self.clone() {
            Self::Status { .. }
            | Self::Locate(_)
            | Self::Restock(_)
            | Self::Scene { with_fill: false } => false,
            Self::Inject(mut fault) => fault.path_mut().is_some(),
            _ => true,
        };
        Opening::offline(mode, with_files)
    }
}

pub(crate) fn json(answer: impl Serialize) -> Result<String> {
    serde_json::to_string(&answer).map_err(|cause| Error::io("cannot write the answer", cause))
}

impl Volume {
    pub fn answer(&self, request: &Request, progress: Progress<'_>) -> Result<String> {
        if request.changes_the_image() && !self.is_writable {
            return Err(Error::failed(format!(
                "{} is mounted read-only; unmount it first",
                self.name
            )));
        }
        match request {
            Request::Status { reset } => {
                self.notice_dead_members();
                self.forget_deleted_losses();
                json(self.status(*reset)?)
            }
            Request::Scene { with_fill } => json(self.scene(*with_fill)?),
            Request::Map(paths) => json(self.map(paths)?),
            Request::Locate(lbn) => json(self.locate(Lbn(*lbn))?),
            Request::Inject(fault) => json(self.inject(fault)?),
            Request::Rebuild => json(self.mend(|| self.rebuild(progress))?),
            Request::Scrub => json(self.mend(|| self.scrub(progress))?),
            Request::WriteBack => {
                // Concluding may commit, which would leave something dirty again.
                let result = self.mend(|| Ok(0))?;
                self.write_back(progress)?;
                self.flush()?;
                json(result)
            }
            Request::Restock(count) => {
                self.with_device(|device| {
                    let restocked = device.restock(*count);
                    self.timer.grow_to(device.drives()?);
                    restocked
                })?;
                json(self.status(false)?)
            }
        }
    }

    fn mend(&self, work: impl FnOnce() -> Result<u64>) -> Result<Mended> {
        self.settle()?;
        let corrected = work()?;
        if !self.is_mounted {
            // That discards what a crash left behind. A damaged tree still gets its copies mended.
            let _ = self.with(|contents| {
                contents
                    .files()
                    .and_then(|fs| fs.start_writing().inspect_err(|_| fs.allow_mending()))
            });
        }
        self.conclude(corrected)
    }
}
