//! Keeps the processors of a small host from halting while requests come and go.
//!
//! Caller and daemon sleep in turn, and both while the sled moves. A virtual processor that halts meanwhile has
//! to be scheduled again by its hypervisor, which now and then takes milliseconds, and that adds
//! more to the mean latency than everything else together. So one thread on each processor spins,
//! at a priority that yields to any other, for a moment after each request.

#![allow(unsafe_code)]

use std::{
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    thread::Thread,
    time::{Duration, Instant},
};

use nix::{
    sched::{CpuSet, sched_getaffinity, sched_setaffinity},
    time::ClockId,
    unistd::Pid,
};

/// On a larger host most of the spinning would be in vain.
const MAX_PROCESSORS: usize = 4;

/// The spinning ends when no request has come for this long.
const WINDOW: Duration = Duration::from_millis(20);

const STOP: u64 = u64::MAX;

#[derive(Default)]
pub(super) struct Awake {
    requests: Arc<AtomicU64>,
    threads: Vec<Thread>,
}

impl Awake {
    pub fn start() -> Self {
        let mut awake = Self::default();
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
            let requests = Arc::clone(&awake.requests);
            let thread = std::thread::Builder::new()
                .name("awake".into())
                .spawn(move || keep_awake(processor, &requests));
            awake
                .threads
                .extend(thread.map(|thread| thread.thread().clone()));
        }
        awake
    }

    pub fn note_request(&self) {
        self.requests.fetch_add(1, Relaxed);
        self.threads.iter().for_each(Thread::unpark);
    }
}

impl Drop for Awake {
    fn drop(&mut self) {
        self.requests.store(STOP, Relaxed);
        self.threads.iter().for_each(Thread::unpark);
    }
}

fn keep_awake(processor: usize, requests: &AtomicU64) -> nix::Result<()> {
    let mut only = CpuSet::new();
    only.set(processor)
        .and_then(|()| sched_setaffinity(Pid::from_raw(0), &only))?;
    // SAFETY: the parameter outlives the call, which changes nothing but this thread's priority.
    nix::errno::Errno::result(unsafe {
        libc::sched_setscheduler(
            0,
            libc::SCHED_IDLE,
            &libc::sched_param { sched_priority: 0 },
        )
    })?;
    let spent = || ClockId::CLOCK_THREAD_CPUTIME_ID.now().map(Duration::from);
    let mut seen = 0;
    loop {
        match requests.load(Relaxed) {
            STOP => return Ok(()),
            now if now == seen => std::thread::park(),
            now => {
                let (start, before) = (Instant::now(), spent()?);
                seen = now;
                // Even an idle thread gets a turn now and then, and would keep it for a whole tick.
                // A pause instruction would not do: on that, a hypervisor runs somebody else.
                while start.elapsed() < WINDOW {
                    std::thread::yield_now();
                }
                // Others keep this processor awake. Where they are in another control group, the
                // priority would not get this thread out of their way.
                if spent()? - before < start.elapsed() * 11 / 20 {
                    std::thread::sleep(2 * WINDOW);
                }
            }
        }
    }
}
