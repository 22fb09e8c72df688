//! A mount as the process that serves it sees it: found by its device number, wherever it is now.

#![allow(unsafe_code)]

use std::{fs::File, sync::Arc};

use super::{
    connection::Connection,
    detach::detach_lazily,
    table::{self, Mounted},
};
use crate::{
    error::{Error, Result},
    media::path_of,
};

#[derive(Debug, Clone)]
pub(in crate::mount) struct OwnMount {
    pub device: String,
    pub connection: Arc<Connection>,
}

impl OwnMount {
    /// Its entries in the mount table: the first mount, and bind mounts of it.
    pub fn entries(&self) -> Vec<Mounted> {
        let mut entries = table::all();
        let is_open = self.connection.is_open();
        entries.retain(|mounted| is_open && mounted.device == self.device);
        entries
    }

    /// Hands `work` an open directory of the mount, if one can be reached. `work` must use no other
    /// descriptor, and must not log.
    pub fn call(&self, work: impl FnOnce(&File) + Send) {
        let entries = self.entries();
        without_descriptors(|| {
            let open = |mounted: &Mounted| File::open(path_of(&mounted.open().ok()?)).ok();
            entries.iter().find_map(open).map(|root| work(&root))
        });
    }

    /// Takes all its entries out of the table. One that another mount covers has to stay.
    pub fn detach(&self) -> Result<()> {
        let entries = self.entries();
        let detach_all = || {
            // One entry may go with another, of which it is a copy or a part.
            let listed = entries.iter().rev().filter(|mounted| mounted.is_listed());
            listed.map(detach_lazily).fold(Ok(()), Result::and)
        };
        without_descriptors(detach_all)
            .unwrap_or_else(|| Err(Error::failed("cannot start a thread to unmount")))
    }
}

/// Does `work` on a thread that has no descriptor but the standard three.
///
/// A thread that waits for a FUSE reply outlives SIGKILL until the connection ends, and the
/// connection ends only with the last descriptor of `/dev/fuse`. So such a thread must not hold one.
fn without_descriptors<T: Send>(work: impl FnOnce() -> T + Send) -> Option<T> {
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
        work()
    };
    std::thread::scope(|scope| {
        let thread = std::thread::Builder::new().spawn_scoped(scope, call);
        thread.ok()?.join().ok()
    })
}
