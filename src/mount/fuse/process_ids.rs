//! A request names its caller's thread, and the request log names the process.

use std::num::NonZeroUsize;

use lru::LruCache;
use parking_lot::Mutex;

use super::caller::process_of;

const MAX_THREADS: NonZeroUsize = NonZeroUsize::new(256).unwrap();

/// None without a log, so that `/proc` is not read in vain.
pub(super) struct ProcessIds(Option<Mutex<LruCache<u32, u32>>>);

impl ProcessIds {
    pub fn new(has_log: bool) -> Self {
        Self(has_log.then(|| Mutex::new(LruCache::new(MAX_THREADS))))
    }

    /// 0 if it is not known or not needed.
    pub fn of(&self, thread: u32) -> u32 {
        let known = self.0.as_ref().filter(|_| thread > 0);
        known.map_or(0, |known| {
            *known.lock().get_or_insert(thread, || process_of(thread))
        })
    }
}
