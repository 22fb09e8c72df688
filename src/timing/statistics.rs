//! Counts and distributions of what the sleds have done.

use std::collections::VecDeque;

use hdrhistogram::Histogram;
use serde::{Deserialize, Serialize};

use super::{drive_queue::Served, plan::ArrayRequest};
use crate::model::Op;

const RECENT_REQUESTS: usize = 256;

/// A distribution of times, in milliseconds. All zero when nothing was measured.
#[derive(Debug, Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Summary {
    /// The mean.
    pub mean: f64,
    /// The median, to three digits.
    pub p50: f64,
    /// The 99th percentile, to three digits.
    pub p99: f64,
    /// The longest.
    pub max: f64,
}

/// The device's requests since the mount or the last reset. For an enclosure or a hybrid those are what its callers have
/// asked of it, and only the busy time and the service times are of its members.
#[derive(Debug, Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Io {
    /// Read requests. Adjacent ones that were merged count once.
    pub reads: u64,
    /// Write requests, likewise.
    pub writes: u64,
    /// Bytes in the reads.
    pub read_bytes: u64,
    /// Bytes in the writes.
    pub written_bytes: u64,
    /// The time that the sled was at work.
    pub busy_ms: f64,
    /// From the start of a request to its end.
    pub service_ms: Summary,
    /// From the arrival of a request to its end.
    pub response_ms: Summary,
    /// How much later than the model's deadline the replies left, with the stalls that the daemon can see
    /// before it has a request. The quantiles count an early reply as on time.
    pub late_ms: Summary,
}

/// What the sleds are doing now, for a live display.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub(crate) struct Activity {
    pub now_ms: f64,
    pub queue_depth: usize,
    /// The last requests, oldest first.
    pub recent: Vec<RecentRequest>,
    /// One line, if the replies are too late.
    #[serde(default)]
    pub warning: Option<String>,
}

/// Where a request left the sled, in bits from the center, and how long it took.
#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
pub(crate) struct RecentRequest {
    pub place: Option<(i64, i64)>,
    pub done_ms: f64,
    pub response_ms: f64,
}

#[derive(Debug)]
pub(crate) struct Distribution {
    nanoseconds: Histogram<u64>,
    sum_ms: f64,
    sum_of_squares: f64,
    max_ms: f64,
}

impl Default for Distribution {
    fn default() -> Self {
        Self {
            nanoseconds: Histogram::new(3).expect("three digits are a valid precision"),
            sum_ms: 0.0,
            sum_of_squares: 0.0,
            max_ms: 0.0,
        }
    }
}

impl Distribution {
    pub fn record(&mut self, ms: f64) {
        // The histogram grows on demand, up to half the range of its values.
        let _ = self.nanoseconds.record(((ms * 1e6) as u64).min(1 << 60));
        self.sum_ms += ms;
        self.sum_of_squares += ms * ms;
        self.max_ms = self.max_ms.max(ms);
    }

    pub fn count(&self) -> u64 {
        self.nanoseconds.len()
    }

    pub fn sum_ms(&self) -> f64 {
        self.sum_ms
    }

    /// The variance over the square of the mean.
    pub fn cv2(&self) -> f64 {
        (self.sum_of_squares * self.count() as f64 / (self.sum_ms * self.sum_ms) - 1.0).max(0.0)
    }

    pub fn summary(&self) -> Summary {
        let quantile = |q| (self.nanoseconds.value_at_quantile(q) as f64 / 1e6).min(self.max_ms);
        Summary {
            mean: self.sum_ms / self.count().max(1) as f64,
            p50: quantile(0.5),
            p99: quantile(0.99),
            max: self.max_ms,
        }
    }
}

#[derive(Debug, Default)]
pub(super) struct Statistics {
    counts: Io,
    service: Distribution,
    response: Distribution,
    array_counts: Io,
    array_response: Distribution,
    pub recent: VecDeque<RecentRequest>,
}

impl Statistics {
    pub fn record(&mut self, served: &Served, sector_bytes: u64) {
        let (requests, bytes) = match served.op {
            Op::Read => (&mut self.counts.reads, &mut self.counts.read_bytes),
            Op::Write => (&mut self.counts.writes, &mut self.counts.written_bytes),
        };
        *requests += 1;
        *bytes += served.span.sectors * sector_bytes;
        let response_ms = served.done_ms() - served.arrival_ms;
        self.service.record(served.service.service_ms);
        self.response.record(response_ms);
        if self.recent.len() == RECENT_REQUESTS {
            self.recent.pop_front();
        }
        let place = served.position.map(|position| (position.x, position.y));
        self.recent.push_back(RecentRequest {
            place,
            done_ms: served.done_ms(),
            response_ms,
        });
    }

    pub fn record_array_request(&mut self, request: ArrayRequest, response_ms: f64) {
        let counts = &mut self.array_counts;
        counts.reads += u64::from(request.read_bytes > 0);
        counts.writes += u64::from(request.written_bytes > 0);
        counts.read_bytes += request.read_bytes;
        counts.written_bytes += request.written_bytes;
        self.array_response.record(response_ms);
    }

    pub fn array_requests(&self, busy_ms: f64) -> Io {
        Io {
            busy_ms,
            service_ms: self.service.summary(),
            response_ms: self.array_response.summary(),
            ..self.array_counts
        }
    }

    pub fn accesses(&self, busy_ms: f64) -> Io {
        Io {
            busy_ms,
            service_ms: self.service.summary(),
            response_ms: self.response.summary(),
            ..self.counts
        }
    }
}
