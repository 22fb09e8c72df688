//! One drive with its queues: decides what it does next, and when.

use rand::{RngExt, SeedableRng};
use rand_pcg::Pcg64Mcg;

use super::{
    attribution::Attribution,
    custom_scheduler::GuardedScheduler,
    pace::Pace,
    read_ahead::ReadAhead,
    scheduler::{Queue, QueuedRequest, Scheduler},
};
use crate::model::{Drive, Energy, Lbn, Op, Position, Service, Span};

/// The sled time that background work earns for each millisecond of foreground work.
const BACKGROUND_SHARE: f64 = 0.25;

/// Merging stops here, so that the first of many adjacent requests does not wait for them all.
const MAX_MERGED_BYTES: u64 = 1 << 20;

/// How the sleds treat their queues.
#[derive(Debug, Clone, Copy)]
pub(crate) struct QueuePolicy {
    pub scheduler: Scheduler,
    pub read_ahead: bool,
    pub merge: bool,
    /// A request that has waited this long goes first.
    pub deadline_ms: f64,
    /// How long background work leaves an idle sled alone, in case the user's next request is on
    /// its way.
    pub anticipation_ms: f64,
    /// Writers are slowed once this much write-back waits.
    pub backlog_bytes: u64,
}

impl QueuePolicy {
    /// The policy of a mount, on which nothing may starve.
    pub fn live(scheduler: Scheduler, pace: Pace) -> Self {
        let anticipation_ms = if pace == Pace::Off { 0.0 } else { 1.0 };
        Self {
            scheduler,
            read_ahead: true,
            merge: true,
            deadline_ms: 1000.0,
            anticipation_ms,
            backlog_bytes: 8 << 20,
        }
    }
}

/// A request as the sled served it: possibly several adjacent ones as one.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) struct Served {
    pub sled: usize,
    pub op: Op,
    pub span: Span,
    pub arrival_ms: f64,
    pub start_ms: f64,
    pub service: Service,
    /// A disk has none.
    pub position: Option<Position>,
}

impl Served {
    pub fn done_ms(&self) -> f64 {
        self.start_ms + self.service.service_ms
    }

    /// The share of some of its sectors. The first ones get the seek, and the rest of the time is spread evenly.
    pub fn part(&self, span: Span) -> Self {
        if span == self.span {
            return *self;
        }
        let seek_ms = self.service.seek_ms;
        let sector_ms = (self.service.service_ms - seek_ms) / self.span.sectors as f64;
        let before_ms = match span.start - self.span.start {
            0 => 0.0,
            sectors => seek_ms + sector_ms * sectors as f64,
        };
        let until_ms = seek_ms + sector_ms * (span.end() - self.span.start) as f64;
        Self {
            span,
            start_ms: self.start_ms + before_ms,
            service: Service {
                seek_ms: if span.start == self.span.start {
                    seek_ms
                } else {
                    0.0
                },
                service_ms: until_ms - before_ms,
                seek_errors: 0,
            },
            ..*self
        }
    }
}

/// The sectors of a served request that have one attribution.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Share {
    pub span: Span,
    pub attribution: Attribution,
}

pub(super) struct DriveQueue {
    index: usize,
    drive: Drive,
    policy: QueuePolicy,
    /// Takes the place of the policy's.
    pub custom_scheduler: Option<GuardedScheduler>,
    foreground: Queue,
    background: Queue,
    read_ahead: ReadAhead,
    head: Lbn,
    free_ms: f64,
    foreground_done_ms: f64,
    background_credit_ms: f64,
    busy_ms: f64,
    seek_error_rate: f64,
    random: Pcg64Mcg,
}

impl DriveQueue {
    pub fn new(index: usize, drive: Drive, policy: QueuePolicy) -> Self {
        Self {
            index,
            drive,
            policy,
            custom_scheduler: None,
            foreground: Queue::default(),
            background: Queue::default(),
            read_ahead: ReadAhead::default(),
            head: Lbn(0),
            free_ms: 0.0,
            foreground_done_ms: f64::NEG_INFINITY,
            background_credit_ms: 0.0,
            busy_ms: 0.0,
            seek_error_rate: 0.0,
            random: Pcg64Mcg::seed_from_u64(0),
        }
    }

    pub fn sector_bytes(&self) -> u64 {
        self.drive.sector_bytes()
    }

    /// The requests that wait or are being served.
    pub fn depth(&self, now_ms: f64) -> usize {
        self.foreground.len() + self.background.len() + usize::from(self.free_ms > now_ms)
    }

    /// Accounts for what the sled has read ahead up to `now_ms`, and returns that.
    pub fn read_ahead_until(&mut self, now_ms: f64) -> Option<Served> {
        let Drive::Sled(sled) = &mut self.drive else {
            return None;
        };
        let rows = self.read_ahead.catch_up(sled, now_ms)?;
        self.busy_ms += rows.service.service_ms;
        Some(Served {
            sled: self.index,
            op: Op::Read,
            span: rows.span,
            arrival_ms: rows.start_ms,
            start_ms: rows.start_ms,
            service: rows.service,
            position: Some(sled.position()),
        })
    }

    /// The busy time and the energy from the start up to `now_ms`.
    pub fn spent(&self, now_ms: f64) -> (f64, Energy) {
        (self.busy_ms, self.drive.energy_at(now_ms))
    }

    /// What it saves if tips stay off for so many subsectors.
    pub fn saving(&self, subsectors: u64) -> Energy {
        match &self.drive {
            Drive::Sled(sled) => sled.saving(subsectors),
            Drive::Disk(_) => Energy::default(),
        }
    }

    pub fn set_seek_errors(&mut self, rate: f64, seed: u64) {
        self.seek_error_rate = rate;
        self.random = Pcg64Mcg::seed_from_u64(seed);
    }

    /// Queues a request, and returns how many that made: background work is cut into tracks, which
    /// bounds the wait of whoever comes next.
    pub fn enqueue(&mut self, request: QueuedRequest, background: bool) -> usize {
        if !background {
            self.foreground.push(request);
            return 1;
        }
        let before = self.background.len();
        for span in request.span.cut_at(self.drive.sectors_per_piece()) {
            self.background.push(QueuedRequest { span, ..request });
        }
        self.background.len() - before
    }

    /// When the next request starts. `urgent` says that a user waits for the background work.
    pub fn next_start_ms(&self, now_ms: f64, urgent: bool) -> Option<f64> {
        let free_ms = self.free_ms.max(now_ms);
        if !self.foreground.is_empty() {
            Some(free_ms)
        } else if self.background.is_empty() {
            None
        } else if urgent || self.background_credit_ms > 0.0 {
            Some(free_ms)
        } else {
            Some(free_ms.max(self.foreground_done_ms + self.policy.anticipation_ms))
        }
    }

    /// Starts the next request at `now_ms`, and adds those that it serves to `taken`. Also returns what the sled has read ahead before it.
    pub fn dispatch(
        &mut self,
        now_ms: f64,
        urgent: bool,
        taken: &mut Vec<QueuedRequest>,
    ) -> Option<(Option<Served>, Served)> {
        let background = !self.background.is_empty()
            && (self.foreground.is_empty() || self.background_credit_ms > 0.0);
        let request = self.take(now_ms, background, taken)?;
        let read_ahead = self.read_ahead_until(now_ms);
        let served = self.serve(now_ms, request, background);
        let service_ms = served.service.service_ms;
        if background {
            // Only time taken from the foreground is paid for; idle time is free.
            if self.background_credit_ms > 0.0 {
                self.background_credit_ms -= service_ms;
            }
        } else {
            self.foreground_done_ms = served.done_ms();
            if !self.background.is_empty() {
                self.background_credit_ms +=
                    service_ms * if urgent { 1.0 } else { BACKGROUND_SHARE };
            }
        }
        Some((read_ahead, served))
    }

    fn take(
        &mut self,
        now_ms: f64,
        background: bool,
        taken: &mut Vec<QueuedRequest>,
    ) -> Option<QueuedRequest> {
        let (queue, limit) = if background {
            (&mut self.background, self.drive.sectors_per_piece())
        } else {
            (
                &mut self.foreground,
                MAX_MERGED_BYTES / self.drive.sector_bytes(),
            )
        };
        let (oldest_key, oldest) = queue.oldest()?;
        let key = if now_ms - oldest.arrival_ms >= self.policy.deadline_ms {
            oldest_key
        } else if let Some(scheduler) = &mut self.custom_scheduler {
            queue.ask(scheduler, &self.drive, now_ms)?
        } else {
            queue.choose(self.policy.scheduler, &self.drive, now_ms, self.head)?
        };
        let mut request = queue.remove(key)?;
        taken.push(request);
        while self.policy.merge
            && let room = limit.saturating_sub(request.span.sectors)
            && let Some(next) = queue.take_adjacent(request.op, request.span, room)
        {
            let start = request.span.start.min(next.span.start);
            request.span = Span::new(start, request.span.sectors + next.span.sectors);
            request.arrival_ms = request.arrival_ms.min(next.arrival_ms);
            taken.push(next);
        }
        Some(request)
    }

    fn serve(&mut self, now_ms: f64, request: QueuedRequest, background: bool) -> Served {
        let op = request.op;
        let span = request.span;
        let arrival_ms = request.arrival_ms;
        let (start_ms, service, position) = match &mut self.drive {
            // In the disk's cache, background writes would cost no credit and hold up the next read.
            Drive::Disk(disk) if background => (now_ms, disk.serve_through(now_ms, op, span), None),
            Drive::Disk(disk) => (now_ms, disk.serve(now_ms, op, span), None),
            Drive::Sled(sled) => {
                let start_ms = self.read_ahead.free_ms(now_ms);
                let needed = match self.policy.read_ahead {
                    true => self
                        .read_ahead
                        .admit(op, span, sled.geometry().sectors_per_row),
                    false => span,
                };
                let rate = self.seek_error_rate;
                let random = &mut self.random;
                let service = match needed.sectors {
                    0 => Service {
                        service_ms: sled.command_overhead_ms(),
                        ..Service::default()
                    },
                    _ => sled.serve(start_ms, needed, || rate > 0.0 && random.random_bool(rate)),
                };
                (start_ms, service, Some(sled.position()))
            }
        };
        self.head = span.end();
        self.free_ms = start_ms + service.service_ms;
        self.busy_ms += service.service_ms;
        self.read_ahead.resume(self.free_ms);
        Served {
            sled: self.index,
            op,
            span,
            arrival_ms,
            start_ms,
            service,
            position,
        }
    }
}
