//! Faults that wait for a time or for a request: setting them, and striking when they are due.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use super::{
    contents::Contents,
    fault::{Delay, Fault, Injection},
    fault_status::{FaultState, FaultStatus},
    maintenance::Progress,
    open::Volume,
    schedule_state::{Due, Outcome, Pending},
    wear::Wear,
};
use crate::{
    array::{BackingDevice, Moment, RequestCounts, Trigger, power_error},
    error::{Error, Result},
    timing::park_until,
    units::show_time,
};

const MAX_PENDING: usize = 1000;

const WAIT_STEP: Duration = Duration::from_millis(2);

impl Volume {
    /// Takes a fault that has been checked. One without a delay is due at once.
    pub fn schedule(&self, fault: &Fault, seed: u64) -> Result<(Injection, Outcome)> {
        self.with(|contents| {
            let interface = &mut contents.device()?.interface;
            let (counts, now, mut schedule) =
                (interface.counts, Instant::now(), self.faults.lock());
            if interface.has_lost_power() {
                return Err(power_error());
            }
            if schedule.pending.len() == MAX_PENDING {
                return Err(Error::invalid(format!(
                    "{MAX_PENDING} faults are pending, which is the limit; `inject clear` ends them"
                )));
            }
            let due = match fault.delay {
                None
                | Some(
                    Delay::Writes(0)
                    | Delay::Flushes(0)
                    | Delay::UntilFlush(0)
                    | Delay::UntilRead(0),
                ) => Due::At(now),
                Some(Delay::Time(time)) => Due::At(now + time),
                Some(Delay::Writes(count)) => {
                    Due::On(Moment::AfterWrite(counts.writes.saturating_add(count)))
                }
                Some(Delay::Flushes(count)) => {
                    Due::On(Moment::AfterFlush(counts.flushes.saturating_add(count)))
                }
                Some(Delay::UntilRead(count)) => {
                    Due::On(Moment::BeforeRead(counts.reads.saturating_add(count)))
                }
                Some(Delay::UntilFlush(count)) => {
                    Due::On(Moment::BeforeFlush(counts.flushes.saturating_add(count)))
                }
            };
            schedule.scheduled += 1;
            let pending = Pending {
                id: schedule.scheduled,
                fault: fault.clone(),
                seed,
                due,
                outcome: Outcome::default(),
            };
            if let Due::On(moment) = due {
                interface.triggers.push(Trigger {
                    id: pending.id,
                    moment,
                    fault: self.for_interface(fault, seed),
                });
            }
            let (description, outcome) = (
                format!("scheduled {}", pending.describe(counts)),
                Arc::clone(&pending.outcome),
            );
            schedule.pending.push(pending);
            schedule.wake();
            drop(schedule);
            self.strike_by_time(contents, now);
            let scheduled = Injection {
                description,
                tips: Vec::new(),
                seed,
                lost_sectors: 0,
            };
            let struck = outcome.get().cloned().and_then(|outcome| outcome.ok());
            Ok((struck.unwrap_or(Ok(scheduled))?, outcome))
        })
    }

    /// Strikes with the faults whose request has come. The device has carried out its own already.
    pub(super) fn strike_by_request(&self, contents: &mut Contents) {
        while let Some((id, done)) = contents
            .device()
            .ok()
            .and_then(|device| device.interface.fired.pop_front())
        {
            let pending = self
                .faults
                .lock()
                .pending
                .extract_if(.., |pending| pending.id == id)
                .next();
            if let Some(pending) = pending {
                self.resolve(contents, &pending, done);
            }
        }
    }

    fn strike_by_time(&self, contents: &mut Contents, now: Instant) {
        let take_first = || {
            let pending = &mut self.faults.lock().pending;
            let times = pending
                .iter()
                .enumerate()
                .filter_map(|(index, pending)| Some((pending.due_at()?, index)));
            let (_, index) = times.min().filter(|first| first.0 <= now)?;
            Some(pending.remove(index))
        };
        while let Some(pending) = take_first() {
            self.resolve(contents, &pending, None);
        }
    }

    fn resolve(&self, contents: &mut Contents, pending: &Pending, done: Option<Result<String>>) {
        let (fault, seed) = (&pending.fault, pending.seed);
        let outcome = match done {
            Some(done) => done.and_then(|description| {
                self.record_strike(contents, fault, seed, (description, Vec::new()))
            }),
            None => self.strike(contents, fault, seed),
        };
        if let Err(error) = &outcome {
            self.faults.lock().note(
                FaultState::Failed,
                format!("{}: {error}", fault.name()),
                Some(seed),
            );
        }
        let _ = pending.outcome.set(Ok(outcome));
    }

    fn wear_tips(&self, contents: &mut Contents, now: Instant) {
        let due = self
            .faults
            .lock()
            .wear
            .take_if(|wear| wear.due_at().is_some_and(|time| time <= now));
        let (Some(mut wear), Ok(device)) = (due, contents.device()) else {
            return;
        };
        let worn = if self.is_writable() {
            wear.advance(device, now)
        } else {
            Err(Error::failed("the image is mounted read-only"))
        };
        match worn {
            Ok(()) => self.faults.lock().wear = Some(wear),
            Err(error) => {
                self.faults
                    .lock()
                    .note(FaultState::Failed, format!("wear: {error}"), None)
            }
        }
        self.drop_caches(contents);
    }

    /// The work of the thread that waits for the times.
    pub(super) fn keep_striking(&self) {
        self.faults.lock().thread = Some(std::thread::current());
        while !self.is_closing() {
            let (next, now) = (self.faults.lock().next_time(), Instant::now());
            if next.is_some_and(|next| next <= now) {
                self.with(|contents| {
                    self.strike_by_time(contents, now);
                    self.wear_tips(contents, now);
                });
            } else {
                park_until(next.into_iter().chain(self.stall.until()).min());
            }
            self.release_stalled();
        }
        self.release_stalled();
    }

    /// Drops the pending faults, with `cause` as their outcome, and counts them.
    fn cancel(&self, device: &mut BackingDevice, cause: &'static str) -> usize {
        device.interface.triggers.clear();
        let pending = std::mem::take(&mut self.faults.lock().pending);
        for pending in &pending {
            let _ = pending.outcome.set(Err(cause));
        }
        pending.len()
    }

    pub fn cancel_pending(&self) -> Result<usize> {
        self.with_device(|device| Ok(self.cancel(device, "the program ended")))
    }

    /// Cancels the pending faults and counts them, and ends injected errors, a stall and wear.
    pub(super) fn end_faults(&self, device: &mut BackingDevice, cause: &'static str) -> usize {
        device.interface.end_io_errors();
        self.faults.lock().wear = None;
        self.end_stall();
        self.cancel(device, cause)
    }

    pub fn request_counts(&self) -> Result<RequestCounts> {
        self.with_device(|device| Ok(device.interface.counts))
    }

    /// Those that have struck, oldest first, then the active ones, and then the pending ones.
    pub(super) fn fault_statuses(&self, device: &BackingDevice) -> Vec<FaultStatus> {
        let left = self
            .stall
            .until()
            .and_then(|until| until.checked_duration_since(Instant::now()));
        let stall =
            left.map(|left| format!("the device answers nothing for another {}", show_time(left)));
        let schedule = self.faults.lock();
        let status = |state, description, seed| FaultStatus {
            state,
            description,
            at_ms: None,
            seed,
        };
        let active = device
            .interface
            .io_errors()
            .chain(stall)
            .chain(schedule.wear.as_ref().map(Wear::describe));
        let pending = schedule.pending.iter().map(|pending| {
            status(
                FaultState::Pending,
                pending.describe(device.interface.counts),
                Some(pending.seed),
            )
        });
        let active = active.map(|description| status(FaultState::Active, description, None));
        schedule
            .record
            .iter()
            .cloned()
            .chain(active)
            .chain(pending)
            .collect()
    }
}

/// The fault stays pending if the caller gives up.
pub(super) fn await_strike(outcome: &Outcome, progress: Progress<'_>) -> Result<Injection> {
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
