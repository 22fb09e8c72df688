//! The replies that wait for their time, and the account of how they left.

use std::{
    collections::BTreeMap,
    time::{Duration, Instant},
};

use super::{
    accounts::Accounts,
    accuracy::Lateness,
    clock::Clock,
    drive_queue::{Served, Share},
    event_loop::Observer,
    plan::{AnsweredSync, ArrayRequest, DirectTransfer},
    round_trip::{Gap, RoundTrips},
};

/// A modeled time below this is the rounding error of a reply that waited for nothing.
const ROUNDING_MS: f64 = 1e-6;

pub(super) type SendReply = Box<dyn FnOnce() + Send>;

pub(super) struct Reply {
    /// Its place in the order of submission.
    pub id: u64,
    pub send: SendReply,
    /// None for the daemon's own waits.
    pub request: Option<UserRequest>,
}

/// A request whose caller should see the model's time.
pub(super) struct UserRequest {
    /// When the model got it.
    pub arrival_ms: f64,
    /// How much later that was than the daemon got it.
    pub delay_ms: f64,
    pub lead: Duration,
    /// The time that it took on its way beyond the lead.
    pub stall_ms: f64,
    /// Whether `stall_ms` covers the whole way from the last reply, and not only the daemon's wait.
    pub is_trip_measured: bool,
    /// Whether it waits for the device even if the model answers at once.
    pub is_timed: bool,
    pub has_flushed: bool,
    pub transfer: Option<DirectTransfer>,
    pub gap: Option<Gap>,
}

struct DueReply {
    reply: Reply,
    due_ms: f64,
    /// Whether [`RoundTrips`] follows it. None until that is decided.
    is_followed: Option<bool>,
}

pub(super) struct Replies {
    pub clock: Clock,
    pub accounts: Accounts,
    pub lateness: Lateness,
    pub round_trips: RoundTrips,
    /// By the moment at which they leave, and their id.
    due: BTreeMap<(Instant, u64), DueReply>,
    submitted: u64,
    /// The users' requests that have no reply yet.
    outstanding: usize,
}

impl Observer<Reply> for Replies {
    const WANTS_SHARES: bool = true;

    fn served(&mut self, served: &Served, shares: &[Share]) {
        self.accounts.note_access(served, shares);
    }

    fn read_ahead(&mut self, rows: &Served) {
        self.accounts.note_read_ahead(rows);
    }

    fn array_answered(&mut self, request: ArrayRequest, response_ms: f64) {
        let statistics = &mut self.accounts.statistics;
        statistics.record_array_request(request, response_ms);
    }

    fn synced(&mut self, sync: AnsweredSync, plan_arrival_ms: f64, done_ms: f64) {
        let arrival_ms = (plan_arrival_ms - self.clock.ms_in(sync.head_start)).max(0.0);
        self.accounts
            .note_sync(sync.attribution, arrival_ms, done_ms);
    }

    fn served_for(&mut self, reply: &Reply) {
        if let Some(log) = self
            .accounts
            .log
            .as_mut()
            .filter(|_| reply.request.is_some())
        {
            log.await_reply(reply.id);
        }
    }

    fn due(&mut self, reply: Reply, due_ms: f64) {
        let lead = reply
            .request
            .as_ref()
            .map_or(Duration::ZERO, |request| request.lead);
        let key = (self.clock.moment(due_ms) - lead, reply.id);
        self.due.insert(
            key,
            DueReply {
                reply,
                due_ms,
                is_followed: None,
            },
        );
    }
}

impl Replies {
    pub fn new(clock: Clock, accounts: Accounts) -> Self {
        Self {
            clock,
            accounts,
            lateness: Lateness::default(),
            round_trips: RoundTrips::default(),
            due: BTreeMap::new(),
            submitted: 0,
            outstanding: 0,
        }
    }

    pub fn admit(&mut self, send: SendReply, request: Option<UserRequest>) -> Reply {
        self.submitted += 1;
        self.outstanding += usize::from(request.is_some());
        Reply {
            id: self.submitted,
            send,
            request,
        }
    }

    /// When the first reply should leave, and whether that is to a user.
    pub fn first(&self) -> Option<(Instant, bool)> {
        let (&(moment, _), first) = self.due.first_key_value()?;
        Some((moment, first.reply.request.is_some()))
    }

    /// Does ahead of time what the first reply needs before it leaves.
    pub fn prepare_first(&mut self) {
        let first = self.due.values_mut().next();
        let Some(DueReply {
            reply,
            is_followed: is_followed @ None,
            ..
        }) = first
        else {
            return;
        };
        *is_followed = Some(false);
        // A caller with several requests under way need not be waiting for this one.
        if let Some(request) = reply.request.as_mut().filter(|_| self.outstanding == 1)
            && let Some(transfer) = request.transfer
        {
            *is_followed = Some(true);
            if let Some(round_trip) = self.round_trips.note_due(transfer, request.gap) {
                request.stall_ms = self.clock.ms_in(round_trip) - self.clock.ms_in(request.lead);
                request.is_trip_measured = true;
            }
        }
    }

    /// Takes the first reply if its time has come. The caller sends it at once.
    pub fn pop_due(&mut self) -> Option<SendReply> {
        self.first().filter(|first| first.0 <= Instant::now())?;
        self.prepare_first();
        let (
            (moment, _),
            DueReply {
                reply,
                due_ms,
                is_followed,
            },
        ) = self.due.pop_first()?;
        let now = Instant::now();
        if is_followed == Some(true) {
            self.round_trips.note_sent(now);
        }
        if let Some(request) = reply.request {
            self.outstanding -= 1;
            let late_ms = self.clock.ms_in(now - moment) + request.delay_ms + request.stall_ms;
            let modeled_ms = due_ms - request.arrival_ms;
            let is_probe = request.transfer.is_some_and(|transfer| transfer.is_probe);
            if (request.is_timed || modeled_ms > ROUNDING_MS) && !is_probe {
                self.lateness
                    .record(late_ms, modeled_ms, request.has_flushed);
                self.lateness.measured_trips += u64::from(request.is_trip_measured);
            }
            if let Some(log) = &mut self.accounts.log {
                log.note_reply(reply.id, late_ms);
            }
        }
        Some(reply.send)
    }
}
