//! What a mount does unasked: it strikes with scheduled faults, rebuilds, scrubs, and cleans a hybrid while it is idle.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use super::{
    inject::keep_striking,
    losses::MAX_FILES_NAMED,
    maintenance::{finish_maintenance, rebuild, repair_metadata, scrub},
    open::Volume,
};
use crate::{
    array::IDLE_AFTER,
    error::{Error, Result},
    text::printable,
    timing::Plan,
};

/// After a failure, such as a full host disk, the work rests this long.
const RETRY_AFTER: Duration = Duration::from_secs(5);

#[derive(Debug, Clone, Copy)]
pub(crate) struct BackgroundWork {
    pub rebuilds: bool,
    pub idle_cleaning: bool,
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
        spawn("faults", Box::new(keep_striking))?;
        if self.rebuilds {
            spawn("rebuild", Box::new(keep_rebuilding))?;
        }
        if volume.with_device(|device| Ok(device.hybrid().is_some()))? {
            spawn(
                "clean",
                Box::new(move |volume| keep_cleaning(volume, self.idle_cleaning)),
            )?;
        } else if self.idle_cleaning {
            volume.warn(&"--idle-cleaning has no effect, because this is no hybrid");
        }
        self.scrub_interval.map_or(Ok(()), |interval| {
            volume.note_scrub_interval(interval);
            spawn(
                "scrub",
                Box::new(move |volume| keep_scrubbing(volume, interval)),
            )
        })
    }
}

fn may_work(volume: &Volume) -> bool {
    volume.is_writable() && !volume.halt.has_lost_power()
}

fn back_off_after_failure(volume: &Volume, attempt: &str, result: Result<()>) {
    if let Err(error) = result
        && !volume.is_closing()
        && !volume.halt.has_lost_power()
    {
        volume.warn(&format_args!("cannot {attempt}: {}", error.for_command()));
        volume.sleep_until(Some(Instant::now() + RETRY_AFTER), |_| false);
    }
}

fn keep_rebuilding(volume: &Volume) {
    while volume.sleep_until(None, |device| may_work(volume) && device.needs_rebuild()) {
        back_off_after_failure(
            volume,
            "rebuild",
            rebuild(volume, &mut |_, _| true).and_then(|_| repair_metadata(volume)),
        );
    }
}

fn keep_scrubbing(volume: &Volume, interval: Duration) {
    while volume.sleep_until(Instant::now().checked_add(interval), |_| false) {
        if !may_work(volume) {
            continue;
        }
        let scrub = scrub(volume, &mut |_, _| true)
            .and_then(|corrected| finish_maintenance(volume, corrected));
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
            volume.warn(&format_args!(
                "a scrub found damage in {} of the files: {named}",
                damaged.len()
            ));
        }
        back_off_after_failure(volume, "scrub", scrub.map(drop));
    }
}

fn keep_cleaning(volume: &Volume, cleans_cache: bool) {
    let mut seen = 0;
    // A remount opens the hybrid anew, so it is told again each time.
    while volume.sleep_until(None, |device| {
        device.hybrid().is_some_and(|hybrid| {
            if cleans_cache {
                hybrid.clean_when_idle();
            }
            may_work(volume) && hybrid.has_idle_work()
        })
    }) {
        let mut plan = Plan::background();
        let cleaned = volume.with_device(|device| {
            volume.halt.check_power()?;
            let idle = device
                .hybrid()
                .filter(|hybrid| std::mem::replace(&mut seen, hybrid.requests) == hybrid.requests);
            idle.map(|hybrid| hybrid.idle_step(&mut plan)).transpose()
        });
        volume.timer.wait(plan);
        if cleaned == Ok(None) {
            std::thread::sleep(IDLE_AFTER);
        }
        back_off_after_failure(volume, "write back to the disk", cleaned.map(drop));
    }
}
