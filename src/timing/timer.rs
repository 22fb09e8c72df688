//! The event loop on the real clock: holds each reply until the model says that it is due.

use std::{
    collections::BTreeMap,
    sync::{
        Arc, OnceLock,
        atomic::{AtomicBool, Ordering},
        mpsc,
    },
    thread::JoinHandle,
    time::{Duration, Instant},
};

use parking_lot::{Condvar, Mutex, MutexGuard};

use super::{
    drive_queue::{QueuePolicy, Served},
    event_loop::{EventLoop, Observer},
    keep_awake::KeepAwake,
    pace::Pace,
    plan::Plan,
    request_log::RequestLog,
    statistics::{Activity, Statistics, Usage},
};
use crate::{
    error::{Error, Result},
    model::{Drive, Energy},
};

/// A sleep overshoots by tens of microseconds, so the end of a wait is spent spinning.
const SPIN: Duration = Duration::from_micros(100);

/// The host is not keeping up when most of this many replies in a row are late.
const LATENESS_WINDOW: u32 = 1000;

/// The calibration holds this many requests for this long.
const PROBES: usize = 101;
const PROBE: Duration = Duration::from_micros(600);

/// A host that seems slower than this is busy for the moment, not slow.
const MAX_LEAD: Duration = Duration::from_micros(150);

type Reply = Box<dyn FnOnce() + Send>;

pub(crate) struct Timer {
    shared: Arc<Shared>,
    thread: Option<JoinHandle<()>>,
    is_calibrating: AtomicBool,
}

struct Shared {
    pace: Pace,
    state: Mutex<State>,
    changed: Condvar,
    keep_awake: OnceLock<KeepAwake>,
}

struct State {
    events: EventLoop<Reply>,
    accounting: Accounting,
    /// A real moment, and the model's time at that moment.
    anchor: (Instant, f64),
    /// How early replies leave, to make up for their way to the caller and back.
    lead: Duration,
    /// The busy time and the energy at the last reset.
    spent_before: (f64, Energy),
    stopping: bool,
}

#[derive(Default)]
struct Accounting {
    statistics: Statistics,
    sector_bytes: u64,
    seek_errors: u64,
    log: Option<RequestLog>,
    /// Replies by the bits of their time, and then in the order of submission.
    due: BTreeMap<(u64, u64), Reply>,
    submitted: u64,
    last_service_ms: f64,
    /// The replies in the current window, and how many of them were late.
    window: (u32, u32),
    warning: Option<String>,
}

impl Observer<Reply> for Accounting {
    fn served(&mut self, served: &Served) {
        self.statistics.record(served, self.sector_bytes);
        self.seek_errors += served.service.seek_errors;
        self.last_service_ms = served.service.service_ms;
        if let Some(log) = &mut self.log {
            log.record(served);
        }
    }

    fn due(&mut self, reply: Reply, at_ms: f64) {
        self.submitted += 1;
        self.due.insert((at_ms.to_bits(), self.submitted), reply);
    }
}

impl Accounting {
    fn note_lateness(&mut self, late_ms: f64) {
        self.statistics.late.record(late_ms);
        let late = self.last_service_ms > 0.0 && late_ms > 0.1 * self.last_service_ms;
        self.window = (self.window.0 + 1, self.window.1 + u32::from(late));
        if self.window.0 == LATENESS_WINDOW
            && std::mem::take(&mut self.window).1 > LATENESS_WINDOW / 2
            && self.warning.is_none()
        {
            let warning = "the host cannot keep up with the device: most replies leave more than \
                           10% late; free the CPUs, or slow the device with --time-scale";
            log::warn!("{warning}");
            self.warning = Some(warning.to_owned());
        }
    }
}

impl Timer {
    pub fn start(
        drives: Vec<Drive>,
        policy: QueuePolicy,
        pace: Pace,
        log: Option<RequestLog>,
    ) -> Result<Self> {
        let accounting = Accounting {
            sector_bytes: drives[0].sector_bytes(),
            log,
            ..Accounting::default()
        };
        let state = Mutex::new(State {
            events: EventLoop::new(drives, policy),
            accounting,
            anchor: (Instant::now(), 0.0),
            lead: Duration::ZERO,
            spent_before: Default::default(),
            stopping: false,
        });
        let changed = Condvar::new();
        let shared = Arc::new(Shared {
            pace,
            state,
            changed,
            keep_awake: OnceLock::new(),
        });
        let for_thread = Arc::clone(&shared);
        let spawn = || {
            std::thread::Builder::new()
                .name("timer".into())
                .spawn(move || for_thread.run())
        };
        let thread = (pace != Pace::Off).then(spawn).transpose();
        let thread = thread.map_err(|cause| Error::io("cannot start the timer", cause))?;
        Ok(Self {
            shared,
            thread,
            is_calibrating: AtomicBool::new(false),
        })
    }

    /// Runs a plan that arrived at `arrived`, and calls `reply` when its foreground accesses are done.
    pub fn submit(&self, arrived: Instant, plan: Plan, reply: impl FnOnce() + Send + 'static) {
        let shared = &*self.shared;
        let is_probe = plan.is_empty();
        if is_probe && !self.is_calibrating.load(Ordering::Relaxed) {
            return shared.send(reply);
        }
        if shared.pace == Pace::Off {
            // Locked first, so that whoever has the reply also finds its request in the statistics.
            let state = &mut *shared.state.lock();
            shared.send(reply);
            state
                .events
                .submit(shared.model_ms(state, arrived), plan, None);
            state.events.run_until(f64::INFINITY, &mut state.accounting);
            state.anchor = (Instant::now(), state.events.now_ms());
            return;
        }
        let mut state = shared.state.lock();
        let at_ms = shared.model_ms(&state, arrived);
        let before = shared.next_wake(&state);
        if is_probe {
            state.accounting.due(
                Box::new(reply),
                at_ms + PROBE.as_secs_f64() * 1e3 / shared.scale(),
            );
        } else {
            state.events.submit(at_ms, plan, Some(Box::new(reply)));
        }
        shared.send_what_is_due(&mut state);
        if shared.next_wake(&state) != before {
            shared.changed.notify_one();
        }
    }

    /// Runs a plan, and returns when its foreground accesses are done.
    pub fn wait(&self, plan: Plan) {
        let (done, waiting) = mpsc::sync_channel(1);
        self.submit(Instant::now(), plan, move || {
            done.send(()).unwrap_or_default()
        });
        let _ = waiting.recv();
    }

    pub fn is_real(&self) -> bool {
        self.shared.pace != Pace::Off
    }

    /// A user has asked for something, and will probably ask again soon.
    pub fn note_request(&self) {
        if let Some(keep_awake) = self.shared.keep_awake.get() {
            keep_awake.note_request();
        }
    }

    pub fn keep_processors_awake(&self) {
        self.shared.keep_awake.get_or_init(KeepAwake::start);
    }

    /// Measures what the way from a caller and back adds to a request, and sends replies that much
    /// early from then on. `ask` makes a request that has no plan, which is held like a real one.
    pub fn calibrate(&self, mut ask: impl FnMut()) {
        self.is_calibrating.store(true, Ordering::Relaxed);
        let mut extras: [Duration; PROBES] = std::array::from_fn(|_| {
            let start = Instant::now();
            ask();
            start.elapsed().saturating_sub(PROBE)
        });
        self.is_calibrating.store(false, Ordering::Relaxed);
        extras.sort_unstable();
        let lead = extras[PROBES / 2].min(MAX_LEAD);
        log::info!("replies leave {} µs early", lead.as_micros());
        let mut state = self.shared.state.lock();
        state.lead = lead;
        (state.accounting.statistics.late, state.accounting.window) = Default::default();
    }

    pub fn grow_to(&self, drives: Vec<Drive>) {
        self.shared.state.lock().events.grow_to(drives);
    }

    /// For one drive, or for all.
    pub fn set_seek_errors(&self, drive: Option<usize>, rate: f64, seed: u64) {
        self.shared
            .state
            .lock()
            .events
            .set_seek_errors(drive, rate, seed);
    }

    pub fn usage(&self, reset: bool) -> Usage {
        let state = &mut *self.shared.state.lock();
        let now_ms = self.shared.catch_up(state);
        let (busy_ms, energy) = state.events.spent(now_ms);
        let log_failure = state
            .accounting
            .log
            .as_mut()
            .and_then(|log| log.flush().err());
        let usage = Usage {
            io: state
                .accounting
                .statistics
                .io(busy_ms - state.spent_before.0),
            energy_mj: energy - state.spent_before.1,
            seek_errors: state.accounting.seek_errors,
            warning: log_failure
                .map(|error| error.to_string())
                .or(state.accounting.warning.clone()),
        };
        if reset {
            state.spent_before = (busy_ms, energy);
            state.accounting.statistics = Statistics::default();
            state.accounting.warning = None;
        }
        usage
    }

    pub fn activity(&self) -> Activity {
        let state = &mut *self.shared.state.lock();
        let now_ms = self.shared.catch_up(state);
        Activity {
            now_ms,
            queue_depth: state.events.depth(now_ms),
            recent: state.accounting.statistics.recent.iter().copied().collect(),
        }
    }

    /// Writes out the request log.
    pub fn flush_log(&self) -> Result<()> {
        let mut state = self.shared.state.lock();
        state
            .accounting
            .log
            .as_mut()
            .map_or(Ok(()), RequestLog::flush)
    }

    /// Lets go of the request log's file, so that its filesystem can be unmounted.
    pub fn close_log(&self) {
        if let Some(log) = &mut self.shared.state.lock().accounting.log {
            log.close();
        }
    }
}

impl Drop for Timer {
    fn drop(&mut self) {
        self.shared.state.lock().stopping = true;
        self.shared.changed.notify_one();
        // A reply may hold the last reference to the timer, and a thread cannot join itself.
        if let Some(thread) = self.thread.take()
            && thread.thread().id() != std::thread::current().id()
        {
            let _ = thread.join();
        }
    }
}

impl Shared {
    fn scale(&self) -> f64 {
        match self.pace {
            Pace::Real { scale } => scale,
            Pace::Off => 1.0,
        }
    }

    fn model_ms(&self, state: &State, moment: Instant) -> f64 {
        let elapsed = moment.saturating_duration_since(state.anchor.0);
        state.anchor.1 + elapsed.as_secs_f64() * 1e3 / self.scale()
    }

    /// The real moment for a time of the model, rounded up so that it has come when it has come.
    fn moment(&self, state: &State, model_ms: f64) -> Instant {
        state.anchor.0 + Duration::from_nanos((model_ms * self.scale() * 1e6) as u64 + 1)
    }

    fn catch_up(&self, state: &mut State) -> f64 {
        let now_ms = self.model_ms(state, Instant::now());
        state.events.run_until(now_ms, &mut state.accounting);
        now_ms
    }

    /// When the first reply should leave.
    fn next_reply(&self, state: &State) -> Option<Instant> {
        let (&(at_bits, _), _) = state.accounting.due.first_key_value()?;
        Some(self.moment(state, f64::from_bits(at_bits)) - state.lead)
    }

    fn next_wake(&self, state: &State) -> Option<Instant> {
        let event = state
            .events
            .next_event_ms()
            .map(|at_ms| self.moment(state, at_ms));
        let reply = self.next_reply(state).map(|moment| moment - SPIN);
        event.into_iter().chain(reply).min()
    }

    fn send(&self, reply: impl FnOnce()) {
        if let Some(keep_awake) = self.keep_awake.get() {
            keep_awake.note_reply();
        }
        reply();
    }

    fn send_what_is_due(&self, state: &mut MutexGuard<'_, State>) {
        loop {
            self.catch_up(state);
            let now = Instant::now();
            let Some(moment) = self.next_reply(state).filter(|&moment| moment <= now) else {
                return;
            };
            let late_ms = (now - moment).as_secs_f64() * 1e3 / self.scale();
            state.accounting.note_lateness(late_ms);
            if let Some((_, reply)) = state.accounting.due.pop_first() {
                MutexGuard::unlocked(state, || self.send(reply));
            }
        }
    }

    fn run(&self) {
        // By default the kernel may add 50 µs to every sleep.
        let _ = nix::sys::prctl::set_timerslack(1);
        let mut state = self.state.lock();
        while !state.stopping {
            self.send_what_is_due(&mut state);
            let imminent = self
                .next_reply(&state)
                .filter(|&moment| moment <= Instant::now() + SPIN);
            match (imminent, self.next_wake(&state)) {
                _ if state.stopping => {}
                (Some(moment), _) => MutexGuard::unlocked(&mut state, || {
                    while Instant::now() < moment {
                        std::hint::spin_loop();
                    }
                }),
                (None, Some(moment)) => _ = self.changed.wait_until(&mut state, moment),
                (None, None) => self.changed.wait(&mut state),
            }
        }
    }
}
