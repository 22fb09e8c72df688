//! Calibration: what the way from a caller through the kernel and back adds to a request.
//!
//! When a caller waits for one small direct read or write after another, the gap between a reply and its
//! next request is one such round trip, plus whatever the caller does in between. The scheduler's counts
//! tell the two apart. A caller that slept or was preempted has had a second time slice, and its gap is
//! not used. A caller that computed has used far more processor time than a system call takes, and the
//! rest is subtracted. Probes at mount, which do nothing in between, show what a system call takes.

use std::{
    collections::VecDeque,
    time::{Duration, Instant},
};

use super::{
    plan::DirectTransfer,
    schedstat::{SchedStat, SchedStatFile},
};
use crate::model::Op;

/// An estimate is the median of this many of the last samples.
pub(crate) const CALIBRATION_SAMPLES: usize = 31;

/// A host that seems slower than this is busy for the moment, not slow.
const MAX_LEAD: Duration = Duration::from_micros(150);

/// The same system call takes several times as long at another moment, as the caches vary, and so does the
/// rest of the round trip. A caller that used no more than this many times a probe's processor time, or no
/// more than half of the gap, is taken to have done nothing else.
const SYSTEM_CALL_SPREAD: u32 = 2;

/// One longer gap is a stall. Several in a row mean that the caller does not wait for its replies.
const PROMPT: Duration = Duration::from_micros(500);

#[derive(Default)]
struct RecentMedian {
    samples: VecDeque<Duration>,
    median: Duration,
}

impl RecentMedian {
    fn add(&mut self, sample: Duration) {
        if self.samples.len() == CALIBRATION_SAMPLES {
            self.samples.pop_front();
        }
        self.samples.push_back(sample);
        let mut samples = Vec::from(self.samples.clone());
        self.median = *samples.select_nth_unstable((self.samples.len() - 1) / 2).1;
    }
}

#[derive(Default)]
struct Estimates {
    round_trip: RecentMedian,
    /// The caller's processor time for one request.
    system_call: RecentMedian,
}

/// From a reply to the same caller's next request.
#[derive(Clone, Copy)]
pub(super) struct Gap {
    length: Duration,
    /// The caller's counts at the reply. Only a probe can do without.
    at_reply: Option<SchedStat>,
    /// How long the caller waited for a processor after the reply.
    waiting: Duration,
}

#[derive(Default)]
pub(super) struct RoundTrips {
    by_op: [Estimates; 2],
    /// The last caller who got a reply that nobody else was waiting beside.
    caller: Option<(u32, SchedStatFile)>,
    /// When that reply left, and the caller's counts just before.
    sent: Option<Instant>,
    at_reply: Option<SchedStat>,
    was_prompt: bool,
}

impl RoundTrips {
    /// How early a reply leaves. A kind of request that has no samples goes by the reads.
    pub fn lead(&self, op: Op) -> Duration {
        let [own, reads] = [op, Op::Read].map(|op| &self.by_op[op as usize].round_trip);
        if own.samples.is_empty() { reads } else { own }
            .median
            .min(MAX_LEAD)
    }

    /// The gap that ends with this request, if it is one round trip.
    pub fn note_arrival(&mut self, transfer: DirectTransfer, arrived: Instant) -> Option<Gap> {
        let (_, file) = self
            .caller
            .as_ref()
            .filter(|caller| caller.0 == transfer.caller)?;
        let length = arrived.checked_duration_since(self.sent.take()?)?;
        let since = file
            .read()
            .zip(self.at_reply)
            .map(|(now, before)| now - before);
        let ran_once = since.is_some_and(|since| since.time_slices == 1);
        (ran_once || transfer.is_probe).then_some(Gap {
            length,
            at_reply: self.at_reply,
            waiting: since.unwrap_or_default().waiting,
        })
    }

    /// Comes shortly before the reply, when the caller is asleep and its counts are complete. Learns from
    /// the gap before the request, and returns how long its round trip took.
    pub fn note_due(&mut self, transfer: DirectTransfer, gap: Option<Gap>) -> Option<Duration> {
        if self
            .caller
            .as_ref()
            .is_none_or(|caller| caller.0 != transfer.caller)
        {
            self.caller = Some((transfer.caller, SchedStatFile::of(transfer.caller)));
        }
        self.at_reply = self.caller.as_ref()?.1.read();
        self.sent = None;
        let since = self
            .at_reply
            .zip(gap?.at_reply)
            .map(|(now, before)| now - before);
        self.learn(transfer, gap?, since.map(|since| since.running))
    }

    /// Follows [`Self::note_due`].
    pub fn note_sent(&mut self, now: Instant) {
        self.sent = Some(now);
    }

    /// `running` is the caller's processor time in the gap.
    fn learn(
        &mut self,
        transfer: DirectTransfer,
        gap: Gap,
        running: Option<Duration>,
    ) -> Option<Duration> {
        let estimates = &mut self.by_op[transfer.op as usize];
        let round_trip = if transfer.is_probe {
            estimates.system_call.add(running.unwrap_or_default());
            gap.length
        } else if estimates.system_call.samples.is_empty() {
            return None;
        } else {
            let running = running?;
            let call = estimates.system_call.median;
            let half_gap = gap.length.saturating_sub(gap.waiting).min(MAX_LEAD) / 2;
            if running <= half_gap.max(SYSTEM_CALL_SPREAD * call) {
                gap.length
            } else {
                gap.length.saturating_sub(running - call)
            }
        };
        let is_prompt = round_trip.saturating_sub(gap.waiting) < PROMPT;
        if is_prompt {
            estimates.round_trip.add(round_trip);
        }
        (std::mem::replace(&mut self.was_prompt, is_prompt) || is_prompt).then_some(round_trip)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Gaps of `length_us` with `running_us` of the caller's processor time. Returns the last round trip.
    fn feed(
        trips: &mut RoundTrips,
        (op, is_probe): (Op, bool),
        times: usize,
        [length_us, running_us]: [u64; 2],
    ) -> Option<u128> {
        let gap = Gap {
            length: Duration::from_micros(length_us),
            at_reply: None,
            waiting: Duration::ZERO,
        };
        let transfer = DirectTransfer {
            caller: 1,
            op,
            is_probe,
        };
        let learn = |_| trips.learn(transfer, gap, Some(Duration::from_micros(running_us)));
        Vec::from_iter((0..times).map(learn))
            .pop()?
            .map(|trip| trip.as_micros())
    }

    fn probed() -> RoundTrips {
        let mut trips = RoundTrips::default();
        feed(&mut trips, (Op::Read, true), 31, [40, 10]);
        feed(&mut trips, (Op::Write, true), 31, [45, 12]);
        trips
    }

    fn leads_us(trips: &RoundTrips) -> [u128; 2] {
        [Op::Read, Op::Write].map(|op| trips.lead(op).as_micros())
    }

    #[test]
    fn the_lead_follows_the_host_for_reads_and_writes_apart() {
        let mut trips = probed();
        assert_eq!(leads_us(&trips), [40, 45]);
        feed(&mut trips, (Op::Read, false), 16, [22, 9]);
        assert_eq!(leads_us(&trips), [22, 45]);
        feed(&mut trips, (Op::Write, false), 16, [400, 12]);
        assert_eq!(leads_us(&trips), [22, 150]);
    }

    #[test]
    fn the_callers_own_work_is_no_part_of_the_lead() {
        let mut trips = probed();
        assert_eq!(
            feed(&mut trips, (Op::Read, false), 100, [140, 110]),
            Some(40)
        );
        assert_eq!(leads_us(&trips), [40, 45]);
        assert_eq!(feed(&mut trips, (Op::Read, false), 1, [48, 18]), Some(48));
        assert_eq!(feed(&mut trips, (Op::Read, false), 1, [80, 30]), Some(80));
    }

    #[test]
    fn a_stall_is_reported_and_a_caller_that_does_not_wait_is_not() {
        let mut trips = probed();
        assert_eq!(
            feed(&mut trips, (Op::Read, false), 1, [3000, 10]),
            Some(3000)
        );
        assert_eq!(feed(&mut trips, (Op::Read, false), 100, [3000, 10]), None);
        assert_eq!(leads_us(&trips), [40, 45]);
    }
}
