//! Copies to and from a mapping that survive SIGBUS.
//!
//! Touching a page that the host cannot supply raises SIGBUS: the file was truncated, the disk is
//! failing, or the disk is full. A full tmpfs cannot even supply a hole for reading. While a thread
//! copies, the handler puts a private page in its place and fills it with `pread`, so that the copy
//! can end. The copy then reports what happened.

#![allow(unsafe_code)]

use std::{
    cell::Cell,
    ffi::{c_int, c_void},
    os::fd::RawFd,
    sync::{
        OnceLock,
        atomic::{Ordering, compiler_fence},
    },
};

use nix::sys::signal::{SaFlags, SigAction, SigHandler, SigSet, Signal, sigaction};

/// How a copy went, from the best to the worst.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Copied {
    InPlace,
    /// Some pages are private copies now. What was written to them is not in the file.
    Privately,
    /// The file could not be read either.
    Failed,
}

/// The bytes of a mapping that a copy touches.
#[derive(Clone, Copy)]
pub(super) struct Guarded {
    pub address: usize,
    pub bytes: usize,
    pub file: RawFd,
    /// Where they are in the file.
    pub offset: u64,
}

thread_local! {
    static GUARDED: Cell<Option<Guarded>> = const { Cell::new(None) };
    static COPIED: Cell<Copied> = const { Cell::new(Copied::InPlace) };
}

/// The handler before ours, and the size of a page.
static INSTALLED: OnceLock<(Option<SigAction>, usize)> = OnceLock::new();

/// Returns the size of a page.
pub(super) fn install() -> usize {
    INSTALLED
        .get_or_init(|| {
            let flags = SaFlags::SA_SIGINFO | SaFlags::SA_ONSTACK;
            let action = SigAction::new(SigHandler::SigAction(on_sigbus), flags, SigSet::empty());
            // SAFETY: the handler calls only mmap, pread and sigaction, and reads only constant-
            // initialized thread locals. sysconf has no precondition.
            unsafe {
                (
                    sigaction(Signal::SIGBUS, &action).ok(),
                    libc::sysconf(libc::_SC_PAGESIZE) as usize,
                )
            }
        })
        .1
}

/// Copies from `from` to `to`, one of which is `mapped`.
///
/// # Safety
///
/// Both ranges must be valid and must not overlap, and no reference may point into the mapping.
pub(super) unsafe fn copy(from: *const u8, to: *mut u8, mapped: Guarded) -> Copied {
    GUARDED.set(Some(mapped));
    // The fences also keep successive copies in order, which is all that a kill can observe.
    compiler_fence(Ordering::SeqCst);
    // SAFETY: the caller's promise.
    unsafe { std::ptr::copy_nonoverlapping(from, to, mapped.bytes) };
    compiler_fence(Ordering::SeqCst);
    GUARDED.set(None);
    COPIED.replace(Copied::InPlace)
}

extern "C" fn on_sigbus(_: c_int, info: *mut libc::siginfo_t, _: *mut c_void) {
    let Some(&(previous, page_bytes)) = INSTALLED.get() else {
        return;
    };
    // SAFETY: the kernel passes a valid siginfo with SA_SIGINFO.
    let address = unsafe { (*info).si_addr() };
    let is_ours = |guarded: &Guarded| address.addr().wrapping_sub(guarded.address) < guarded.bytes;
    if let Some(guarded) = GUARDED.get().filter(is_ours) {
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
            let offset = guarded.offset + page.addr() as u64 - guarded.address as u64;
            // SAFETY: the page was just mapped for writing.
            let read = unsafe { libc::pread(guarded.file, page, page_bytes, offset as i64) };
            let copied = if read == page_bytes as isize {
                Copied::Privately
            } else {
                Copied::Failed
            };
            return COPIED.set(COPIED.get().max(copied));
        }
    }
    // Not ours: the access is repeated, and faults into whoever handled it before.
    let default = SigAction::new(SigHandler::SigDfl, SaFlags::empty(), SigSet::empty());
    // SAFETY: this reinstalls what was installed.
    let _ = unsafe { sigaction(Signal::SIGBUS, &previous.unwrap_or(default)) };
}
