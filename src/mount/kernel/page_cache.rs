//! What the daemon knows of the kernel's cached pages: which may be dirty, and which cannot be trusted.

use std::collections::BTreeMap;

use fuser::INodeNo;
use parking_lot::Mutex;
use rustc_hash::{FxHashMap, FxHashSet};

use super::connection::Connection;
use crate::error::{Error, ErrorKind, Result};

#[derive(Default)]
struct State {
    /// A count of injections, and the files whose cached pages are newer than the last of them.
    injections: u64,
    fresh: FxHashSet<INodeNo>,
    /// How often each file is open for reading and writing, as a shared mapping needs it to be.
    mappable: FxHashMap<INodeNo, u64>,
    /// The files that have lost dirty pages since their last `fsync`, with a sentence on it.
    losses: BTreeMap<INodeNo, String>,
    /// The files whose cached pages show bytes that the device did not take.
    stale: FxHashSet<INodeNo>,
}

#[derive(Default)]
pub(in crate::mount) struct PageCache(Mutex<State>);

impl PageCache {
    /// Notes an open, and says whether the kernel may keep the file's pages. The first open after an
    /// injection drops them, because they would hide the fault.
    pub fn open(&self, ino: INodeNo, is_mappable: bool, injections: u64) -> bool {
        let mut state = self.0.lock();
        if is_mappable {
            *state.mappable.entry(ino).or_default() += 1;
        }
        if state.injections != injections {
            (state.injections, state.fresh) = (injections, FxHashSet::default());
        }
        let is_fresh = injections == 0 || !state.fresh.insert(ino);
        !state.stale.remove(&ino) && is_fresh
    }

    /// Notes that a mappable open has ended, with its mappings.
    pub fn release(&self, ino: INodeNo) {
        let mut state = self.0.lock();
        if let Some(count @ 2..) = state.mappable.remove(&ino) {
            state.mappable.insert(ino, count - 1);
        }
    }

    /// The kernel has dropped the file's pages.
    pub fn forget(&self, ino: INodeNo) {
        let mut state = self.0.lock();
        state.fresh.remove(&ino);
        state.stale.remove(&ino);
    }

    pub fn may_be_dirty(&self, ino: INodeNo) -> bool {
        self.0.lock().mappable.contains_key(&ino)
    }

    /// Has the kernel write every dirty page, and waits for that. This needs no path to the mount. The
    /// request thread must be free to answer.
    pub fn write_back(&self, connection: &Connection) {
        let files = Vec::from_iter(self.0.lock().mappable.keys().copied());
        if let Some(notifier) = connection.notifier() {
            for ino in files {
                let _ = notifier.inval_inode(ino, 0, 0);
            }
        }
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
