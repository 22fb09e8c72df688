//! The commands that a volume answers. The answers are JSON, as they travel from a daemon.

use std::ffi::OsString;

use serde::{Deserialize, Serialize};

use super::{
    convert::{Conversion, convert},
    faults::Fault,
    inject::inject,
    maintenance::{Progress, maintain, rebuild, scrub, write_back},
    map::map,
    open::Volume,
    options::OpenOptions,
    place::place,
    report::{forget_deleted_losses, locate, snapshot, status, status_with_costs},
};
use crate::{
    error::{Error, Result},
    fs::ZoneChoice,
    media::Mode,
    model::Lbn,
};

#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) enum Request {
    Status {
        reset: bool,
    },
    Costs {
        reset: bool,
        most_files: usize,
    },
    Snapshot {
        with_fill: bool,
    },
    Map(Vec<OsString>),
    Locate(u64),
    Inject(Fault),
    Rebuild,
    Scrub,
    WriteBack,
    Restock(usize),
    Convert {
        conversion: Conversion,
        dry_run: bool,
    },
    Place {
        paths: Vec<OsString>,
        choice: ZoneChoice,
    },
}

impl Request {
    fn changes_the_image(&self) -> bool {
        matches!(
            self,
            Self::Rebuild
                | Self::Scrub
                | Self::WriteBack
                | Self::Restock(_)
                | Self::Place { .. }
                | Self::Convert { dry_run: false, .. }
        ) || matches!(self, Self::Inject(fault) if fault.kind.is_lasting())
    }

    /// How an image that is not mounted is opened for this.
    pub fn open_options(&self) -> OpenOptions<'static> {
        let mode = if self.changes_the_image() {
            Mode::ReadWrite { host_sync: true }
        } else {
            Mode::ReadOnly
        };
        let with_files = match self.clone() {
            Self::Status { .. }
            | Self::Costs { .. }
            | Self::Restock(_)
            | Self::Snapshot { with_fill: false } => false,
            Self::Inject(mut fault) => fault.path_mut().is_some() || fault.is_wear(),
            _ => true,
        };
        OpenOptions {
            takes_unusable: matches!(self, Self::Locate(_)),
            ..OpenOptions::offline(mode, with_files)
        }
    }
}

pub(crate) fn json(answer: impl Serialize) -> Result<String> {
    serde_json::to_string(&answer).map_err(|cause| Error::io("cannot write the answer", cause))
}

pub(crate) fn answer(volume: &Volume, request: &Request, progress: Progress<'_>) -> Result<String> {
    if request.changes_the_image() {
        volume.halt.check_power()?;
    }
    // A dry run too, so that nobody is shown a plan that the mount would then refuse.
    let is_mounted_conversion = volume.is_mounted && matches!(request, Request::Convert { .. });
    if (request.changes_the_image() || is_mounted_conversion) && !volume.is_writable() {
        return Err(Error::failed(format!(
            "{} is mounted read-only; unmount it, or remount it with -o remount,rw",
            volume.name
        ))
        .in_library("remount it with -o remount,rw", "mount it for writing"));
    }
    match request {
        Request::Status { reset } => {
            volume.notice_dead_members();
            forget_deleted_losses(volume);
            json(status(volume, *reset)?)
        }
        Request::Costs { .. } if !volume.is_mounted => Err(Error::invalid(format!(
            "{} is not mounted, and only a mount counts where its time goes; name the mount point",
            volume.name
        ))),
        Request::Costs { reset, most_files } => {
            json(status_with_costs(volume, *reset, Some(*most_files))?)
        }
        Request::Snapshot { with_fill } => json(snapshot(volume, *with_fill)?),
        Request::Map(paths) => json(map(volume, paths)?),
        Request::Locate(lbn) => json(locate(volume, Lbn(*lbn))?),
        Request::Inject(fault) => json(inject(volume, fault, progress)?),
        Request::Rebuild => json(maintain(volume, || rebuild(volume, progress))?),
        Request::Scrub => json(maintain(volume, || scrub(volume, progress))?),
        Request::WriteBack => {
            // The report comes first, because its commits would leave something dirty again.
            let result = maintain(volume, || Ok(0))?;
            write_back(volume, progress)?;
            volume.sync_image()?;
            json(result)
        }
        Request::Convert {
            conversion,
            dry_run,
        } => json(convert(volume, *conversion, *dry_run, progress)?),
        Request::Place { paths, choice } => json(place(volume, paths, *choice, progress)?),
        Request::Restock(count) => {
            volume.with_device(|device| {
                volume.image.check_still_writable()?;
                let restocked = device.restock(*count);
                volume.timer.grow_to(device.drives()?);
                restocked
            })?;
            json(status(volume, false)?)
        }
    }
}
