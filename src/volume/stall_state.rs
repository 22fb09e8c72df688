//! The replies that a stall holds back.

use std::time::Instant;

use priority_inheriting_lock::PriorityInheritingLock;

use crate::timing::Plan;

#[derive(Default)]
pub(super) struct Stall(pub PriorityInheritingLock<Option<Stalled>>);

pub(super) struct Stalled {
    pub since: Instant,
    pub until: Instant,
    pub replies: Vec<(Plan, Box<dyn FnOnce() + Send>)>,
}

impl Stall {
    pub fn until(&self) -> Option<Instant> {
        self.0.lock().as_ref().map(|stalled| stalled.until)
    }
}
