//! Calling on a mount from the process that serves it.
//!
//! A thread that waits for a FUSE reply outlives SIGKILL until the connection ends, and the
//! connection ends only with the last descriptor of `/dev/fuse`. So such a thread must not hold one.

#![allow(unsafe_code)]

use std::{fs::File, path::Path};

/// Hands `work` the open directory, on a thread that has no other descriptor but the standard three.
/// So `work` must use no other, and must not log.
pub(super) fn call_on(directory: &Path, work: impl FnOnce(&File) + Send) {
    let call = || {
        // SAFETY: the descriptors go from this new thread's own copy of the table, and it uses none of
        // them. A kernel before 5.9 refuses, which leaves only the risk of a kill at this moment.
        unsafe {
            libc::syscall(
                libc::SYS_close_range,
                3,
                u32::MAX,
                libc::CLOSE_RANGE_UNSHARE,
            )
        };
        File::open(directory).map(|root| work(&root))
    };
    std::thread::scope(|scope| _ = std::thread::Builder::new().spawn_scoped(scope, call));
}
