//! The limit on the runs whose commands are under way. One more run can then prepare or check its image.

use parking_lot::{Condvar, Mutex};

pub(super) struct JobSlots {
    free: Mutex<usize>,
    freed: Condvar,
}

/// Dropping it frees the slot.
pub(super) struct JobSlot<'a>(&'a JobSlots);

impl JobSlots {
    pub fn new(jobs: usize) -> Self {
        Self {
            free: Mutex::new(jobs),
            freed: Condvar::new(),
        }
    }

    pub fn take(&self) -> JobSlot<'_> {
        let mut free = self.free.lock();
        self.freed.wait_while(&mut free, |free| *free == 0);
        *free -= 1;
        JobSlot(self)
    }
}

impl Drop for JobSlot<'_> {
    fn drop(&mut self) {
        *self.0.free.lock() += 1;
        self.0.freed.notify_one();
    }
}
