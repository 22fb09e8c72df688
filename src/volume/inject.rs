//! Injecting a fault into a volume that is in use: what has to be written before it, and the thread that waits for its time.

use std::time::{Duration, Instant};

use super::{
    contents::VolumeFs,
    faults::{Fault, FaultKind, Injection, Outcome},
    maintenance::Progress,
    open::Volume,
};
use crate::{
    error::{Error, Result},
    host_interface::RequestCounts,
    timing::{Plan, park_until},
};

const WAIT_STEP: Duration = Duration::from_millis(2);

impl Volume {
    /// Returns when the fault has struck. A delayed one only has to be scheduled, unless it is to be waited for.
    pub(super) fn inject(&self, fault: &Fault, progress: Progress<'_>) -> Result<Injection> {
        // Damage that is done at once checks its own arguments.
        if fault.needs_mount() {
            if !self.is_mounted {
                return Err(Error::invalid(
                    "this fault lasts as long as a mount; mount the image and name the mount point",
                ));
            }
            self.check_fault(fault)?;
        }
        // Short, to be easy to type again.
        let seed = fault.seed.unwrap_or_else(|| rand::random::<u32>().into());
        if !fault.is_power_cut() {
            self.empty_write_buffer();
        }
        if fault.delay.is_some() {
            let (scheduled, outcome) = self.schedule(fault, seed)?;
            return if fault.waits {
                await_strike(&outcome, progress)
            } else {
                Ok(scheduled)
            };
        }
        match fault.kind {
            FaultKind::Requests(_) | FaultKind::Wear(_) => self.strike_now(fault, seed),
            FaultKind::Medium(_) | FaultKind::Noise(_) => {
                self.commit_until_clean()?;
                let injection = self.strike_now(fault, seed)?;
                self.sync_image()?;
                Ok(injection)
            }
        }
    }

    /// Data that is read from the buffer would hide a fault of the device. What the device refuses stays there.
    fn empty_write_buffer(&self) {
        let mut plan = Plan::default();
        let _ = self.without_noise(|contents| {
            let fs = contents.files()?;
            fs.planning(&mut plan, |fs| fs.in_background(VolumeFs::write_back_all))
        });
        self.timer.start_at(Instant::now(), plan);
    }

    pub fn check_fault(&self, fault: &Fault) -> Result<()> {
        self.with_device(|device| self.faults.check(device, fault, self.is_raw()))
    }

    /// Commits nothing first.
    pub fn strike_now(&self, fault: &Fault, seed: u64) -> Result<Injection> {
        self.with(|contents| {
            self.faults
                .strike(&mut self.fault_context(contents), fault, seed)
        })
    }

    /// Takes a fault that has been checked. One without a delay strikes at once.
    pub fn schedule(&self, fault: &Fault, seed: u64) -> Result<(Injection, Outcome)> {
        self.with(|contents| {
            self.faults
                .schedule(&mut self.fault_context(contents), fault, seed)
        })
    }

    pub fn cancel_pending(&self) -> Result<usize> {
        self.with_device(|device| Ok(self.faults.cancel(device, "the program ended")))
    }

    pub fn end_stall(&self) {
        self.faults.end_stall();
    }

    pub fn request_counts(&self) -> Result<RequestCounts> {
        self.with_device(|device| Ok(device.interface.counts))
    }

    /// The work of the thread that waits for the times.
    pub(super) fn keep_striking(&self) {
        self.faults.watch_from_this_thread();
        while !self.is_closing() {
            let next = self.faults.next_time();
            let now = Instant::now();
            if next.is_some_and(|next| next <= now) {
                self.with(|contents| {
                    let context = &mut self.fault_context(contents);
                    self.faults.strike_by_time(context, now);
                    self.faults.wear_tips(context, now);
                });
            } else {
                park_until(next.into_iter().chain(self.faults.stall_end()).min());
            }
            self.faults.release_stalled(&self.timer);
        }
        self.faults.end_stall();
        self.faults.release_stalled(&self.timer);
    }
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
