//! Rebuilds and scrubs, on demand and in the background. They go in small steps, and wait for the
//! sled after each, so that users keep their turn.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use serde::{Deserialize, Serialize};

use super::{
    Progress, Volume,
    open::{Contents, unmounted},
};
use crate::{
    Error, Result,
    device::Controller,
    media::State,
    model::{Lbn, Span},
    text::{printable, unicode},
    timing::Plan,
};

/// After a failure, such as a full host disk, the background work rests this long.
const RETRY_AFTER: Duration = Duration::from_secs(5);

/// The result of a scrub or a rebuild.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Scrub {
    /// The sectors that this run had to correct.
    pub corrected_sectors: u64,
    /// The sectors that cannot be read now.
    pub lost_sectors: u64,
    /// The files that cannot be read in full. A path that ends in `/` cannot be listed.
    pub damaged_files: Vec<String>,
}

/// What a mount does unasked.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Upkeep {
    pub rebuilds: bool,
    pub scrub_interval: Option<Duration>,
}

impl Upkeep {
    /// The threads end when the volume closes.
    pub fn start(self, volume: &Arc<Volume>) -> Result<()> {
        let spawn = |name: &str, work: Box<dyn FnOnce(&Volume) + Send>| {
            let volume = Arc::clone(volume);
            let thread = std::thread::Builder::new()
                .name(name.into())
                .spawn(move || work(&volume));
            thread
                .map(drop)
                .map_err(|cause| Error::io("cannot start a thread", cause))
        };
        if self.rebuilds && volume.is_writable {
            spawn("rebuild", Box::new(Volume::keep_rebuilding))?;
        }
        self.scrub_interval.map_or(Ok(()), |interval| {
            spawn(
                "scrub",
                Box::new(move |volume| volume.keep_scrubbing(interval)),
            )
        })
    }
}

impl Volume {
    /// Sleeps until `until`, or until `is_due`. False once the volume is closing.
    pub fn rest(&self, until: Option<Instant>, is_due: impl Fn(&mut Controller) -> bool) -> bool {
        let mut contents = self.contents.lock();
        while !self.is_closing() && contents.device().is_ok_and(|device| !is_due(device)) {
            match until {
                Some(until) if self.stirred.wait_until(&mut contents, until).timed_out() => break,
                Some(_) => {}
                None => self.stirred.wait(&mut contents),
            }
        }
        !self.is_closing() && contents.device().is_ok()
    }

    fn keep_rebuilding(&self) {
        while self.rest(None, |device| device.needs_rebuild()) {
            if let Err(error) = self
                .rebuild(&mut |_, _| true)
                .and_then(|_| self.mend_metadata())
                && !self.is_closing()
            {
                self.warn(&format_args!("cannot rebuild: {error}"));
                self.rest(Some(Instant::now() + RETRY_AFTER), |_| false);
            }
        }
    }

    fn keep_scrubbing(&self, interval: Duration) {
        while self.rest(Instant::now().checked_add(interval), |_| false) {
            match self
                .scrub(&mut |_, _| true)
                .and_then(|corrected| self.conclude(corrected))
            {
                Ok(Scrub { damaged_files, .. }) if !damaged_files.is_empty() => {
                    let named = printable(
                        damaged_files[..damaged_files.len().min(10)]
                            .join(", ")
                            .as_bytes(),
                    );
                    self.warn(&format_args!(
                        "a scrub found damage in {} of the files: {named}",
                        damaged_files.len()
                    ));
                }
                Err(error) if !self.is_closing() => {
                    self.warn(&format_args!("cannot scrub: {error}"))
                }
                _ => {}
            }
        }
    }

    /// Runs `step` until it has no more progress to report. Returns the sectors that it corrected.
    fn in_steps(
        &self,
        progress: Progress<'_>,
        mut step: impl FnMut(&mut Controller, &mut Plan) -> Result<Option<(u64, u64)>>,
    ) -> Result<u64> {
        let mut corrected = 0;
        loop {
            let mut plan = Plan::background();
            let stepped = self.with_device(|device| {
                let before = device.errors().corrected_sectors;
                let stepped = step(device, &mut plan);
                corrected += device.errors().corrected_sectors - before;
                stepped
            });
            self.timer.wait(plan);
            match stepped? {
                None => return Ok(corrected),
                Some(_) if self.is_closing() => return Err(unmounted()),
                Some((done, all)) if !progress(done, all) => {
                    return Err(Error::failed("interrupted"));
                }
                Some(_) => {}
            }
        }
    }

    pub(super) fn rebuild(&self, progress: Progress<'_>) -> Result<u64> {
        self.with_device(Controller::prepare_rebuild)?;
        self.in_steps(progress, |device, plan| {
            device.rebuild_step(plan)?;
            Ok(device.needs_rebuild().then(|| device.rebuild_progress()))
        })
    }

    pub(super) fn scrub(&self, progress: Progress<'_>) -> Result<u64> {
        let (written, cylinder) = self.with_device(|device| {
            device.mend_records()?;
            Ok((
                device.runs(device.everything(), State::Written),
                device.layout().geometry.sectors_per_cylinder(),
            ))
        })?;
        let mut cylinders: Vec<u64> = written
            .iter()
            .flat_map(|run| run.cut_at(cylinder))
            .map(|run| run.start.0 / cylinder)
            .collect();
        cylinders.dedup();
        let mut rest = (1..).zip(&cylinders);
        self.in_steps(progress, |device, plan| {
            let Some((done, nth)) = rest.next() else {
                return Ok(None);
            };
            device.scrub(Span::new(Lbn(nth * cylinder), cylinder), plan)?;
            Ok(Some((done, cylinders.len() as u64)))
        })
    }

    /// A lost copy of metadata is no lost data: the other copy restores it.
    fn mend_metadata(&self) -> Result<()> {
        let mut plan = Plan::background();
        let mended = self.with(|contents| match contents {
            Contents::Files(fs) => match fs.device().errors().lost_sectors {
                0 => Ok(()),
                _ => fs.planning(&mut plan, |fs| fs.mend_copies()),
            },
            _ => Ok(()),
        });
        self.timer.wait(plan);
        Ok(mended?)
    }

    /// Ends a scrub or a rebuild, and finds out what is lost.
    pub(super) fn conclude(&self, corrected_sectors: u64) -> Result<Scrub> {
        self.settle()?;
        self.mend_metadata()?;
        self.flush()?;
        self.with(|contents| {
            let device = contents.device()?;
            let lost = device.runs(device.everything(), State::Lost);
            let damaged = match contents.files() {
                Ok(fs) => fs.planning(&mut Plan::default(), |fs| fs.damaged_paths(&lost))?,
                Err(_) if self.is_raw() => {
                    Vec::from_iter(lost.first().map(|_| b"/device".to_vec()))
                }
                Err(_) => vec![b"/".to_vec()],
            };
            Ok(Scrub {
                corrected_sectors,
                lost_sectors: lost.iter().map(|run| run.sectors).sum(),
                damaged_files: damaged.iter().map(|path| unicode(path)).collect(),
            })
        })
    }
}
