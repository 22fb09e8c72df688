//! Sharing SIGBUS with the rest of the process. A signal that is not the guard's has the effect that it
//! would have without memsfs, and the guard stays in place for as long as the process lives.

#![allow(unsafe_code)]

use std::{
    ffi::{c_int, c_void},
    ptr,
    sync::atomic::{AtomicBool, AtomicUsize, Ordering},
};

use libc::{SIG_DFL, SIG_IGN, SIGBUS, siginfo_t};
use nix::sys::signal::{SigSet, Signal};

pub(super) type Handler = extern "C" fn(c_int, *mut siginfo_t, *mut c_void);

/// What would take the signal without memsfs: `SIG_DFL`, `SIG_IGN` or a handler.
static NEXT: AtomicUsize = AtomicUsize::new(SIG_DFL);

/// Whether that handler has asked for `SA_RESETHAND`.
static NEXT_RUNS_ONCE: AtomicBool = AtomicBool::new(false);

fn current_action() -> libc::sigaction {
    // SAFETY: zeros are a valid action, and without a new one the call only fills in the old one.
    unsafe {
        let mut action = std::mem::zeroed();
        libc::sigaction(SIGBUS, ptr::null(), &mut action);
        action
    }
}

/// Puts `handler` in front of the process's own. It must be called only once.
///
/// # Safety
///
/// `handler` must be async-signal-safe.
pub(super) unsafe fn intercept(handler: Handler) {
    // The process's handler will run inside this one, and needs the mask and the stack that it asked for.
    let mut action = current_action();
    NEXT.store(action.sa_sigaction, Ordering::SeqCst);
    NEXT_RUNS_ONCE.store(action.sa_flags & libc::SA_RESETHAND != 0, Ordering::SeqCst);
    if matches!(action.sa_sigaction, SIG_DFL | SIG_IGN) {
        action.sa_flags = libc::SA_ONSTACK | libc::SA_RESTART;
    }
    action.sa_flags = (action.sa_flags | libc::SA_SIGINFO) & !libc::SA_RESETHAND;
    action.sa_sigaction = handler as usize;
    // SAFETY: the caller's promise.
    unsafe { libc::sigaction(SIGBUS, &action, ptr::null_mut()) };
}

/// Whether the signal is for an access of this thread, which is repeated when the handler returns. A
/// signal that a process has sent has no address, and an early warning of bad memory no access.
pub(super) fn is_fault(info: &siginfo_t) -> bool {
    info.si_code > 0 && info.si_code != libc::BUS_MCEERR_AO
}

/// Does with a signal what the process would have done.
///
/// # Safety
///
/// The arguments must be those of a running handler of SIGBUS.
pub(super) unsafe fn pass_on(info: *mut siginfo_t, context: *mut c_void) {
    let installed = current_action();
    let next = NEXT.load(Ordering::SeqCst);
    // SAFETY: `info` is valid by the caller's promise. `next` was installed as a handler, and the kernel
    // too passes all three arguments to one that takes only the first.
    unsafe {
        let is_fault = is_fault(&*info);
        match next {
            SIG_IGN if !is_fault => {}
            SIG_DFL | SIG_IGN => {
                libc::signal(SIGBUS, SIG_DFL);
                if is_fault {
                    // The repeated access ends the process, and the core dump shows where.
                    return;
                }
                // The first process of a PID namespace outlives this.
                let _ = SigSet::from(Signal::SIGBUS).thread_unblock();
                libc::raise(SIGBUS);
            }
            _ => {
                if NEXT_RUNS_ONCE.swap(false, Ordering::SeqCst) {
                    NEXT.store(SIG_DFL, Ordering::SeqCst);
                }
                std::mem::transmute::<usize, Handler>(next)(SIGBUS, info, context);
            }
        }
        // A handler may name its successor. That of Rust's runtime sets the default action.
        let mut successor = installed;
        libc::sigaction(SIGBUS, &installed, &mut successor);
        if successor.sa_sigaction != installed.sa_sigaction {
            NEXT.store(successor.sa_sigaction, Ordering::SeqCst);
            let runs_once = successor.sa_flags & libc::SA_RESETHAND != 0;
            NEXT_RUNS_ONCE.store(runs_once, Ordering::SeqCst);
        }
    }
}
