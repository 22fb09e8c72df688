//! Sector numbers, runs of them, and the two things to do with them.

use std::ops::{Add, Range, Sub};

use crate::text::named;

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Op {
    Read,
    Write,
}

named!(Op, "operation", { Read => "read", Write => "write" });

/// A logical block number: the address of one sector.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct Lbn(pub u64);

impl Add<u64> for Lbn {
    type Output = Lbn;

    fn add(self, sectors: u64) -> Lbn {
        Lbn(self.0 + sectors)
    }
}

impl Sub for Lbn {
    type Output = u64;

    fn sub(self, earlier: Lbn) -> u64 {
        self.0 - earlier.0
    }
}

/// Consecutive sectors.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(crate) struct Span {
    pub start: Lbn,
    pub sectors: u64,
}

impl Span {
    pub fn new(start: Lbn, sectors: u64) -> Self {
        Self { start, sectors }
    }

    /// From `start` up to, and without, `end`.
    pub fn between(start: Lbn, end: Lbn) -> Self {
        Self::new(start, end.0.saturating_sub(start.0))
    }

    pub fn of_range(sectors: &Range<u64>) -> Self {
        Self::between(Lbn(sectors.start), Lbn(sectors.end))
    }

    /// As sets of ranges take it.
    pub fn range(self) -> Range<u64> {
        self.start.0..self.end().0
    }

    pub fn end(self) -> Lbn {
        self.start + self.sectors
    }

    pub fn contains(self, lbn: Lbn) -> bool {
        self.start <= lbn && lbn < self.end()
    }

    /// The sectors that lie in both.
    pub fn overlap(self, other: Span) -> Span {
        Span::between(self.start.max(other.start), self.end().min(other.end()))
    }

    pub fn lbns(self) -> impl Iterator<Item = Lbn> {
        self.range().map(Lbn)
    }

    /// Cuts the span at every multiple of `period`.
    pub fn cut_at(self, period: u64) -> impl Iterator<Item = Span> {
        let mut next = self.start;
        std::iter::from_fn(move || {
            let boundary = Lbn((next.0 / period + 1) * period);
            let piece = Span::between(next, boundary.min(self.end()));
            next = piece.end();
            (piece.sectors > 0).then_some(piece)
        })
    }

    /// Joins ascending sector numbers into the fewest spans.
    pub fn runs(lbns: impl IntoIterator<Item = Lbn>) -> Vec<Span> {
        let mut runs: Vec<Span> = Vec::new();
        for lbn in lbns {
            match runs.last_mut() {
                Some(run) if run.end() == lbn => run.sectors += 1,
                _ => runs.push(Span::new(lbn, 1)),
            }
        }
        runs
    }
}
