//! Stand-ins for Hong's four traces and for Khatib's, which are not public. They are shaped as the
//! papers describe them, and lie within 3 GB so that a sled by itself holds them too.

use rand::{RngExt, SeedableRng};
use rand_pcg::Pcg64Mcg;

use super::distributions::{READ_SHARE, exponential};
use crate::{model::Op, trace::Request};

const KIB: u64 = 1 << 10;
const SPREAD_BYTES: u64 = 3_000_000_000;

/// The bursty writes go to this many pieces of 64 KiB: 197 MB.
const PIECES: u64 = 3000;

/// The database has 1 GB, as in Griffin's TPC-C. Every fifth piece of 64 KiB is hot.
const HOT_PIECES: u64 = 1_000_000_000 / (5 * 64 * KIB);

/// After the hot pieces are read, so many requests fill the rest of a cache.
const SETTLING_REQUESTS: u64 = 30_000;

/// The places for a stream of 64 MiB. Every 17th is taken, so none comes again before all have.
const RUNS: u64 = SPREAD_BYTES / (64 << 20);

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum StandIn {
    /// For TPC-D: reads of 256 KiB, one after the other, in runs of 64 MiB.
    Streaming,
    /// For TPC-C: requests of 8 KiB, 48% of them writes and 80% to a fifth of the database. There are
    /// 300 a second, because the trace is of three disks.
    WorkingSet,
    /// Each second 50 writes, 2 ms apart, 52% of them smaller than 8 KiB, over 197 MB.
    BurstyWrites,
    /// For hplajw: 100 files of 256 KiB, gone through in requests of 8 KiB, 10 ms apart. One pass in
    /// ten writes.
    SmallSequential,
    /// For Khatib's ext3: one to eight whole blocks of 4 KiB anywhere in 1 GiB, two thirds of them
    /// reads, one after the other.
    Handheld,
}

/// The offset of a page of 8 KiB in the database.
fn database_page(random: &mut Pcg64Mcg) -> u64 {
    let among_five = if random.random_bool(0.8) {
        0
    } else {
        random.random_range(1..5)
    };
    (5 * random.random_range(0..HOT_PIECES) + among_five) * 64 * KIB
        + random.random_range(0..8) * 8 * KIB
}

impl StandIn {
    /// The requests at the start that are not counted.
    pub(super) fn warm_up(self) -> u64 {
        if self == Self::WorkingSet {
            HOT_PIECES + SETTLING_REQUESTS
        } else {
            0
        }
    }

    /// Whether each request waits for the one before.
    pub(crate) fn is_closed(self) -> bool {
        matches!(self, Self::Streaming | Self::Handheld)
    }

    /// The mean, for one that has its own times.
    fn rate_per_s(self) -> f64 {
        match self {
            Self::WorkingSet => 300.0,
            Self::BurstyWrites => 50.0,
            _ => 100.0,
        }
    }

    /// At a mean rate, or else at its own times and sped up. The warm-up keeps its pace.
    pub(super) fn paced(
        self,
        rate_per_s: Option<f64>,
        speedup: f64,
        seed: u64,
    ) -> impl Iterator<Item = Request> {
        let speedup = rate_per_s.map_or(speedup, |rate| rate / self.rate_per_s());
        let mut random = Pcg64Mcg::seed_from_u64(!seed);
        let mut own_ms = 0.0;
        let mut time_ms = 0.0;
        self.requests(seed).zip(0..).map(move |(request, nth)| {
            let gap_ms = request.time_ms - std::mem::replace(&mut own_ms, request.time_ms);
            time_ms += match rate_per_s {
                Some(rate) if self.is_closed() => exponential(&mut random) * 1e3 / rate,
                _ if self.warm_up() > 0 && nth <= self.warm_up() => gap_ms,
                _ => gap_ms / speedup,
            };
            Request { time_ms, ..request }
        })
    }

    pub(super) fn requests(self, seed: u64) -> impl Iterator<Item = Request> {
        let mut random = Pcg64Mcg::seed_from_u64(seed);
        let mut time_ms = 0.0;
        let mut run = (Op::Read, 0);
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
                Self::WorkingSet if nth < HOT_PIECES => {
                    (200.0, Op::Read, 5 * nth * 64 * KIB, 64 * KIB)
                }
                Self::WorkingSet => {
                    // Any machine keeps up with the warm-up.
                    let gap_ms = if nth <= self.warm_up() {
                        200.0
                    } else {
                        1e3 / self.rate_per_s() * exponential(&mut random)
                    };
                    let op = if random.random_bool(0.48) {
                        Op::Write
                    } else {
                        Op::Read
                    };
                    (gap_ms, op, database_page(&mut random), 8 * KIB)
                }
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
            Request::new(time_ms, op, offset, bytes)
        })
    }
}
