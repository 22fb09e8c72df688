//! What the daemon knows of the kernel's cached pages: which may be dirty, and which cannot be trusted.

use std::{
    collections::BTreeMap,
    ops::Range,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering},
    },
    time::Duration,
};

use fuser::INodeNo;
use parking_lot::Mutex;
use rangemap::RangeSet;
use rustc_hash::{FxHashMap, FxHashSet};

use super::connection::Connection;
use crate::error::{Error, ErrorKind, Result};

const POLL_INTERVAL: Duration = Duration::from_millis(5);

/// No dirty page is on its way once the daemon has been idle for so many polls,
const IDLE_POLLS: u32 = 4;

/// or has served only other requests in so many. Those may never end, but the kernel's queue is in order.
const BUSY_POLLS: u32 = 400;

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
pub(in crate::mount) struct PageCache {
    state: Mutex<State>,
    /// It has one more owner for each write-back that has not been answered.
    unanswered: Arc<()>,
    requests: AtomicU64,
}

impl PageCache {
    /// Notes an open, and says whether the kernel may keep the file's pages. The first open after an
    /// injection drops them, because they would hide the fault.
    pub fn open(&self, ino: INodeNo, access: Access, injections: u64) -> bool {
        self.note_request();
        let mut state = self.state.lock();
        if access != Access::Read {
            let file = state.written.entry(ino).or_default();
            file.opens += 1;
            file.mappable_opens += u64::from(access == Access::ReadWrite);
        }
        if state.injections != injections {
            state.injections = injections;
            state.fresh = FxHashSet::default();
        }
        let is_fresh = injections == 0 || !state.fresh.insert(ino);
        !state.stale.remove(&ino) && is_fresh
    }

    /// Notes that an open has ended, with its mappings.
    pub fn release(&self, ino: INodeNo, access: Access) {
        let mut state = self.state.lock();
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
        if let Some(file) = self.state.lock().written.get_mut(&ino)
            && !bytes.is_empty()
        {
            file.cached.insert(bytes);
        }
    }

    /// Notes a direct write, and says whether the cache may hold the bytes that it replaces. The kernel drops
    /// those pages before it sends the write, but a read can bring them back in between.
    pub fn note_direct_write(&self, ino: INodeNo, bytes: Range<u64>) -> bool {
        let mut state = self.state.lock();
        let file = state.written.get_mut(&ino);
        file.filter(|file| !bytes.is_empty() && file.cached.overlaps(&bytes))
            .map(|file| file.cached.remove(bytes))
            .is_some()
    }

    /// The kernel has dropped the file's pages.
    pub fn forget(&self, ino: INodeNo) {
        let mut state = self.state.lock();
        state.fresh.remove(&ino);
        state.stale.remove(&ino);
    }

    pub fn may_be_dirty(&self, ino: INodeNo) -> bool {
        let state = self.state.lock();
        state
            .written
            .get(&ino)
            .is_some_and(|file| file.mappable_opens > 0)
    }

    /// Has the kernel write every dirty page, and waits for that. This needs no path to the mount. The
    /// request thread must be free to answer.
    pub fn write_back(&self, connection: &Connection) {
        if self.hand_over_stores(connection) {
            self.await_queued_pages(|| connection.has_request() && connection.is_open());
        }
    }

    /// The same, without waiting for the pages that the kernel had begun to write by itself. False if no file may have had any.
    pub fn hand_over_stores(&self, connection: &Connection) -> bool {
        let files = self.mappable_files();
        let Some(notifier) = connection.notifier() else {
            return false;
        };
        for &ino in &files {
            let _ = notifier.inval_inode(ino, 0, 0);
        }
        !files.is_empty()
    }

    /// Those that [may be dirty](Self::may_be_dirty).
    pub fn mappable_files(&self) -> Vec<INodeNo> {
        let state = self.state.lock();
        let mappable = state
            .written
            .iter()
            .filter(|file| file.1.mappable_opens > 0);
        mappable.map(|file| *file.0).collect()
    }

    /// Before Linux 6.16, dropping a file's pages does not wait for those that the kernel had begun to write.
    /// Time alone shows nothing, because a commit can hold up the request thread for long.
    fn await_queued_pages(&self, mut has_request: impl FnMut() -> bool) {
        let mut idle_polls = 0;
        let mut busy_polls = 0;
        while idle_polls < IDLE_POLLS && busy_polls < BUSY_POLLS {
            let write_backs = self.state.lock().write_backs;
            let requests = self.requests.load(Ordering::Relaxed);
            std::thread::sleep(POLL_INTERVAL);
            idle_polls = if has_request() { 0 } else { idle_polls + 1 };
            busy_polls += u32::from(self.requests.load(Ordering::Relaxed) != requests);
            if Arc::strong_count(&self.unanswered) > 1
                || self.state.lock().write_backs != write_backs
            {
                idle_polls = 0;
                busy_polls = 0;
            }
        }
    }

    /// Notes that the request thread is getting on.
    pub fn note_request(&self) {
        self.requests.fetch_add(1, Ordering::Relaxed);
    }

    /// Notes that the kernel has handed over dirty pages. The result must live until the reply.
    pub fn note_write_back(&self) -> Arc<()> {
        self.state.lock().write_backs += 1;
        Arc::clone(&self.unanswered)
    }

    /// Notes that dirty pages were refused. `describe` is called for the first of a file.
    pub fn note_loss(&self, ino: INodeNo, describe: impl FnOnce() -> String) {
        self.state.lock().stale.insert(ino);
        if !self.has_loss(ino) {
            let description = describe();
            self.state.lock().losses.insert(ino, description);
        }
    }

    pub fn has_loss(&self, ino: INodeNo) -> bool {
        self.state.lock().losses.contains_key(&ino)
    }

    /// The file is deleted, or its program has heard of the loss.
    pub fn clear_loss(&self, ino: INodeNo) {
        self.state.lock().losses.remove(&ino);
    }

    /// Fails if mapped pages were lost. The daemon cannot tell whether their program has heard of it:
    /// the kernel reports that from `msync` and `close` without asking.
    pub fn check_losses(&self) -> Result<()> {
        match Vec::from_iter(self.state.lock().losses.values().cloned()) {
            losses if losses.is_empty() => Ok(()),
            losses => Err(Error::new(ErrorKind::DataLost, losses.join("; "))),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// How many polls it waits, if `has_request` is given each poll's number.
    fn polls(pages: &PageCache, mut has_request: impl FnMut(u32) -> bool) -> u32 {
        let mut polls = 0;
        pages.await_queued_pages(|| {
            polls += 1;
            has_request(polls)
        });
        polls
    }

    #[test]
    fn the_end_of_a_mount_outwaits_a_slow_write_back_and_a_queue_that_does_not_move() {
        let pages = PageCache::default();
        let mut write_back = Some(pages.note_write_back());
        let answer_late = |nth| {
            write_back.take_if(|_| nth == 20);
            false
        };
        assert_eq!(polls(&pages, answer_late), 23);
        assert_eq!(polls(&pages, |nth| nth <= 450), 454);
    }

    #[test]
    fn other_requests_do_not_keep_it_waiting_for_ever() {
        let pages = PageCache::default();
        let serve = |_| {
            pages.note_request();
            true
        };
        assert_eq!(polls(&pages, serve), 400);
    }
}
