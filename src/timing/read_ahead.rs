//! The speed-matching buffer: once reads are sequential, an idle sled keeps reading.
//!
//! Nothing happens in the meantime. When the next request comes, the rows that the sled would have
//! read since are accounted for, so the request waits for at most the row under the tips.

use crate::model::{Lbn, Op, SAME_MOMENT_MS, Service, Sled, Span};

/// How far the sled runs ahead of the reader.
const BUFFER_TRACKS: u64 = 2;

#[derive(Debug, Default)]
pub(super) struct ReadAhead {
    /// Where the last read ended.
    expected: Option<Lbn>,
    buffered: Span,
    /// Since when the sled has been free to read on, if it is following a stream.
    running_since_ms: Option<f64>,
}

/// Rows that the sled has read by its own choice.
pub(super) struct ReadRows {
    pub span: Span,
    pub start_ms: f64,
    pub service: Service,
}

impl ReadAhead {
    /// Reads the rows that begin before `now_ms`, if there are any.
    pub fn catch_up(&mut self, sled: &mut Sled, now_ms: f64) -> Option<ReadRows> {
        let since_ms = self.running_since_ms?;
        let first = self.buffered.end();
        let g = *sled.geometry();
        let mut clock_ms = since_ms;
        while clock_ms + SAME_MOMENT_MS < now_ms
            && self.buffered.sectors < BUFFER_TRACKS * g.sectors_per_track()
            && self.buffered.end().0 < g.sectors()
        {
            let row = Span::new(self.buffered.end(), g.sectors_per_row);
            clock_ms += sled.read_ahead(clock_ms, row).service_ms;
            self.buffered.sectors += row.sectors;
        }
        self.running_since_ms = Some(clock_ms);
        (clock_ms > since_ms).then(|| ReadRows {
            span: Span::between(first, self.buffered.end()),
            start_ms: since_ms,
            service: Service {
                service_ms: clock_ms - since_ms,
                ..Service::default()
            },
        })
    }

    /// When the sled is done with its last row, or `now_ms` if that is later.
    pub fn free_ms(&self, now_ms: f64) -> f64 {
        self.running_since_ms.unwrap_or(0.0).max(now_ms)
    }

    /// Notes a request, and returns the sectors that the sled must pass over for it.
    pub fn admit(&mut self, op: Op, span: Span, sectors_per_row: u64) -> Span {
        let sequential = self.expected == Some(span.start) || self.buffered.contains(span.start);
        if op == Op::Read {
            self.expected = Some(span.end());
        }
        if op == Op::Write || !sequential {
            self.running_since_ms = None;
            if span.overlap(self.buffered).sectors > 0 {
                self.buffered = Span::default();
            }
            return span;
        }
        let from = if self.buffered.contains(span.start) {
            self.buffered.end()
        } else {
            span.start
        };
        // The rest of the last row passes under the tips anyway.
        let to = Lbn(span.end().0.next_multiple_of(sectors_per_row)).max(from);
        self.buffered = Span::between(span.end(), to);
        self.running_since_ms.get_or_insert(0.0);
        Span::between(from, to)
    }

    /// The sled has finished a request at `done_ms`.
    pub fn resume(&mut self, done_ms: f64) {
        self.running_since_ms = self.running_since_ms.map(|_| done_ms);
    }
}
