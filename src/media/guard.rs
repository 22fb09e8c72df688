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
        Once, OnceLock,
        atomic::{Ordering, compiler_fence},
    },
};

use nix::errno::Errno;

use super::sigbus;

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
    /// Of the host.
    pub page_bytes: usize,
}

thread_local! {
    static GUARDED: Cell<Option<Guarded>> = const { Cell::new(None) };
    static COPIED: Cell<Copied> = const { Cell::new(Copied::InPlace) };
}

static RESCUE: OnceLock<fn(usize) -> bool> = OnceLock::new();

/// `rescue` gets the address of each fault outside an image, in the handler. If it returns true, the access is repeated.
pub(crate) fn rescue_other_faults(rescue: fn(usize) -> bool) {
    RESCUE.get_or_init(|| rescue);
    install();
}

pub(super) fn install() {
    static INSTALLED: Once = Once::new();
    // SAFETY: the handler makes only system calls, and reads only constant-initialized thread locals.
    INSTALLED.call_once(|| unsafe { sigbus::intercept(on_sigbus) });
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

extern "C" fn on_sigbus(_: c_int, info: *mut libc::siginfo_t, context: *mut c_void) {
    let errno = Errno::last_raw();
    // SAFETY: the kernel passes a valid siginfo with SA_SIGINFO, and that of a fault has an address.
    let address = unsafe { sigbus::is_fault(&*info).then(|| (*info).si_addr()) };
    match address.and_then(replace_page) {
        Some(copied) => COPIED.set(COPIED.get().max(copied)),
        None if address
            .zip(RESCUE.get())
            .is_some_and(|(address, rescue)| rescue(address.addr())) => {}
        // SAFETY: these are the handler's arguments.
        None => unsafe { sigbus::pass_on(info, context) },
    }
    Errno::set_raw(errno);
}

/// Puts a private page under `address`, if this thread is copying there.
fn replace_page(address: *mut c_void) -> Option<Copied> {
    let guarded = GUARDED.get()?;
    let distance = address.addr().wrapping_sub(guarded.address);
    let offset = (distance < guarded.bytes).then(|| guarded.offset as usize + distance)?;
    let within_page = offset % guarded.page_bytes;
    let page = address.wrapping_byte_sub(within_page);
    let access = libc::PROT_READ | libc::PROT_WRITE;
    let flags = libc::MAP_FIXED | libc::MAP_PRIVATE | libc::MAP_ANONYMOUS;
    // SAFETY: the page belongs to the mapping being copied, into which no reference points.
    if unsafe { libc::mmap(page, guarded.page_bytes, access, flags, -1, 0) } != page {
        return None;
    }
    let page_offset = (offset - within_page) as i64;
    // SAFETY: the page was just mapped for writing.
    let read = unsafe { libc::pread(guarded.file, page, guarded.page_bytes, page_offset) };
    Some(if read == guarded.page_bytes as isize {
        Copied::Privately
    } else {
        Copied::Failed
    })
}

#[cfg(test)]
mod tests;
