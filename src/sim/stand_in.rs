//! Stand-ins for Hong's four traces and for Khatib's, which are not public. They are shaped as the
//! papers describe them, and lie within 3 GB so that a sled by itself holds them too.

use rand::{RngExt, SeedableRng};
use rand_pcg::Pcg64Mcg;

use super::distributions::{READ_SHARE, exponential};
use crate::{model::Op, trace::Request};

const KIB: u64 = 1 << 10;
const SPREAD_BYTES: u64 = 3_000_000_000;

/// The working set has this many pieces of 64 KiB: 197 MB.
const PIECES: u64 = 3000;

/// The places for a stream of 64 MiB. Every 17th is taken, so none comes again before all have.
const RUNS: u64 = SPREAD_BYTES / (64 << 20);

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum StandIn {
    /// For TPC-D: reads of 256 KiB, one after the other, in runs of 64 MiB.
    Streaming,
    /// For TPC-C: 100 requests of 8 KiB a second, 48% of them writes, over a working set that has
    /// been read once before.
    WorkingSet,
    /// For cello: each second 50 writes, 2 ms apart, 52% of them smaller than 8 KiB, over that set.
    BurstyWrites,
    /// For hplajw: 100 files of 256 KiB, gone through in requests of 8 KiB, 10 ms apart. One pass in
    /// ten writes.
    SmallSequential,
    /// For Khatib's ext3: one to eight whole blocks of 4 KiB anywhere in 1 GiB, two thirds of them
    /// reads, one after the other.
    Handheld,
}

impl StandIn {
    /// The requests at the start that are not counted.
    pub(super) fn warm_up(self) -> u64 {
        if self == Self::WorkingSet { PIECES } else { 0 }
    }

    /// Whether each request waits for the one before.
    pub(super) fn is_closed(self) -> bool {
        matches!(self, Self::Streaming | Self::Handheld)
    }

    pub(super) fn requests(self, seed: u64) -> impl Iterator<Item = Request> {
        let (mut random, mut time_ms, mut run) =
            (Pcg64Mcg::seed_from_u64(seed), 0.0, (Op::Read, 0));
        let piece = |nth: u64| nth * (SPREAD_BYTES / PIECES / (256 * KIB)) * 256 * KIB;
        (0..).map(move |nth: u64| {
            let page = piece(random.random_range(0..PIECES)) + random.random_range(0..8) * 8 * KIB;
            let (gap_ms, op, offset, bytes) = match self {
                Self::Streaming => {
                    run.1 = if nth.is_multiple_of(256) {
                        nth / 256 * 17 % RUNS * 256 * 256 * KIB
                    } else {
                        run.1 + 256 * KIB
                    };
                    (0.0, Op::Read, run.1, 256 * KIB)
                }
                Self::WorkingSet if nth < PIECES => (50.0, Op::Read, piece(nth), 64 * KIB),
                Self::WorkingSet if nth == PIECES => (1000.0, Op::Read, page, 8 * KIB),
                Self::WorkingSet => (
                    10.0 * exponential(&mut random),
                    if random.random_bool(0.48) {
                        Op::Write
                    } else {
                        Op::Read
                    },
                    page,
                    8 * KIB,
                ),
                Self::BurstyWrites => {
                    let bytes = if random.random_bool(0.52) {
                        random.random_range(1..8)
                    } else {
                        8
                    } * KIB;
                    (
                        if nth.is_multiple_of(50) { 902.0 } else { 2.0 },
                        Op::Write,
                        page,
                        bytes,
                    )
                }
                Self::SmallSequential => {
                    let start = (
                        if random.random_bool(0.1) {
                            Op::Write
                        } else {
                            Op::Read
                        },
                        piece(30 * random.random_range(0..100)),
                    );
                    run = if nth.is_multiple_of(32) {
                        start
                    } else {
                        (run.0, run.1 + 8 * KIB)
                    };
                    (10.0, run.0, run.1, 8 * KIB)
                }
                Self::Handheld => {
                    let op = if random.random_bool(READ_SHARE) {
                        Op::Read
                    } else {
                        Op::Write
                    };
                    let [first, blocks] =
                        [0..1 << 18, 1..9].map(|range| random.random_range(range));
                    (0.0, op, first * 4 * KIB, blocks * 4 * KIB)
                }
            };
            time_ms += gap_ms;
            Request {
                time_ms,
                held_ms: 0.0,
                op,
                offset,
                bytes,
            }
        })
    }
}
