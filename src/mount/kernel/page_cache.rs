//! What the daemon knows of the kernel's cached pages: which may be dirty, and which cannot be trusted.

use std::{collections::BTreeMap, ops::Range, time::Duration};

use fuser::INodeNo;
use parking_lot::Mutex;
use rangemap::RangeSet;
use rustc_hash::{FxHashMap, FxHashSet};

use super::connection::Connection;
use crate::error::{Error, ErrorKind, Result};

/// The kernel's queue counts as empty of dirty pages once none has arrived in so many polls.
const POLL_INTERVAL: Duration = Duration::from_millis(5);
const QUIET_POLLS: u32 = 4;

/// What a file is opened for. A shared mapping that stores needs both.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(in crate::mount) enum Access {
    Read,
    Write,
    ReadWrite,
}

/// A file that is open for writing.
#[derive(Default)]
struct Written {
    /// How often it is open so, and how often for reading too.
    opens: u64,
    mappable_opens: u64,
    /// The bytes that the kernel has read into its cache meanwhile, and that no direct write has hit since.
    cached: RangeSet<u64>,
}

#[derive(Default)]
struct State {
    /// A count of injections, and the files whose cached pages are newer than the last of them.
    injections: u64,
    fresh: FxHashSet<INodeNo>,
    written: FxHashMap<INodeNo, Written>,
    /// The files that have lost dirty pages since their last `fsync`, with a sentence on it.
    losses: BTreeMap<INodeNo, String>,
    /// The files whose cached pages show bytes that the device did not take.
    stale: FxHashSet<INodeNo>,
    /// Counts the requests that have brought dirty pages.
    write_backs: u64,
}

#[derive(Default)]
pub(in crate::mount) struct PageCache(Mutex<State>);

impl PageCache {
    /// Notes an open, and says whether the kernel may keep the file's pages. The first open after an
    /// injection drops them, because they would hide the fault.
    pub fn open(&self, ino: INodeNo, access: Access, injections: u64) -> bool {
        let mut state = self.0.lock();
        if access != Access::Read {
            let file = state.written.entry(ino).or_default();
            file.opens += 1;
            file.mappable_opens += u64::from(access == Access::ReadWrite);
        }
        if state.injections != injections {
            (state.injections, state.fresh) = (injections, FxHashSet::default());
        }
        let is_fresh = injections == 0 || !state.fresh.insert(ino);
        !state.stale.remove(&ino) && is_fresh
    }

    /// Notes that an open has ended, with its mappings.
    pub fn release(&self, ino: INodeNo, access: Access) {
        let mut state = self.0.lock();
        if access != Access::Read
            && let Some(file) = state.written.get_mut(&ino)
        {
            file.opens -= 1;
            file.mappable_opens -= u64::from(access == Access::ReadWrite);
            if file.opens == 0 {
                state.written.remove(&ino);
            }
        }
    }

    /// Notes a read that may fill the cache.
    pub fn note_read(&self, ino: INodeNo, bytes: Range<u64>) {
        if let Some(file) = self.0.lock().written.get_mut(&ino)
            && !bytes.is_empty()
        {
            file.cached.insert(bytes);
        }
    }

    /// Notes a direct write, and says whether the cache may hold the bytes that it replaces. The kernel drops
    /// those pages before it sends the write, but a read can bring them back in between.
    pub fn note_direct_write(&self, ino: INodeNo, bytes: Range<u64>) -> bool {
        let mut state = self.0.lock();
        let file = state.written.get_mut(&ino);
        file.filter(|file| !bytes.is_empty() && file.cached.overlaps(&bytes))
            .map(|file| file.cached.remove(bytes))
            .is_some()
    }

    /// The kernel has dropped the file's pages.
    pub fn forget(&self, ino: INodeNo) {
        let mut state = self.0.lock();
        state.fresh.remove(&ino);
        state.stale.remove(&ino);
    }

    pub fn may_be_dirty(&self, ino: INodeNo) -> bool {
        let state = self.0.lock();
        state
            .written
            .get(&ino)
            .is_some_and(|file| file.mappable_opens > 0)
    }

    /// Has the kernel write every dirty page, and waits for that. This needs no path to the mount. The
    /// request thread must be free to answer.
    pub fn write_back(&self, connection: &Connection) {
        let files = Vec::from_iter(self.0.lock().written.keys().copied());
        let mut is_mapped = false;
        if let Some(notifier) = connection.notifier() {
            for ino in files.into_iter().filter(|&ino| self.may_be_dirty(ino)) {
                let _ = notifier.inval_inode(ino, 0, 0);
                is_mapped = true;
            }
        }
        if is_mapped {
            self.await_queued_pages(connection);
        }
    }

    /// Before Linux 6.16, dropping a file's pages does not wait for those that the kernel had begun to write.
    fn await_queued_pages(&self, connection: &Connection) {
        let mut quiet_polls = 0;
        let mut received = self.0.lock().write_backs;
        // Other requests may never end, but a write-back that is queued among them would arrive.
        while quiet_polls < QUIET_POLLS * if connection.has_request() { 100 } else { 1 } {
            std::thread::sleep(POLL_INTERVAL);
            let now = self.0.lock().write_backs;
            quiet_polls = if now == received { quiet_polls + 1 } else { 0 };
            received = now;
        }
    }

    /// Notes that the kernel has handed over dirty pages.
    pub fn note_write_back(&self) {
        self.0.lock().write_backs += 1;
    }

    /// Notes that dirty pages were refused. `describe` is called for the first of a file.
    pub fn note_loss(&self, ino: INodeNo, describe: impl FnOnce() -> String) {
        self.0.lock().stale.insert(ino);
        if !self.has_loss(ino) {
            let description = describe();
            self.0.lock().losses.insert(ino, description);
        }
    }

    pub fn has_loss(&self, ino: INodeNo) -> bool {
        self.0.lock().losses.contains_key(&ino)
    }

    /// The file is deleted, or its program has heard of the loss.
    pub fn clear_loss(&self, ino: INodeNo) {
        self.0.lock().losses.remove(&ino);
    }

    /// Fails if mapped pages were lost. The daemon cannot tell whether their program has heard of it:
    /// the kernel reports that from `msync` and `close` without asking.
    pub fn check_losses(&self) -> Result<()> {
        match Vec::from_iter(self.0.lock().losses.values().cloned()) {
            losses if losses.is_empty() => Ok(()),
            losses => Err(Error::new(ErrorKind::DataLost, losses.join("; "))),
        }
    }
}
