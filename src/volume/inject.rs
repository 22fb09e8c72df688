//! Injecting a fault into a volume that is in use: what has to be written before it, and the thread that waits for its time.

use std::time::{Duration, Instant};

use super::{
    commit::commit_until_clean,
    contents::{Contents, VolumeFs, unmounted},
    faults::{Deliveries, Fault, FaultKind, Injection, Life, Outcome},
    maintenance::{Progress, allow_repairs},
    open::Volume,
};
use crate::{
    error::{Error, Result},
    host_interface::Moment,
    timing::{Plan, park_until},
};

const WAIT_STEP: Duration = Duration::from_millis(2);

/// Returns when the fault has struck. A delayed one only has to be scheduled, unless it is to be waited for.
pub(super) fn inject(volume: &Volume, fault: &Fault, progress: Progress<'_>) -> Result<Injection> {
    // Damage that is done at once checks its own arguments.
    if fault.needs_mount() {
        if !volume.is_mounted {
            return Err(Error::invalid(match fault.kind {
                _ if fault.delay.is_some() => {
                    "a fault that waits needs a mount; mount the image and name the mount point"
                }
                FaultKind::Wear(_) => {
                    "this fault lasts as long as a mount; name a mount point, or give the years of wear with --for"
                }
                _ => {
                    "this fault lasts as long as a mount; mount the image and name the mount point"
                }
            }));
        }
        check_fault(volume, fault)?;
    }
    // Short, to be easy to type again.
    let seed = fault.seed.unwrap_or_else(|| rand::random::<u32>().into());
    if !fault.is_power_cut() {
        empty_write_buffer(volume);
    }
    if fault.delay.is_some() {
        let (scheduled, outcome) = schedule_fault(volume, fault, seed)?;
        return if fault.waits {
            await_strike(&outcome, progress)
        } else {
            Ok(scheduled)
        };
    }
    match fault.kind {
        _ if fault.years_of_wear().is_some() => wear_for_years(volume, fault, seed, progress),
        FaultKind::Requests(_) | FaultKind::Wear(_) => strike_now(volume, fault, seed),
        FaultKind::Medium(_) | FaultKind::Noise(_) => {
            commit_until_clean(volume)?;
            let injection = strike_now(volume, fault, seed)?;
            volume.sync_image()?;
            Ok(injection)
        }
    }
}

/// Requests are served between two crashes. A mount's own scrubs count, unless the fault names others.
fn wear_for_years(
    volume: &Volume,
    fault: &Fault,
    seed: u64,
    progress: Progress<'_>,
) -> Result<Injection> {
    check_fault(volume, fault)?;
    allow_repairs(volume);
    commit_until_clean(volume)?;
    let mut life = volume.without_noise(|contents| Life::new(contents, fault, seed))?;
    life.default_to_scrubs(volume.scrub_interval());
    let step = |life: &mut Life, contents: &mut Contents| {
        volume.halt.check_power()?;
        volume.image.check_still_writable()?;
        let goes_on = life.step(contents);
        volume.faults.drop_caches(contents);
        goes_on
    };
    while volume.without_noise(|contents| step(&mut life, contents))? {
        if volume.is_closing() {
            return Err(unmounted());
        }
        if !progress((1e3 * life.progress()) as u64, 1000) {
            return Err(Error::failed(
                "interrupted; the tips that have crashed so far stay dead",
            ));
        }
    }
    let injection = volume.without_noise(|contents| {
        let struck = life.finish(contents)?;
        volume.faults.record_strike(contents, fault, seed, struck)
    })?;
    volume.sync_image()?;
    Ok(injection)
}

/// Data that is read from the buffer would hide a fault of the device. What the device refuses stays there.
fn empty_write_buffer(volume: &Volume) {
    let mut plan = Plan::default();
    let _ = volume.without_noise(|contents| {
        let fs = contents.files()?;
        fs.planning(&mut plan, |fs| fs.in_background(VolumeFs::write_back_all))
    });
    volume.timer.start_at(Instant::now(), plan);
}

pub(crate) fn check_fault(volume: &Volume, fault: &Fault) -> Result<()> {
    volume.with_device(|device| volume.faults.check(device, fault, volume.is_raw()))
}

/// Commits nothing first.
pub(crate) fn strike_now(volume: &Volume, fault: &Fault, seed: u64) -> Result<Injection> {
    volume.with(|contents| {
        volume
            .faults
            .strike(&mut volume.fault_context(contents), fault, seed)
    })
}

/// Takes a fault that has been checked. One without a delay strikes at once.
pub(crate) fn schedule_fault(
    volume: &Volume,
    fault: &Fault,
    seed: u64,
) -> Result<(Injection, Outcome)> {
    volume.with(|contents| {
        volume
            .faults
            .schedule(&mut volume.fault_context(contents), fault, seed)
    })
}

pub(crate) fn cancel_pending_faults(volume: &Volume) -> Result<usize> {
    volume.with_device(|device| Ok(volume.faults.cancel(device, "the program ended")))
}

pub(crate) fn deliveries(volume: &Volume) -> Result<Deliveries> {
    volume.with_device(|device| Ok(volume.faults.deliveries(device, &volume.timer)))
}

/// Comes after each operation of a program. If a fault waits for this one, a commit falls here first, as that of
/// a timer or of a neighbor's `fsync` could.
pub(crate) fn note_change(fs: &mut VolumeFs) {
    if !fs.has_unsynced_operations() {
        return;
    }
    let interface = &mut fs.device().interface;
    interface.counts.changes += 1;
    let moment = Moment::AfterChange(interface.counts.changes);
    if interface.awaits(moment) {
        // It is not the program's, so it meets none of the program's faults, and nobody waits for it.
        fs.device().mute_faults(true);
        let _ = fs.planning(&mut Plan::default(), VolumeFs::commit);
        fs.device().mute_faults(false);
        fs.device().reach(moment);
    }
}

/// The work of the thread that waits for the times.
pub(super) fn keep_striking(volume: &Volume) {
    volume.faults.watch_from_this_thread();
    while !volume.is_closing() {
        let next = volume.faults.next_time();
        let now = Instant::now();
        if next.is_some_and(|next| next <= now) {
            volume.with(|contents| {
                let context = &mut volume.fault_context(contents);
                volume.faults.strike_by_time(context, now);
                volume.faults.wear_tips(context, now);
            });
        } else {
            park_until(next.into_iter().chain(volume.faults.stall_end()).min());
        }
        volume.faults.release_stalled(&volume.timer);
    }
    volume.faults.end_stall();
    volume.faults.release_stalled(&volume.timer);
}

/// The fault stays pending if the caller gives up.
fn await_strike(outcome: &Outcome, progress: Progress<'_>) -> Result<Injection> {
    loop {
        match outcome.get() {
            Some(Ok(struck)) => return struck.clone(),
            Some(Err(cause)) => {
                return Err(Error::failed(format!("{cause} before the fault struck")));
            }
            None if progress(0, 1) => std::thread::sleep(WAIT_STEP),
            None => return Err(Error::failed("interrupted")),
        }
    }
}
