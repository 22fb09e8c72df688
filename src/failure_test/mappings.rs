//! Closures that map files. A page that the mount cannot supply raises SIGBUS, which would end the whole test
//! binary. The closure gets a page of zeros instead, and its step is marked.

#![allow(unsafe_code)]

use std::{
    os::unix::ffi::OsStrExt,
    path::{Path, PathBuf},
};

use parking_lot::Mutex;

use crate::{media::rescue_other_faults, syscalls::page_bytes};

/// The mount points at which closures run, each with whether one has had SIGBUS.
static WATCHED: Mutex<Vec<(PathBuf, bool)>> = Mutex::new(Vec::new());

/// Does `work`, and says whether a mapping of a file below `mount_point` has raised SIGBUS meanwhile.
pub(super) fn surviving_sigbus<T>(mount_point: &Path, work: impl FnOnce() -> T) -> (T, bool) {
    rescue_other_faults(replace_page);
    WATCHED.lock().push((mount_point.to_owned(), false));
    let result = work();
    let mut watched = WATCHED.lock();
    let own = watched
        .extract_if(.., |entry| entry.0 == mount_point)
        .last();
    (result, own.is_some_and(|entry| entry.1))
}

/// It runs in the handler. The signal is for this thread's own access to a file, so the thread is neither in the
/// allocator nor here, and both may be used.
fn replace_page(address: usize) -> bool {
    let mut watched = WATCHED.lock();
    if watched.is_empty() {
        return false;
    }
    let Some(file) = mapped_file(address) else {
        return false;
    };
    let Some(entry) = watched.iter_mut().find(|entry| file.starts_with(&entry.0)) else {
        return false;
    };
    entry.1 = true;
    let page = std::ptr::without_provenance_mut(address - address % page_bytes());
    let access = libc::PROT_READ | libc::PROT_WRITE;
    let flags = libc::MAP_FIXED | libc::MAP_PRIVATE | libc::MAP_ANONYMOUS;
    // SAFETY: the page is one of a mapped file, whose bytes can change under its user in any case.
    unsafe { libc::mmap(page, page_bytes(), access, flags, -1, 0) == page }
}

/// The file that this process has mapped at an address.
pub(super) fn mapped_file(address: usize) -> Option<PathBuf> {
    let maps = std::fs::read("/proc/self/maps").ok()?;
    let mut lines = maps.split(|&byte| byte == b'\n');
    lines.find_map(|line| file_at(line, address).map(Path::to_owned))
}

/// The file of a line of /proc/self/maps, if that covers the address.
fn file_at(line: &[u8], address: usize) -> Option<&Path> {
    let mut fields = line.splitn(6, |&byte| byte == b' ');
    let (start, end) = str::from_utf8(fields.next()?).ok()?.split_once('-')?;
    let range = usize::from_str_radix(start, 16).ok()?..usize::from_str_radix(end, 16).ok()?;
    let name = fields.nth(4).filter(|_| range.contains(&address))?;
    Some(std::ffi::OsStr::from_bytes(name.trim_ascii_start()).as_ref())
}
