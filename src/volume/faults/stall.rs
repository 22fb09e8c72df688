//! A device that answers nothing for a while. Only the replies wait, so commands still get through.

use std::time::{Duration, Instant};

use priority_inheriting_lock::PriorityInheritingLock;

use crate::timing::Plan;

type HeldReply = (Plan, Box<dyn FnOnce() + Send>);

#[derive(Default)]
pub(super) struct Stall(PriorityInheritingLock<Option<Stalled>>);

struct Stalled {
    since: Instant,
    until: Instant,
    replies: Vec<HeldReply>,
}

impl Stall {
    pub fn until(&self) -> Option<Instant> {
        self.0.lock().as_ref().map(|stalled| stalled.until)
    }

    /// A stall that is going on lasts for at least this long.
    pub fn start(&self, now: Instant, time: Duration) {
        let mut stall = self.0.lock();
        let stalled = stall.get_or_insert(Stalled {
            since: now,
            until: now,
            replies: Vec::new(),
        });
        stalled.until = stalled.until.max(now + time);
    }

    pub fn end(&self, now: Instant) {
        if let Some(stalled) = self.0.lock().as_mut() {
            stalled.until = now;
        }
    }

    /// Keeps the reply to a request that has met the stall, and gives any other back.
    pub fn hold<R>(&self, arrived_at: Instant, plan: Plan, reply: R) -> Option<(Plan, R)>
    where
        R: FnOnce() + Send + 'static,
    {
        if plan.uses_device()
            && let Some(stalled) = self.0.lock().as_mut()
            && stalled.since <= arrived_at
        {
            stalled.replies.push((plan, Box::new(reply)));
            return None;
        }
        Some((plan, reply))
    }

    /// The replies that it has held, if it is over.
    pub fn release(&self, now: Instant) -> Vec<HeldReply> {
        let over = self.0.lock().take_if(|stalled| stalled.until <= now);
        over.map(|stalled| stalled.replies).unwrap_or_default()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::{Lbn, Op, Span};

    const SECOND: Duration = Duration::from_secs(1);

    fn read() -> Plan {
        let mut plan = Plan::default();
        plan.access(Op::Read, Span::new(Lbn(0), 1));
        plan
    }

    #[test]
    fn it_holds_only_later_requests_that_need_the_device() {
        let stall = Stall::default();
        let start = Instant::now() + SECOND;
        stall.start(start, SECOND);
        assert!(stall.hold(start - SECOND, read(), || {}).is_some());
        assert!(stall.hold(start, Plan::default(), || {}).is_some());
        assert!(stall.hold(start, read(), || {}).is_none());
        assert_eq!(stall.release(start + SECOND).len(), 1);
        assert!(stall.hold(start + SECOND, read(), || {}).is_some());
    }

    #[test]
    fn a_shorter_stall_does_not_end_a_longer_one() {
        let stall = Stall::default();
        let start = Instant::now();
        stall.start(start, 5 * SECOND);
        stall.hold(start, read(), || {});
        stall.start(start + SECOND, SECOND);
        assert!(stall.release(start + 4 * SECOND).is_empty());
        stall.end(start + 4 * SECOND);
        assert_eq!(stall.release(start + 4 * SECOND).len(), 1);
    }
}
