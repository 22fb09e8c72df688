//! Real-time priority for the threads on a request's path, within limits that keep the host usable.
//!
//! The policy is read and set by bare system calls, because musl's functions for that give `ENOSYS`.

#![allow(unsafe_code)]

use std::{
    cell::Cell,
    ffi::c_int,
    time::{Duration, Instant},
};

use nix::{errno::Errno, time::ClockId};

const THIS_THREAD: libc::pid_t = 0;

/// The lowest, so that every other real-time thread of the host comes first.
const PRIORITY: c_int = 1;

/// A thread that was on its processor for more than this share of one window spends the next at normal
/// priority. It is then too busy to keep time anyway.
const MAX_SHARE: f64 = 0.75;
const WINDOW: Duration = Duration::from_millis(100);

#[derive(Clone, Copy)]
enum PolicyState {
    Normal,
    /// The user has chosen a policy, as with `chrt`, and it stays.
    Chosen,
    /// The start of the window, and the thread's processor time then.
    Claimed(Instant, Duration),
}

thread_local! {
    static POLICY_STATE: Cell<PolicyState> = const { Cell::new(PolicyState::Normal) };
}

/// Sets the scheduling policy of this thread. The threads that it starts have the normal one.
pub(super) fn set_policy(policy: c_int) -> nix::Result<()> {
    // The kernel's `sched_param` has only this field. That of musl has more.
    let priority: c_int = if policy == libc::SCHED_FIFO {
        PRIORITY
    } else {
        0
    };
    let policy = policy | libc::SCHED_RESET_ON_FORK;
    // SAFETY: `priority` outlives the call, which changes nothing but this thread's priority.
    let result = unsafe {
        libc::syscall(
            libc::SYS_sched_setscheduler,
            THIS_THREAD,
            policy,
            &raw const priority,
        )
    };
    Errno::result(result).map(drop)
}

fn policy() -> c_int {
    // SAFETY: the call has no precondition.
    let policy = unsafe { libc::syscall(libc::SYS_sched_getscheduler, THIS_THREAD) };
    policy as c_int & !libc::SCHED_RESET_ON_FORK
}

pub(super) fn processor_time() -> Duration {
    ClockId::CLOCK_THREAD_CPUTIME_ID
        .now()
        .map(Duration::from)
        .unwrap_or_default()
}

/// Whether this thread has real-time priority already.
pub(super) fn is_in_force() -> bool {
    matches!(policy(), libc::SCHED_FIFO | libc::SCHED_RR)
}

/// Whether [`claim`] would have an effect. Under `RLIMIT_RTTIME` it must not be called, because the
/// kernel would answer one long request by killing the process.
pub(super) fn can_claim() -> bool {
    let mut limit = libc::rlimit {
        rlim_cur: 0,
        rlim_max: 0,
    };
    // SAFETY: `limit` outlives the call, which fills it in.
    unsafe { libc::getrlimit(libc::RLIMIT_RTTIME, &mut limit) };
    let attempt = || policy() == libc::SCHED_OTHER && set_policy(libc::SCHED_FIFO).is_ok();
    limit.rlim_cur == libc::RLIM_INFINITY
        && std::thread::Builder::new()
            .spawn(attempt)
            .is_ok_and(|thread| thread.join().unwrap_or(false))
}

/// Gives this thread real-time priority, unless it has been too busy of late. A thread that has called
/// this once must call it before each piece of work.
pub(super) fn claim(now: Instant) {
    let is_too_busy = match POLICY_STATE.get() {
        PolicyState::Normal if policy() != libc::SCHED_OTHER => {
            return POLICY_STATE.set(PolicyState::Chosen);
        }
        PolicyState::Normal => false,
        PolicyState::Claimed(start, before) if now >= start + WINDOW => {
            processor_time().saturating_sub(before) > (now - start).mul_f64(MAX_SHARE)
        }
        PolicyState::Claimed(..) | PolicyState::Chosen => return,
    };
    let _ = set_policy(if is_too_busy {
        libc::SCHED_OTHER
    } else {
        libc::SCHED_FIFO
    });
    POLICY_STATE.set(PolicyState::Claimed(now, processor_time()));
}

/// Comes before long work. The thread is at normal priority until its next [`claim`].
pub(crate) fn give_up_priority() {
    if let PolicyState::Claimed(..) = POLICY_STATE.get() {
        let _ = set_policy(libc::SCHED_OTHER);
        POLICY_STATE.set(PolicyState::Normal);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_thread_that_is_too_busy_loses_its_priority_for_a_window() {
        assert!(
            can_claim(),
            "this test needs root; scripts/test runs it through sudo"
        );
        let start = Instant::now();
        claim(start);
        assert!(is_in_force());
        assert!(!std::thread::spawn(is_in_force).join().unwrap());

        let before = processor_time();
        while processor_time() < before + WINDOW.mul_f64(0.8) {}
        claim(start + WINDOW / 2);
        assert!(is_in_force());
        claim(start + WINDOW);
        assert!(!is_in_force());
        claim(start + 2 * WINDOW);
        assert!(is_in_force());
        give_up_priority();
        assert!(!is_in_force());
    }
}
