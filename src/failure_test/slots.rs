//! The limit on the runs that are mounted. One more run can then prepare or check its image.

use parking_lot::{Condvar, Mutex};

pub(super) struct JobSlots {
    pub count: usize,
    free: Mutex<Vec<usize>>,
    freed: Condvar,
}

/// Dropping it frees the slot.
pub(super) struct JobSlot<'a> {
    /// From 0.
    pub number: usize,
    slots: &'a JobSlots,
}

impl JobSlots {
    pub fn new(count: usize) -> Self {
        Self {
            count,
            free: Mutex::new((0..count).rev().collect()),
            freed: Condvar::new(),
        }
    }

    pub fn take(&self) -> JobSlot<'_> {
        let mut free = self.free.lock();
        loop {
            match free.pop() {
                Some(number) => {
                    return JobSlot {
                        number,
                        slots: self,
                    };
                }
                None => self.freed.wait(&mut free),
            }
        }
    }
}

impl Drop for JobSlot<'_> {
    fn drop(&mut self) {
        self.slots.free.lock().push(self.number);
        self.slots.freed.notify_one();
    }
}
