//! The event loop on the real clock: holds each reply until the model says that it is due.

use std::{
    sync::{Arc, OnceLock, mpsc},
    thread::{JoinHandle, Thread},
    time::{Duration, Instant},
};

use priority_inheriting_lock::{PriorityInheritingLock, PriorityInheritingLockGuard};

use super::{
    accounts::Accounts,
    accuracy::{Accuracy, Lateness, ThreadPriority},
    clock::Clock,
    costs::CostReport,
    custom_scheduler::SchedulerFactory,
    drive_queue::QueuePolicy,
    event_loop::{EventLoop, Observer},
    file_names::FileNames,
    keep_awake::KeepAwake,
    pace::Pace,
    plan::Plan,
    real_time,
    replies::{Replies, Reply, SendReply, UserRequest},
    request_log::RequestLog,
    schedstat,
    spin::SpinBudget,
    statistics::{Activity, Io},
};
use crate::{
    error::{Error, Result},
    model::{Drive, Energy, Op},
};

/// A probe is held for this long, so that the host is in the state that a real request leaves it in.
const PROBE: Duration = Duration::from_micros(600);

/// What a mount's options say about the host.
#[derive(Debug, Clone, Copy)]
pub(crate) struct HostOptions {
    pub takes_priority: bool,
    pub keeps_awake: bool,
    pub syncs: bool,
}

/// When a user's request reached the daemon.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Arrival {
    pub at: Instant,
    /// How long the thread that read it had waited for a processor.
    waited: Duration,
}

impl Arrival {
    pub fn now() -> Self {
        Self {
            at: Instant::now(),
            waited: Duration::ZERO,
        }
    }
}

/// Everything that the timer adds to a status.
#[derive(Debug, Clone, Default)]
pub(crate) struct Usage {
    pub accesses: Io,
    pub array_requests: Io,
    /// Only on request.
    pub costs: Option<CostReport>,
    pub energy_mj: Energy,
    pub seek_errors: u64,
    pub accuracy: Option<Accuracy>,
    pub warnings: Vec<String>,
}

pub(crate) struct Timer {
    /// Whoever knows the files adds to these.
    pub file_names: Arc<FileNames>,
    shared: Arc<Shared>,
    thread: Option<JoinHandle<()>>,
}

struct Shared {
    pace: Pace,
    state: PriorityInheritingLock<State>,
    host: OnceLock<Host>,
}

#[derive(Default)]
struct Host {
    priority: ThreadPriority,
    keep_awake: KeepAwake,
    syncs: bool,
}

struct State {
    events: EventLoop<Reply>,
    replies: Replies,
    /// The busy time and the energy at the last reset.
    spent_before: (f64, Energy),
    /// When the timer's thread will wake by itself.
    wakes_at: Option<Instant>,
    stopping: bool,
}

impl Timer {
    pub fn start(
        drives: Vec<Drive>,
        policy: QueuePolicy,
        pace: Pace,
        log: Option<RequestLog>,
    ) -> Result<Self> {
        let file_names = Arc::new(FileNames::new(log.is_some()));
        let accounts = Accounts::new(&drives[0], Arc::clone(&file_names), log);
        let state = PriorityInheritingLock::new(State {
            replies: Replies::new(Clock::at(0.0, pace), accounts),
            events: EventLoop::new(drives, policy),
            spent_before: Default::default(),
            wakes_at: None,
            stopping: false,
        });
        let shared = Arc::new(Shared {
            pace,
            state,
            host: OnceLock::new(),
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
            file_names,
            shared,
            thread,
        })
    }

    pub fn use_scheduler(&self, factory: SchedulerFactory) {
        self.shared.state.lock().events.use_scheduler(factory);
    }

    /// Takes from the host what it needs to be on time: priority if it may, and else the idle time.
    pub fn use_host(&self, options: HostOptions) {
        let priority = match options.takes_priority && self.is_real() {
            _ if real_time::is_in_force() => ThreadPriority::Inherited,
            false => ThreadPriority::Unwanted,
            true if real_time::can_claim() => ThreadPriority::Claimed,
            true => ThreadPriority::Refused,
        };
        // The mount's own requests so far are no user's.
        self.shared.state.lock().replies.lateness = Lateness::default();
        self.shared.host.get_or_init(|| Host {
            priority,
            keep_awake: match priority {
                ThreadPriority::Unwanted | ThreadPriority::Refused
                    if options.keeps_awake && self.is_real() =>
                {
                    KeepAwake::start()
                }
                _ => KeepAwake::default(),
            },
            syncs: options.syncs,
        });
    }

    pub fn is_real(&self) -> bool {
        self.shared.pace != Pace::Off
    }

    /// The thread that reads users' requests calls this first for each.
    pub fn note_request(&self) -> Arrival {
        let mut arrival = Arrival::now();
        if self.is_real() {
            if let Some(host) = self.shared.host.get() {
                host.keep_awake.note_request();
            }
            self.shared.claim_priority(arrival.at);
            arrival.waited = schedstat::last_wait();
        }
        arrival
    }

    /// Runs a user's plan, and calls `reply` when its foreground accesses are done.
    pub fn submit(&self, arrival: Arrival, plan: Plan, reply: impl FnOnce() + Send + 'static) {
        let shared = &*self.shared;
        let transfer = plan.direct_transfer;
        let is_probe = transfer.is_some_and(|transfer| transfer.is_probe);
        if plan.is_empty() && !is_probe {
            return shared.send(reply);
        }
        let mut state = shared.state.lock();
        if !self.is_real() {
            // Locked first, so that whoever has the reply also finds its request in the statistics.
            shared.send(reply);
            return state.run_alone(arrival.at, plan);
        }
        let clock = state.replies.clock;
        let at_ms = clock.model_ms(arrival.at);
        let (arrival_ms, delay_ms) = state.events.admission(at_ms, &plan);
        let round_trips = &mut state.replies.round_trips;
        let has_flushed = plan.after_write_back && shared.host.get().is_some_and(|host| host.syncs);
        let request = UserRequest {
            arrival_ms,
            delay_ms,
            lead: round_trips.lead(transfer.map_or(Op::Read, |transfer| transfer.op)),
            stall_ms: clock.ms_in(arrival.waited),
            is_trip_measured: false,
            is_timed: !plan.foreground.is_done() || has_flushed,
            has_flushed,
            transfer,
            gap: transfer.and_then(|transfer| round_trips.note_arrival(transfer, arrival.at)),
        };
        let reply = state.replies.admit(Box::new(reply), Some(request));
        if is_probe {
            state.replies.due(reply, at_ms + clock.ms_in(PROBE));
        } else {
            state.events.submit(at_ms, plan, Some(reply));
        }
        self.send_and_wake(state);
    }

    /// Runs a plan of the daemon's own from the moment `at` on.
    pub fn start_at(&self, at: Instant, plan: Plan) {
        self.submit_own(at, plan, None);
    }

    /// Runs a plan of the daemon's own, and returns when its foreground accesses are done.
    pub fn wait(&self, plan: Plan) {
        let (done, waiting) = mpsc::sync_channel(1);
        self.submit_own(
            Instant::now(),
            plan,
            Some(Box::new(move || _ = done.send(()))),
        );
        let _ = waiting.recv();
    }

    fn submit_own(&self, at: Instant, plan: Plan, send: Option<SendReply>) {
        if plan.is_empty() {
            return;
        }
        let mut state = self.shared.state.lock();
        if !self.is_real() {
            return state.run_alone(at, plan);
        }
        let reply = send.map(|send| state.replies.admit(send, None));
        let at_ms = state.replies.clock.model_ms(at);
        state.events.submit(at_ms, plan, reply);
        self.send_and_wake(state);
    }

    /// Sends what is due, and wakes the timer's thread if it would sleep too long for the rest.
    fn send_and_wake(&self, mut state: PriorityInheritingLockGuard<'_, State>) {
        self.shared.send_what_is_due(&mut state);
        let next = state.next_wake(SpinBudget::LONGEST);
        if next.is_some_and(|next| state.wakes_at.is_none_or(|planned| next < planned)) {
            state.wakes_at = next;
            drop(state);
            self.thread
                .iter()
                .map(JoinHandle::thread)
                .for_each(Thread::unpark);
        }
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

    /// With `most_files`, it also says where the time has gone.
    pub fn usage(&self, reset: bool, most_files: Option<usize>) -> Usage {
        let state = &mut *self.shared.state.lock();
        let priority = self.shared.priority();
        let (busy_ms, energy) = state.spent();
        let replies = &mut state.replies;
        let accounts = &mut replies.accounts;
        let log_failure = accounts.log.as_mut().and_then(|log| log.flush().err());
        let new_busy_ms = busy_ms - state.spent_before.0;
        let late_ms = replies.lateness.summary();
        let leads_us =
            [Op::Read, Op::Write].map(|op| replies.round_trips.lead(op).as_nanos() as f64 / 1e3);
        let usage = Usage {
            accesses: Io {
                late_ms,
                ..accounts.statistics.accesses(new_busy_ms)
            },
            array_requests: Io {
                late_ms,
                ..accounts.statistics.array_requests(new_busy_ms)
            },
            costs: most_files.map(|most| accounts.costs.report(most)),
            energy_mj: energy - state.spent_before.1,
            seek_errors: accounts.seek_errors,
            accuracy: self
                .is_real()
                .then(|| replies.lateness.accuracy(priority, leads_us)),
            warnings: log_failure
                .into_iter()
                .chain(state.events.check_scheduler().err())
                .map(|error| error.to_string())
                .chain(replies.lateness.warning(priority))
                .collect(),
        };
        if reset {
            state.spent_before = (busy_ms, energy);
            accounts.reset();
            replies.lateness = Lateness::default();
        }
        usage
    }

    /// Says so if the replies since the last reset have been too far from the model.
    pub fn warning(&self) -> Option<String> {
        let state = self.shared.state.lock();
        state.replies.lateness.warning(self.shared.priority())
    }

    pub fn activity(&self) -> Activity {
        let state = &mut *self.shared.state.lock();
        let now_ms = state.catch_up();
        Activity {
            now_ms,
            queue_depth: state.events.depth(now_ms),
            recent: state
                .replies
                .accounts
                .statistics
                .recent
                .iter()
                .copied()
                .collect(),
            warning: state.replies.lateness.brief_warning(self.shared.priority()),
        }
    }

    /// Writes out the request log.
    pub fn flush_log(&self) -> Result<()> {
        let mut state = self.shared.state.lock();
        state
            .replies
            .accounts
            .log
            .as_mut()
            .map_or(Ok(()), RequestLog::flush)
    }

    /// Lets go of the request log's file, so that its filesystem can be unmounted.
    pub fn close_log(&self) {
        let mut state = self.shared.state.lock();
        // That brings the last read-ahead into it.
        state.spent();
        if let Some(log) = &mut state.replies.accounts.log {
            log.close();
        }
    }
}

impl Drop for Timer {
    fn drop(&mut self) {
        self.shared.state.lock().stopping = true;
        if let Some(thread) = self.thread.take() {
            thread.thread().unpark();
            // A reply may hold the last reference to the timer, and a thread cannot join itself.
            if thread.thread().id() != std::thread::current().id() {
                let _ = thread.join();
            }
        }
    }
}

impl State {
    fn catch_up(&mut self) -> f64 {
        let now_ms = self.replies.clock.model_ms(Instant::now());
        self.events.run_until(now_ms, &mut self.replies);
        now_ms
    }

    /// The busy time and the energy up to now.
    fn spent(&mut self) -> (f64, Energy) {
        let now_ms = self.catch_up();
        self.events.spent(now_ms, &mut self.replies)
    }

    /// With timing off: serves a plan to its end, and moves the clock there.
    fn run_alone(&mut self, arrived: Instant, plan: Plan) {
        self.events
            .submit(self.replies.clock.model_ms(arrived), plan, None);
        self.events.run_until(f64::INFINITY, &mut self.replies);
        self.replies.clock = Clock::at(self.events.now_ms(), Pace::Off);
    }

    /// The next event, or the start of `spin` before the next reply to a user.
    fn next_wake(&self, spin: Duration) -> Option<Instant> {
        let event = self
            .events
            .next_event_ms()
            .map(|at_ms| self.replies.clock.moment(at_ms));
        let reply = self
            .replies
            .first()
            .map(|(moment, is_for_user)| if is_for_user { moment - spin } else { moment });
        event.into_iter().chain(reply).min()
    }
}

impl Shared {
    fn priority(&self) -> ThreadPriority {
        self.host
            .get()
            .map(|host| host.priority)
            .unwrap_or_default()
    }

    fn claim_priority(&self, now: Instant) {
        if self.priority() == ThreadPriority::Claimed {
            real_time::claim(now);
        }
    }

    fn send(&self, reply: impl FnOnce()) {
        if let Some(host) = self.host.get() {
            host.keep_awake.note_reply();
        }
        reply();
    }

    fn send_what_is_due(&self, state: &mut PriorityInheritingLockGuard<'_, State>) {
        state.catch_up();
        while let Some(reply) = state.replies.pop_due() {
            PriorityInheritingLockGuard::unlocked(state, || self.send(reply));
            state.catch_up();
        }
    }

    fn run(&self) {
        // By default the kernel may add 50 µs to every sleep.
        let _ = nix::sys::prctl::set_timerslack(1);
        let mut state = self.state.lock();
        let mut budget = SpinBudget::new(Instant::now());
        loop {
            self.claim_priority(Instant::now());
            self.send_what_is_due(&mut state);
            if state.stopping {
                return;
            }
            let now = Instant::now();
            let spin = budget.allowance(now);
            state.wakes_at = state.next_wake(spin);
            match (state.replies.first(), state.wakes_at) {
                (Some((moment, true)), _) if moment <= now + spin => {
                    state.replies.prepare_first();
                    PriorityInheritingLockGuard::unlocked(&mut state, || budget.spin_until(moment));
                }
                (_, wakes_at) => {
                    PriorityInheritingLockGuard::unlocked(&mut state, || park_until(wakes_at))
                }
            }
        }
    }
}

/// Returns at `until`, when the thread is unparked, or for no reason.
pub(crate) fn park_until(until: Option<Instant>) {
    match until {
        Some(until) => std::thread::park_timeout(until.saturating_duration_since(Instant::now())),
        None => std::thread::park(),
    }
}
