//! The faults of one volume: those that are pending, those that go on, and the record of those that have struck.

use std::{
    collections::VecDeque,
    sync::{
        Arc, OnceLock,
        atomic::{AtomicU64, Ordering},
    },
    thread::Thread,
    time::Instant,
};

use parking_lot::Mutex;

use super::{
    deliveries::Deliveries,
    fault::{Delay, Fault, FaultKind, Injection, MAX_WAIT, RequestFault},
    schedule::{Due, Outcome, Pending, Schedule},
    stall::Stall,
    status::{FaultState, FaultStatus},
    struck::Struck,
    wear::Wear,
};
use crate::{
    array::BackingDevice,
    error::{Error, Result},
    host_interface::{InterfaceFault, Trigger, power_error},
    timing::{Arrival, Plan, Timer},
    units::{show_count, show_time},
    volume::{contents::Contents, image::OpenImage, options::WriteCacheOptions},
};

/// A status lists this many of the last strikes.
const MAX_RECORDED: usize = 100;

/// What a fault acts on.
pub(in crate::volume) struct FaultContext<'a> {
    pub contents: &'a mut Contents,
    pub timer: &'a Timer,
    pub image: &'a OpenImage,
}

/// Its locks are taken after that of the volume's contents, and none is held while a fault strikes.
pub(in crate::volume) struct Faults {
    write_cache: Option<WriteCacheOptions>,
    mounted_at: Instant,
    schedule: Mutex<Schedule>,
    wear: Mutex<Option<Wear>>,
    stall: Stall,
    record: Mutex<VecDeque<FaultStatus>>,
    strikes: AtomicU64,
    stalled_requests: AtomicU64,
    worn_tips: AtomicU64,
    /// The one that waits for [`Self::next_time`].
    thread: OnceLock<Thread>,
}

impl Faults {
    pub fn new(write_cache: Option<WriteCacheOptions>) -> Self {
        Self {
            write_cache,
            mounted_at: Instant::now(),
            schedule: Mutex::default(),
            wear: Mutex::default(),
            stall: Stall::default(),
            record: Mutex::default(),
            strikes: AtomicU64::new(0),
            stalled_requests: AtomicU64::new(0),
            worn_tips: AtomicU64::new(0),
            thread: OnceLock::new(),
        }
    }

    pub fn has_write_cache(&self) -> bool {
        self.write_cache.is_some()
    }

    /// Rises with each fault, after which cached data may hide damage.
    pub fn strikes(&self) -> u64 {
        self.strikes.load(Ordering::Acquire)
    }

    /// Refuses a fault that makes no sense. It leaves out what may change before the strike, such as whether a file exists.
    pub fn check(&self, device: &mut BackingDevice, fault: &Fault, is_raw: bool) -> Result<()> {
        if matches!(fault.delay, Some(Delay::Time(time)) if time > MAX_WAIT) {
            return Err(Error::invalid("a fault can wait for at most a year"));
        }
        if fault.is_torn || !matches!(fault.kind, FaultKind::Requests(_)) {
            device.check_has_tips()?;
        }
        let mut check_member = || match fault.member {
            Some(_) => device.controller(fault.member).map(drop),
            None => Ok(()),
        };
        match &fault.kind {
            FaultKind::Medium(kind) => kind.check(device, fault.member, is_raw),
            FaultKind::Wear(mttf) if mttf.is_zero() => {
                Err(Error::invalid_option("--tip-mttf must be longer than zero"))
            }
            FaultKind::Wear(_) => check_member(),
            FaultKind::Noise(kind) => check_member().and(kind.check()),
            FaultKind::Requests(_) if fault.member.is_some() => Err(Error::invalid_option(
                "this fault is for the whole device, and takes no --member",
            )),
            FaultKind::Requests(kind) => kind.check(!fault.is_torn || self.has_write_cache()),
        }
    }

    pub fn strike(&self, on: &mut FaultContext<'_>, fault: &Fault, seed: u64) -> Result<Injection> {
        if on.contents.device()?.interface.has_lost_power() {
            return Err(power_error());
        }
        if fault.kind.is_lasting() {
            on.image.check_still_writable()?;
        }
        let struck = on
            .contents
            .without_noise(|contents| self.carry_out(contents, on.timer, fault, seed))?;
        self.record_strike(on.contents, fault, seed, struck)
    }

    fn carry_out(
        &self,
        contents: &mut Contents,
        timer: &Timer,
        fault: &Fault,
        seed: u64,
    ) -> Result<Struck> {
        let device = contents.device()?;
        let description = match fault.kind {
            FaultKind::Medium(ref kind) => return kind.strike(contents, fault, seed),
            FaultKind::Noise(kind) => kind.strike(device, timer, fault.member, seed)?,
            FaultKind::Wear(mttf) => {
                let wear = Wear::start(device, fault, mttf, seed);
                self.wear.lock().insert(wear).describe()
            }
            FaultKind::Requests(RequestFault::Stall(time)) => {
                self.stall.start(Instant::now(), time);
                format!("the device answers nothing for {}", show_time(time))
            }
            FaultKind::Requests(RequestFault::Clear) => {
                for sled in device.live_controllers() {
                    sled.set_read_noise(0.0, seed);
                }
                timer.set_seek_errors(None, 0.0, seed);
                let pending = self.end_all(device, "`inject clear` came");
                format!(
                    "cleared {}, and ended those that were going on",
                    show_count(pending, "pending fault")
                )
            }
            FaultKind::Requests(_) => {
                let struck = self
                    .for_interface(fault, seed)
                    .map(|own| device.strike(own));
                struck.transpose()?.unwrap_or_default()
            }
        };
        self.wake();
        Ok(description.into())
    }

    fn for_interface(&self, fault: &Fault, seed: u64) -> Option<InterfaceFault> {
        let FaultKind::Requests(kind) = fault.kind else {
            return None;
        };
        let is_torn = fault.is_torn || self.write_cache.is_some_and(|cache| cache.is_torn);
        kind.for_interface(is_torn, seed)
    }

    pub fn record_strike(
        &self,
        contents: &mut Contents,
        fault: &Fault,
        seed: u64,
        struck: Struck,
    ) -> Result<Injection> {
        self.drop_caches(contents);
        self.record(FaultState::Struck, struck.description.clone(), Some(seed));
        Ok(Injection {
            description: struck.description,
            tips: struck.tips.iter().map(|tip| tip.0).collect(),
            seed,
            events: struck.events,
            damaged_files: struck.damaged_files,
            lost_sectors: if fault.is_power_cut() {
                0
            } else {
                contents.device()?.errors().lost_sectors
            },
        })
    }

    fn record(&self, state: FaultState, description: String, seed: Option<u64>) {
        let mut record = self.record.lock();
        if record.len() == MAX_RECORDED {
            record.pop_front();
        }
        record.push_back(FaultStatus {
            state,
            description,
            at_ms: Some(1e3 * self.mounted_at.elapsed().as_secs_f64()),
            seed,
        });
    }

    /// They would hide a fault. The kernel's pages go at each file's next open.
    pub fn drop_caches(&self, contents: &mut Contents) {
        if let Ok(fs) = contents.files() {
            fs.drop_cache();
        }
        self.strikes.fetch_add(1, Ordering::Release);
    }

    /// Takes a fault that has been checked. One without a delay strikes at once.
    pub fn schedule(
        &self,
        on: &mut FaultContext<'_>,
        fault: &Fault,
        seed: u64,
    ) -> Result<(Injection, Outcome)> {
        let interface = &mut on.contents.device()?.interface;
        if interface.has_lost_power() {
            return Err(power_error());
        }
        let now = Instant::now();
        let mut schedule = self.schedule.lock();
        let pending = schedule.add(fault, seed, now, interface.counts)?;
        if let Due::On(moment) = pending.due {
            interface.triggers.push(Trigger {
                id: pending.id,
                moment,
                fault: self.for_interface(fault, seed),
            });
        }
        let scheduled = Injection {
            description: format!("scheduled {}", pending.describe(interface.counts)),
            tips: Vec::new(),
            seed,
            lost_sectors: 0,
            events: Vec::new(),
            damaged_files: Vec::new(),
        };
        let outcome = Arc::clone(&pending.outcome);
        drop(schedule);
        self.wake();
        self.strike_by_time(on, now);
        let struck = outcome.get().cloned().and_then(|outcome| outcome.ok());
        Ok((struck.unwrap_or(Ok(scheduled))?, outcome))
    }

    /// Strikes with the faults whose request has come. The device has carried out its own already.
    pub fn strike_by_request(&self, on: &mut FaultContext<'_>) {
        while let Ok(device) = on.contents.device()
            && let Some((id, done)) = device.interface.fired.pop_front()
        {
            let pending = self.schedule.lock().take(id);
            if let Some(pending) = pending {
                self.resolve(on, &pending, done);
            }
        }
    }

    pub fn strike_by_time(&self, on: &mut FaultContext<'_>, now: Instant) {
        let take_due = || self.schedule.lock().take_due(now);
        while let Some(pending) = take_due() {
            self.resolve(on, &pending, None);
        }
    }

    fn resolve(&self, on: &mut FaultContext<'_>, pending: &Pending, done: Option<Result<String>>) {
        let Pending { fault, seed, .. } = pending;
        let outcome = match done {
            Some(done) => done.and_then(|description| {
                self.record_strike(on.contents, fault, *seed, description.into())
            }),
            None => self.strike(on, fault, *seed),
        };
        if let Err(error) = &outcome {
            let description = format!("{}: {}", fault.name(), error.for_command());
            self.record(FaultState::Failed, description, Some(*seed));
        }
        let _ = pending.outcome.set(Ok(outcome));
    }

    /// Crashes the tips that have worn out by now.
    pub fn wear_tips(&self, on: &mut FaultContext<'_>, now: Instant) {
        let is_due = |wear: &mut Wear| wear.due_at().is_some_and(|time| time <= now);
        let Some(mut wear) = self.wear.lock().take_if(is_due) else {
            return;
        };
        let Ok(device) = on.contents.device() else {
            return;
        };
        let worn = if on.image.is_writable() {
            wear.advance(device, now)
        } else {
            Err(Error::failed("the image is mounted read-only"))
        };
        match worn {
            Ok(tips) => {
                self.worn_tips.fetch_add(tips, Ordering::Relaxed);
                *self.wear.lock() = Some(wear);
            }
            Err(error) => self.record(FaultState::Failed, format!("wear: {error}"), None),
        }
        self.drop_caches(on.contents);
    }

    /// From now on this thread is woken when [`Self::next_time`] or [`Self::stall_end`] changes.
    pub fn watch_from_this_thread(&self) {
        self.thread.get_or_init(std::thread::current);
    }

    pub fn wake(&self) {
        self.thread.get().into_iter().for_each(Thread::unpark);
    }

    /// When the next fault is due, or the next tip wears out.
    pub fn next_time(&self) -> Option<Instant> {
        let of_wear = self.wear.lock().as_ref().and_then(Wear::due_at);
        let of_schedule = self.schedule.lock().next_time();
        of_wear.into_iter().chain(of_schedule).min()
    }

    /// Hands a user's plan to the timer, at once or after the stall.
    pub fn submit(
        &self,
        timer: &Timer,
        arrival: Arrival,
        plan: Plan,
        reply: impl FnOnce() + Send + 'static,
    ) {
        match self.stall.hold(arrival.at, plan, reply) {
            Some((plan, reply)) => timer.submit(arrival, plan, reply),
            None => _ = self.stalled_requests.fetch_add(1, Ordering::Relaxed),
        }
    }

    pub fn deliveries(&self, device: &mut BackingDevice, timer: &Timer) -> Deliveries {
        let errors = device.errors();
        Deliveries {
            failed_requests: device.interface.failed,
            stalled_requests: self.stalled_requests.load(Ordering::Relaxed),
            worn_tips: self.worn_tips.load(Ordering::Relaxed),
            bad_reads: errors.corrected_sectors + errors.rereads,
            seek_errors: timer.usage(false, None).seek_errors,
        }
    }

    pub fn stall_end(&self) -> Option<Instant> {
        self.stall.until()
    }

    pub fn end_stall(&self) {
        self.stall.end(Instant::now());
        self.wake();
    }

    /// Lets the replies go if the stall is over. To the model their requests arrive now.
    pub fn release_stalled(&self, timer: &Timer) {
        for (mut plan, reply) in self.stall.release(Instant::now()) {
            plan.direct_transfer = None;
            timer.submit(Arrival::now(), plan, reply);
        }
    }

    /// Drops the pending faults, with `cause` as their outcome, and counts them.
    pub fn cancel(&self, device: &mut BackingDevice, cause: &'static str) -> usize {
        device.interface.triggers.clear();
        self.schedule.lock().cancel(cause)
    }

    /// The same, and ends injected errors, a stall and wear.
    pub fn end_all(&self, device: &mut BackingDevice, cause: &'static str) -> usize {
        device.interface.end_io_errors();
        *self.wear.lock() = None;
        self.end_stall();
        self.cancel(device, cause)
    }

    /// Those that have struck, oldest first, then the active ones, and then the pending ones.
    pub fn statuses(&self, device: &BackingDevice) -> Vec<FaultStatus> {
        let stall = self.stall.until();
        let stall = stall.and_then(|until| until.checked_duration_since(Instant::now()));
        let stall =
            stall.map(|left| format!("the device answers nothing for another {}", show_time(left)));
        let wear = self.wear.lock().as_ref().map(Wear::describe);
        let active = device.interface.io_errors().chain(stall).chain(wear);
        let mut statuses = Vec::from_iter(self.record.lock().iter().cloned());
        statuses.extend(active.map(|description| FaultStatus {
            state: FaultState::Active,
            description,
            at_ms: None,
            seed: None,
        }));
        statuses.extend(self.schedule.lock().statuses(device.interface.counts));
        statuses
    }
}
