//! A device that answers nothing for a while. Only the replies wait, so commands still get through.

use std::time::{Duration, Instant};

use super::{open::Volume, stall_state::Stalled};
use crate::timing::{Arrival, Plan};

impl Volume {
    /// Runs a user's plan, and calls `reply` when the device has done it.
    pub fn submit(&self, arrival: Arrival, plan: Plan, reply: impl FnOnce() + Send + 'static) {
        if plan.uses_device()
            && let Some(stalled) = self
                .stall
                .0
                .lock()
                .as_mut()
                .filter(|stalled| stalled.since <= arrival.at)
        {
            return stalled.replies.push((plan, Box::new(reply)));
        }
        self.timer.submit(arrival, plan, reply);
    }

    pub(super) fn stall_for(&self, time: Duration) {
        let (now, mut stall) = (Instant::now(), self.stall.0.lock());
        let stalled = stall.get_or_insert(Stalled {
            since: now,
            until: now,
            replies: Vec::new(),
        });
        stalled.until = stalled.until.max(now + time);
        drop(stall);
        self.faults.lock().wake();
    }

    pub fn end_stall(&self) {
        if let Some(stalled) = self.stall.0.lock().as_mut() {
            stalled.until = Instant::now();
        }
        self.faults.lock().wake();
    }

    /// Lets the replies go if the stall is over. To the model their requests arrive now.
    pub(super) fn release_stalled(&self) {
        let over = self
            .stall
            .0
            .lock()
            .take_if(|stalled| stalled.until <= Instant::now() || self.is_closing());
        for (mut plan, reply) in over.into_iter().flat_map(|stalled| stalled.replies) {
            plan.direct_transfer = None;
            self.timer.submit(Arrival::now(), plan, reply);
        }
    }
}
