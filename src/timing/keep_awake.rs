//! Keeps the processors of a small host from halting while requests come and go.
//!
//! Caller and daemon sleep in turn, and both while the sled moves. A virtual processor that halts
//! meanwhile has to be scheduled again by its hypervisor, which now and then takes milliseconds,
//! and that adds more to the mean latency than everything else together. So one thread on each
//! processor spins, at a priority that yields to any other, for a moment after each request.

use std::{
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicU64, Ordering::Relaxed},
    },
    thread::Thread,
    time::{Duration, Instant},
};

use nix::{
    sched::{CpuSet, sched_getaffinity, sched_setaffinity},
    unistd::Pid,
};

use super::real_time::{processor_time, set_policy};

/// On a larger host most of the spinning would be in vain.
const MAX_PROCESSORS: usize = 4;

/// The spinning ends when no request has come for this long.
const WINDOW: Duration = Duration::from_millis(20);

/// A caller that is running asks again within this time.
const CALLER_DELAY: Duration = Duration::from_micros(40);

#[derive(Default)]
pub(super) struct KeepAwake {
    counts: Arc<RequestCounts>,
    threads: Vec<Thread>,
}

#[derive(Default)]
struct RequestCounts {
    requests: AtomicU64,
    /// How many requests had come when the last reply left.
    answered: AtomicU64,
    has_ended: AtomicBool,
}

impl KeepAwake {
    pub fn start() -> Self {
        let mut keep_awake = Self::default();
        let allowed = sched_getaffinity(Pid::from_raw(0)).unwrap_or_default();
        let processors: Vec<usize> = (0..CpuSet::count())
            .filter(|&nth| allowed.is_set(nth) == Ok(true))
            .collect();
        // Under a quota of processor time, spinning would use it up.
        let has_them_all =
            std::thread::available_parallelism().is_ok_and(|share| share.get() == processors.len());
        for &processor in processors
            .iter()
            .filter(|_| has_them_all && processors.len() <= MAX_PROCESSORS)
        {
            let counts = Arc::clone(&keep_awake.counts);
            let thread = std::thread::Builder::new()
                .name("awake".into())
                .spawn(move || keep_processor_awake(processor, &counts));
            keep_awake
                .threads
                .extend(thread.map(|thread| thread.thread().clone()));
        }
        keep_awake
    }

    pub fn note_request(&self) {
        self.counts.requests.fetch_add(1, Relaxed);
        self.threads.iter().for_each(Thread::unpark);
    }

    pub fn note_reply(&self) {
        let requests = self.counts.requests.load(Relaxed);
        self.counts.answered.store(requests, Relaxed);
    }
}

impl Drop for KeepAwake {
    fn drop(&mut self) {
        self.counts.has_ended.store(true, Relaxed);
        self.threads.iter().for_each(Thread::unpark);
    }
}

fn keep_processor_awake(processor: usize, counts: &RequestCounts) -> nix::Result<()> {
    let mut only = CpuSet::new();
    only.set(processor)
        .and_then(|()| sched_setaffinity(Pid::from_raw(0), &only))?;
    nix::sys::prctl::set_timerslack(1)?;
    set_policy(libc::SCHED_IDLE)?;
    let mut seen = 0;
    while !counts.has_ended.load(Relaxed) {
        let requests = counts.requests.load(Relaxed);
        if std::mem::replace(&mut seen, requests) == requests {
            std::thread::park();
            continue;
        }
        let start = Instant::now();
        let before = processor_time();
        spin(counts, start + WINDOW);
        // Others keep this processor awake, and this thread would only take from their share.
        if processor_time().saturating_sub(before) < start.elapsed() * 11 / 20 {
            std::thread::sleep(2 * WINDOW);
        }
    }
    Ok(())
}

/// The idle priority counts only within a scheduling group, and a daemon is a group of its own.
/// A caller that has its reply may thus wait for milliseconds behind this thread, so the thread
/// sleeps for a moment when a reply is not followed by a request.
fn spin(counts: &RequestCounts, until: Instant) {
    let yield_until = |end: Instant, is_done: &dyn Fn() -> bool| {
        // A pause instruction would not do: on that, a hypervisor runs somebody else.
        while Instant::now() < end && !is_done() {
            std::thread::yield_now();
        }
    };
    while Instant::now() < until {
        let answered = counts.answered.load(Relaxed);
        yield_until(until, &|| counts.answered.load(Relaxed) != answered);
        let is_asked_again = || counts.requests.load(Relaxed) != counts.answered.load(Relaxed);
        yield_until(Instant::now() + CALLER_DELAY, &is_asked_again);
        if !is_asked_again() {
            std::thread::sleep(CALLER_DELAY);
        }
    }
}
