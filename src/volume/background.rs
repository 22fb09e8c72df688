//! What a mount does unasked: it strikes with scheduled faults, rebuilds, scrubs, and cleans a write buffer while it is idle.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use super::{losses::MAX_FILES_NAMED, open::Volume};
use crate::{
    array::{BackingDevice, IDLE_AFTER},
    error::{Error, Result},
    text::printable,
    timing::{Plan, park_until},
};

/// After a failure, such as a full host disk, the work rests this long.
const RETRY_AFTER: Duration = Duration::from_secs(5);

#[derive(Debug, Clone, Copy)]
pub(crate) struct BackgroundWork {
    pub rebuilds: bool,
    pub scrub_interval: Option<Duration>,
}

impl BackgroundWork {
    /// The threads end when the volume closes.
    pub fn start(self, volume: &Arc<Volume>) -> Result<()> {
        let spawn = |name: &str, work: Box<dyn FnOnce(&Volume) + Send>| {
            let volume = Arc::clone(volume);
            let thread = std::thread::Builder::new()
                .name(name.into())
                .spawn(move || work(&volume));
            thread.map(drop).map_err(Error::cannot_start_thread)
        };
        spawn("faults", Box::new(Volume::keep_striking))?;
        if self.rebuilds {
            spawn("rebuild", Box::new(Volume::keep_rebuilding))?;
        }
        if volume.with_device(|device| Ok(device.hybrid().is_some()))? {
            spawn("clean", Box::new(Volume::keep_cleaning))?;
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
    pub fn sleep_until(
        &self,
        until: Option<Instant>,
        is_due: impl Fn(&mut BackingDevice) -> bool,
    ) -> bool {
        let this = std::thread::current();
        self.sleepers.lock().push(this.clone());
        let is_open = loop {
            let is_due = self.contents.lock().device().map(&is_due);
            match is_due {
                _ if self.is_closing() => break false,
                Ok(false) if until.is_none_or(|until| Instant::now() < until) => park_until(until),
                _ => break is_due.is_ok(),
            }
        };
        self.sleepers
            .lock()
            .retain(|thread| thread.id() != this.id());
        is_open
    }

    fn may_work(&self) -> bool {
        self.is_writable() && !self.halt.has_lost_power()
    }

    fn back_off_after_failure(&self, attempt: &str, result: Result<()>) {
        if let Err(error) = result
            && !self.is_closing()
            && !self.halt.has_lost_power()
        {
            self.warn(&format_args!("cannot {attempt}: {error}"));
            self.sleep_until(Some(Instant::now() + RETRY_AFTER), |_| false);
        }
    }

    fn keep_rebuilding(&self) {
        while self.sleep_until(None, |device| self.may_work() && device.needs_rebuild()) {
            self.back_off_after_failure(
                "rebuild",
                self.rebuild(&mut |_, _| true)
                    .and_then(|_| self.repair_metadata()),
            );
        }
    }

    fn keep_scrubbing(&self, interval: Duration) {
        while self.sleep_until(Instant::now().checked_add(interval), |_| false) {
            if !self.may_work() {
                continue;
            }
            let scrub = self
                .scrub(&mut |_, _| true)
                .and_then(|corrected| self.finish_maintenance(corrected));
            if let Some(damaged) = scrub
                .as_ref()
                .ok()
                .map(|scrub| &scrub.damaged_files)
                .filter(|damaged| !damaged.is_empty())
            {
                let named = printable(
                    damaged[..damaged.len().min(MAX_FILES_NAMED)]
                        .join(", ")
                        .as_bytes(),
                );
                self.warn(&format_args!(
                    "a scrub found damage in {} of the files: {named}",
                    damaged.len()
                ));
            }
            self.back_off_after_failure("scrub", scrub.map(drop));
        }
    }

    fn keep_cleaning(&self) {
        let mut seen = 0;
        while self.sleep_until(None, |device| {
            self.may_work() && device.hybrid().is_some_and(|hybrid| hybrid.has_idle_work())
        }) {
            let mut plan = Plan::background();
            let cleaned = self.with_device(|device| {
                self.halt.check_power()?;
                let idle = device.hybrid().filter(|hybrid| {
                    std::mem::replace(&mut seen, hybrid.requests) == hybrid.requests
                });
                idle.map(|hybrid| hybrid.idle_step(&mut plan)).transpose()
            });
            self.timer.wait(plan);
            if cleaned == Ok(None) {
                std::thread::sleep(IDLE_AFTER);
            }
            self.back_off_after_failure("clean the write buffer", cleaned.map(drop));
        }
    }
}
