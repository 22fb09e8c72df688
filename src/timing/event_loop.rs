//! The event loop: runs plans over the sleds on a clock that its caller advances.
//!
//! A request's end is known when it starts, so a reply is announced ahead of its time. That lets a
//! real clock prepare to be punctual.

use std::{
    cmp::Reverse,
    collections::{BTreeSet, BinaryHeap, VecDeque},
};

use slab::Slab;

use super::{
    custom_scheduler::SchedulerFactory,
    drive_queue::{DriveQueue, QueuePolicy, Served, Share},
    plan::{AnsweredSync, ArrayRequest, Plan},
    scheduler::QueuedRequest,
};
use crate::{
    error::Result,
    model::{Drive, Energy},
};

/// What the loop tells its caller.
pub(crate) trait Observer<T> {
    /// Without this, `served` gets no shares.
    const WANTS_SHARES: bool = false;

    /// A sled has started a request. The shares cover its sectors, in their order.
    fn served(&mut self, served: &Served, shares: &[Share]);
    /// A sled has read on after its last request.
    fn read_ahead(&mut self, _rows: &Served) {}
    fn array_answered(&mut self, _request: ArrayRequest, _response_ms: f64) {}
    /// Comes before the reply is due.
    fn synced(&mut self, _sync: AnsweredSync, _plan_arrival_ms: f64, _done_ms: f64) {}
    /// The reply that was submitted as `token` waits for the request that has just started.
    fn served_for(&mut self, _token: &T) {}
    /// The reply that was submitted as `token` is due at `at_ms`.
    fn due(&mut self, token: T, at_ms: f64);
}

struct Job<T> {
    plan: Plan,
    token: Option<T>,
    /// Its place in the order of submission.
    sequence: u64,
    arrival_ms: f64,
    /// The requests of the current step that have not started.
    waiting: usize,
    step_done_ms: f64,
}

pub(crate) struct EventLoop<T> {
    drive_queues: Vec<DriveQueue>,
    policy: QueuePolicy,
    custom_scheduler: Option<SchedulerFactory>,
    jobs: Slab<Job<T>>,
    /// Jobs by the time of their next step. Times are not negative, so their bits sort as they do.
    ready: BinaryHeap<Reverse<(u64, u64, usize)>>,
    /// The sequence numbers of the jobs that still have unsynced data to write back.
    writing_back: BTreeSet<u64>,
    /// When the last of them ended.
    written_back_ms: f64,
    backlog_bytes: u64,
    /// Jobs that wait for earlier write-back.
    blocked: VecDeque<usize>,
    /// Replies that wait for the backlog to shrink.
    held: Vec<T>,
    dispatched: Vec<QueuedRequest>,
    shares: Vec<Share>,
    submitted: u64,
    /// Of the plans that are done.
    unused_subsectors: u64,
    now_ms: f64,
}

impl<T> EventLoop<T> {
    pub fn new(drives: Vec<Drive>, policy: QueuePolicy) -> Self {
        Self {
            drive_queues: (0..)
                .zip(drives)
                .map(|(index, drive)| DriveQueue::new(index, drive, policy))
                .collect(),
            policy,
            custom_scheduler: None,
            jobs: Slab::new(),
            ready: BinaryHeap::new(),
            writing_back: BTreeSet::new(),
            written_back_ms: 0.0,
            backlog_bytes: 0,
            blocked: VecDeque::new(),
            held: Vec::new(),
            dispatched: Vec::new(),
            shares: Vec::new(),
            submitted: 0,
            unused_subsectors: 0,
            now_ms: 0.0,
        }
    }

    /// Adds those of `drives` that come after the ones it has.
    pub fn grow_to(&mut self, drives: Vec<Drive>) {
        let fresh = (0..).zip(drives).skip(self.drive_queues.len());
        self.drive_queues
            .extend(fresh.map(|(index, drive)| DriveQueue::new(index, drive, self.policy)));
        self.custom_scheduler
            .take()
            .into_iter()
            .for_each(|factory| self.use_scheduler(factory));
    }

    pub fn use_scheduler(&mut self, factory: SchedulerFactory) {
        for drive_queue in &mut self.drive_queues {
            drive_queue
                .custom_scheduler
                .get_or_insert_with(|| factory.make());
        }
        self.custom_scheduler = Some(factory);
    }

    /// Fails if a custom scheduler has been given up.
    pub fn check_scheduler(&self) -> Result<()> {
        let mut queues = self.drive_queues.iter();
        let failure = queues.find_map(|queue| queue.custom_scheduler.as_ref()?.failure());
        failure.cloned().map_or(Ok(()), Err)
    }

    /// The time of the last event.
    pub fn now_ms(&self) -> f64 {
        self.now_ms
    }

    /// Adds a plan that arrives at `at_ms`, or now if the loop is already past that.
    pub fn submit(&mut self, at_ms: f64, plan: Plan, token: Option<T>) {
        self.submitted += 1;
        if plan.begins_commit || (plan.has_unsynced_data && !plan.write_back.is_done()) {
            self.writing_back.insert(self.submitted);
        }
        self.backlog_bytes += self.write_back_bytes(&plan);
        let id = self.jobs.insert(Job {
            plan,
            token,
            sequence: self.submitted,
            arrival_ms: at_ms,
            waiting: 0,
            step_done_ms: 0.0,
        });
        self.schedule(id, at_ms);
    }

    /// A plan that arrived at `at_ms` cannot start before the last event. Returns the arrival that the model
    /// will answer for, and how much later than `at_ms` that is.
    pub fn admission(&self, at_ms: f64, plan: &Plan) -> (f64, f64) {
        if plan.after_write_back && !self.writing_back.is_empty() {
            return (at_ms, 0.0);
        }
        let waited_until_ms = if plan.after_write_back {
            self.written_back_ms
        } else {
            0.0
        };
        let delay_ms = (self.now_ms - at_ms.max(waited_until_ms)).max(0.0);
        (at_ms + delay_ms, delay_ms)
    }

    pub fn next_event_ms(&self) -> Option<f64> {
        self.next_event().map(|event| event.0)
    }

    /// Handles every event up to and at `until_ms`.
    pub fn run_until(&mut self, until_ms: f64, observer: &mut impl Observer<T>) {
        while let Some((at_ms, drive_queue)) = self.next_event().filter(|event| event.0 <= until_ms)
        {
            self.now_ms = at_ms;
            if let Some(drive_queue) = drive_queue {
                self.dispatch(drive_queue, observer);
            } else if let Some(Reverse((_, _, id))) = self.ready.pop() {
                self.advance(id, observer);
            }
        }
    }

    /// The busy time and the energy of all sleds, from the start up to `now_ms`.
    pub fn spent(&mut self, now_ms: f64, observer: &mut impl Observer<T>) -> (f64, Energy) {
        let saving = self.drive_queues[0].saving(self.unused_subsectors);
        let spent = self.drive_queues.iter_mut().map(|drive_queue| {
            if let Some(rows) = drive_queue.read_ahead_until(now_ms) {
                observer.read_ahead(&rows);
            }
            drive_queue.spent(now_ms)
        });
        spent.fold((0.0, saving), |sum, one| (sum.0 + one.0, sum.1 + one.1))
    }

    pub fn depth(&self, now_ms: f64) -> usize {
        self.drive_queues
            .iter()
            .map(|drive_queue| drive_queue.depth(now_ms))
            .sum()
    }

    pub fn set_seek_errors(&mut self, drive: Option<usize>, rate: f64, seed: u64) {
        for (drive_queue, offset) in self
            .drive_queues
            .iter_mut()
            .zip(0..)
            .filter(|(_, nth)| drive.is_none_or(|drive| drive as u64 == *nth))
        {
            drive_queue.set_seek_errors(rate, seed.wrapping_add(offset));
        }
    }

    fn write_back_bytes(&self, plan: &Plan) -> u64 {
        plan.write_back.sectors() * self.drive_queues[0].sector_bytes()
    }

    fn is_urgent(&self) -> bool {
        !self.blocked.is_empty() || !self.held.is_empty()
    }

    fn schedule(&mut self, id: usize, at_ms: f64) {
        let at_ms = if at_ms > self.now_ms {
            at_ms
        } else {
            self.now_ms
        };
        self.ready
            .push(Reverse((at_ms.to_bits(), self.jobs[id].sequence, id)));
    }

    /// The time of the next event, and the drive if it is a dispatch. On a tie, arrivals come
    /// first, so that the scheduler sees them.
    fn next_event(&self) -> Option<(f64, Option<usize>)> {
        let mut next = self.ready.peek().map(|job| (f64::from_bits(job.0.0), None));
        for (index, drive_queue) in self.drive_queues.iter().enumerate() {
            if let Some(at_ms) = drive_queue.next_start_ms(self.now_ms, self.is_urgent())
                && next.is_none_or(|next| at_ms < next.0)
            {
                next = Some((at_ms, Some(index)));
            }
        }
        next
    }

    /// Queues a job's next step, or ends the job.
    fn advance(&mut self, id: usize, observer: &mut impl Observer<T>) {
        if self.waits_for_write_back(id) {
            return self.blocked.push_back(id);
        }
        self.announce(id, self.now_ms, observer);
        let job = &mut self.jobs[id];
        let (steps, background) = if job.plan.foreground.is_done() {
            (&mut job.plan.write_back, true)
        } else {
            (&mut job.plan.foreground, job.plan.background)
        };
        for (access, first_part) in steps.take_step() {
            let request = QueuedRequest {
                job: id,
                first_part,
                op: access.op,
                span: access.span,
                arrival_ms: self.now_ms,
            };
            job.waiting += self.drive_queues[access.sled].enqueue(request, background);
        }
        if job.waiting == 0 {
            self.finish(id, observer);
        }
    }

    fn waits_for_write_back(&self, id: usize) -> bool {
        let job = &self.jobs[id];
        job.plan.after_write_back
            && self
                .writing_back
                .first()
                .is_some_and(|&sequence| sequence < job.sequence)
    }

    fn dispatch<O: Observer<T>>(&mut self, drive_queue: usize, observer: &mut O) {
        let urgent = self.is_urgent();
        let Some((read_ahead, served)) =
            self.drive_queues[drive_queue].dispatch(self.now_ms, urgent, &mut self.dispatched)
        else {
            return;
        };
        read_ahead.iter().for_each(|rows| observer.read_ahead(rows));
        if O::WANTS_SHARES {
            self.find_shares();
        }
        observer.served(&served, &self.shares);
        while let Some(QueuedRequest { job: id, .. }) = self.dispatched.pop() {
            let job = &mut self.jobs[id];
            job.token
                .iter()
                .for_each(|token| observer.served_for(token));
            job.step_done_ms = job.step_done_ms.max(served.done_ms());
            job.waiting -= 1;
            if job.waiting == 0 {
                let done_ms = job.step_done_ms;
                self.announce(id, done_ms, observer);
                self.schedule(id, done_ms);
            }
        }
    }

    /// Of the requests that have just been dispatched as one.
    fn find_shares(&mut self) {
        self.shares.clear();
        for request in &self.dispatched {
            for part in self.jobs[request.job].plan.parts_from(request.first_part) {
                let span = part.access.span.overlap(request.span);
                let attribution = part.attribution;
                self.shares
                    .extend((span.sectors > 0).then_some(Share { span, attribution }));
                if part.access.span.end() >= request.span.end() {
                    break;
                }
            }
        }
        self.shares.sort_unstable_by_key(|share| share.span.start);
        self.shares.dedup_by(|next, last| {
            let is_alike = next.attribution == last.attribution;
            last.span.sectors += if is_alike { next.span.sectors } else { 0 };
            is_alike
        });
    }

    /// Lets the reply go at `at_ms` if the job has no foreground step left.
    fn announce(&mut self, id: usize, at_ms: f64, observer: &mut impl Observer<T>) {
        let job = &mut self.jobs[id];
        let plan = &mut job.plan;
        if !plan.foreground.is_done() {
            return;
        }
        // What an array writes behind is its own work, and the filesystem's write-back is a request to it.
        let is_answered = !plan.has_unsynced_data || plan.write_back.is_done();
        if let Some(request) = plan.array_request.take_if(|_| is_answered) {
            observer.array_answered(request, at_ms - job.arrival_ms);
        }
        for sync in plan.syncs.drain(..) {
            observer.synced(sync, job.arrival_ms, at_ms);
        }
        let Some(token) = job.token.take() else {
            return;
        };
        if job.plan.throttled && self.backlog_bytes > self.policy.backlog_bytes {
            self.held.push(token);
        } else {
            observer.due(token, at_ms);
        }
    }

    fn finish(&mut self, id: usize, observer: &mut impl Observer<T>) {
        let job = self.jobs.remove(id);
        self.unused_subsectors += job.plan.unused_subsectors;
        let bytes = self.write_back_bytes(&job.plan);
        if self.writing_back.remove(&job.sequence) {
            self.written_back_ms = self.now_ms;
        } else if bytes == 0 {
            return;
        }
        self.backlog_bytes -= bytes;
        if self.backlog_bytes <= self.policy.backlog_bytes {
            for token in self.held.drain(..) {
                observer.due(token, self.now_ms);
            }
        }
        for id in std::mem::take(&mut self.blocked) {
            self.schedule(id, self.now_ms);
        }
    }
}

#[cfg(test)]
mod tests;
