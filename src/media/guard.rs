//! Copies to and from a mapping that survive SIGBUS.
//!
//! Touching a page that the host cannot supply (the file was truncated, or the disk is full or
//! failing) raises SIGBUS. While a thread copies, the handler puts an anonymous page in the hole
//! so that the copy can end, and the copy then reports that it failed.

#![allow(unsafe_code)]

use std::{
    cell::Cell,
    ffi::{c_int, c_void},
    sync::{
        OnceLock,
        atomic::{Ordering, compiler_fence},
    },
};

use nix::sys::signal::{SaFlags, SigAction, SigHandler, SigSet, Signal, sigaction};

thread_local! {
    /// The mapped addresses that this thread is touching.
    static GUARDED: Cell<(usize, usize)> = const { Cell::new((0, 0)) };
    static FAULTED: Cell<bool> = const { Cell::new(false) };
}

/// The handler before ours, and the size of a page.
static INSTALLED: OnceLock<(Option<SigAction>, usize)> = OnceLock::new();

pub(super) fn install() {
    INSTALLED.get_or_init(|| {
        let flags = SaFlags::SA_SIGINFO | SaFlags::SA_ONSTACK;
        let action = SigAction::new(SigHandler::SigAction(on_sigbus), flags, SigSet::empty());
        // SAFETY: the handler calls only mmap and sigaction, and reads only constant-
        // initialized thread locals. sysconf has no precondition.
        unsafe {
            (
                sigaction(Signal::SIGBUS, &action).ok(),
                libc::sysconf(libc::_SC_PAGESIZE) as usize,
            )
        }
    });
}

/// Copies `bytes` from `from` to `to`, one of which is `mapped`. False if a page was missing.
///
/// # Safety
///
/// Both ranges must be valid and must not overlap, and no reference may point into the mapping.
pub(super) unsafe fn copy(from: *const u8, to: *mut u8, bytes: usize, mapped: *const u8) -> bool {
    GUARDED.set((mapped.addr(), mapped.addr() + bytes));
    // The fences also keep successive copies in order, which is all that a kill can observe.
    compiler_fence(Ordering::SeqCst);
    // SAFETY: the caller's promise.
    unsafe { std::ptr::copy_nonoverlapping(from, to, bytes) };
    compiler_fence(Ordering::SeqCst);
    GUARDED.set((0, 0));
    !FAULTED.replace(false)
}

extern "C" fn on_sigbus(_: c_int, info: *mut libc::siginfo_t, _: *mut c_void) {
    let Some(&(previous, page_bytes)) = INSTALLED.get() else {
        return;
    };
    // SAFETY: the kernel passes a valid siginfo with SA_SIGINFO.
    let address = unsafe { (*info).si_addr() };
    let (start, end) = GUARDED.get();
    if (start..end).contains(&address.addr()) {
        let page = address.map_addr(|address| address & !(page_bytes - 1));
        let flags = libc::MAP_FIXED | libc::MAP_PRIVATE | libc::MAP_ANONYMOUS;
        // SAFETY: the page belongs to the mapping being copied, into which no reference points.
        if unsafe {
            libc::mmap(
                page,
                page_bytes,
                libc::PROT_READ | libc::PROT_WRITE,
                flags,
                -1,
                0,
            )
        } == page
        {
            return FAULTED.set(true);
        }
    }
    // Not ours: the access is repeated, and faults into whoever handled it before.
    let default = SigAction::new(SigHandler::SigDfl, SaFlags::empty(), SigSet::empty());
    // SAFETY: this reinstalls what was installed.
    let _ = unsafe { sigaction(Signal::SIGBUS, &previous.unwrap_or(default)) };
}
