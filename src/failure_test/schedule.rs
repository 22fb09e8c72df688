//! The seed and the points of each run.

use rand::{RngExt, SeedableRng};
use rand_pcg::Pcg64Mcg;

use super::{point::Point, strike::Strike};
use crate::{
    host_interface::{Moment, RequestCounts},
    volume::Fault,
};

const DEFAULT_RUNS: u64 = 100;

pub(super) struct Schedule<'a> {
    pub faults: &'a [Fault],
    pub seed: u64,
    /// Those of the run without a fault.
    pub requests: RequestCounts,
    pub every_flush: bool,
    pub runs: Option<u64>,
    /// The user's own, for a replay.
    pub points: Option<&'a [Point]>,
}

/// Wear takes time to do anything, and a fault with a delay has its point already.
fn takes_point(fault: &Fault) -> bool {
    fault.delay.is_none() && !fault.is_wear()
}

impl Schedule<'_> {
    pub fn runs(&self) -> u64 {
        self.runs.unwrap_or(match self.points {
            Some(_) => 1,
            None if self.every_flush => self.flush_points(),
            None => DEFAULT_RUNS,
        })
    }

    /// One before and one after each flush, and the end.
    fn flush_points(&self) -> u64 {
        2 * self.requests.flushes + 1
    }

    /// The first run has the test's own seed, so that a run's seed makes a test of that run alone.
    pub fn seed_of(&self, run: u64) -> u64 {
        let mut random = Pcg64Mcg::seed_from_u64(self.seed);
        random.advance(run.into());
        if run == 0 {
            self.seed
        } else {
            random.random::<u32>().into()
        }
    }

    pub fn strikes_of(&self, run: u64) -> Vec<Strike> {
        let strike = |(nth, (fault, point)): (u64, (&Fault, Point))| Strike {
            fault: fault.clone(),
            seed: fault.seed.unwrap_or(self.seed_of(run).wrapping_add(nth)),
            point,
            done: None,
            is_delivered: false,
            has_missed_its_point: false,
        };
        (0..)
            .zip(self.faults.iter().zip(self.points_of(run)))
            .map(strike)
            .collect()
    }

    /// One for each fault. They strike in their order, as far as the counts of requests can tell.
    fn points_of(&self, run: u64) -> Vec<Point> {
        if let Some(points) = self.points {
            return points.to_vec();
        }
        let random = &mut Pcg64Mcg::seed_from_u64(self.seed_of(run));
        let mut count = self
            .faults
            .iter()
            .filter(|fault| takes_point(fault))
            .count();
        let last = self.every_flush.then(|| self.flush_point(run));
        count = count.saturating_sub(last.iter().len());
        let span = last.map_or(1.0, |last| last.1);
        let mut shares = Vec::from_iter((0..count).map(|_| span * random.random::<f64>()));
        shares.sort_by(f64::total_cmp);
        let mut shares = shares.into_iter();
        let point_of = |fault| {
            if !takes_point(fault) {
                return Point::Start;
            }
            let drawn = shares
                .next()
                .map(|share| self.point_for(fault, share, random));
            match drawn.or(last.map(|last| last.0)) {
                // At the end it would meet no request, and at no other point would it meet the first.
                Some(Point::End) if fault.needs_request() => Point::Start,
                point => point.unwrap_or(Point::Start),
            }
        };
        self.faults.iter().map(point_of).collect()
    }

    /// With the share of the run that lies before it. Fewer runs than points are spread over all of them.
    fn flush_point(&self, run: u64) -> (Point, f64) {
        let points = self.flush_points();
        let runs = self.runs();
        let index = if runs < points {
            (run + 1) * points / runs - 1
        } else {
            run % points
        };
        let point = match (index / 2 + 1, index % 2) {
            _ if index + 1 == points => Point::End,
            (nth, 0) => Point::At(Moment::BeforeFlush(nth)),
            (nth, _) => Point::At(Moment::AfterFlush(nth)),
        };
        (point, index as f64 / points as f64)
    }

    /// An I/O error is armed before a request of its own kind. Half of the power cuts follow a commit between two changes.
    fn point_for(&self, fault: &Fault, share: f64, random: &mut Pcg64Mcg) -> Point {
        let nth_of = |count: u64| (share * count as f64) as u64 + 1;
        let changes = self.requests.changes;
        match fault.failing_requests() {
            Some(kind) => Point::At(Moment::before(kind, nth_of(self.requests.of(kind)))),
            None if fault.is_power_cut() && changes > 0 && random.random() => {
                Point::At(Moment::AfterChange(nth_of(changes)))
            }
            None => self.point_at(share, random),
        }
    }

    /// Each request and the end are equally likely. Reads do not count for a power cut alone, because they store nothing.
    fn point_at(&self, share: f64, random: &mut Pcg64Mcg) -> Point {
        let RequestCounts {
            reads,
            writes,
            flushes,
            ..
        } = self.requests;
        let mut placed = self.faults.iter().filter(|fault| takes_point(fault));
        let reads = if placed.all(Fault::is_power_cut) {
            0
        } else {
            reads
        };
        let requests = reads + writes + flushes;
        let place = share * (requests + 1) as f64;
        let nth_of = |count: u64| (place / requests as f64 * count as f64) as u64 + 1;
        if place >= requests as f64 {
            return Point::End;
        }
        match random.random_range(0..requests) {
            pick if pick < writes => Point::At(Moment::AfterWrite(nth_of(writes))),
            pick if pick < writes + flushes => Point::At(Moment::AfterFlush(nth_of(flushes))),
            _ => Point::At(Moment::BeforeRead(nth_of(reads))),
        }
    }
}

#[cfg(test)]
mod tests {
    use std::{collections::BTreeSet, time::Duration};

    use super::*;

    fn schedule(faults: &[Fault], every_flush: bool, runs: Option<u64>) -> Schedule<'_> {
        let requests = RequestCounts {
            reads: 1,
            writes: 3,
            flushes: 2,
            changes: 2,
        };
        Schedule {
            faults,
            seed: 1,
            requests,
            every_flush,
            runs,
            points: None,
        }
    }

    fn last_points(schedule: &Schedule<'_>) -> Vec<String> {
        (0..schedule.runs())
            .map(|run| schedule.points_of(run).pop().unwrap().to_string())
            .collect()
    }

    #[test]
    fn random_points_cover_every_request_and_the_end() {
        let points =
            BTreeSet::from_iter(last_points(&schedule(&[Fault::power_cut()], false, None)));
        let all = "after-change:1 after-change:2 after-flush:1 after-flush:2 after-write:1 after-write:2 after-write:3 end";
        assert_eq!(Vec::from_iter(points).join(" "), all);
        let points = last_points(&schedule(&[Fault::crash_random(1)], false, None));
        assert!(points.contains(&"before-read:1".to_owned()));
    }

    #[test]
    fn an_error_can_meet_each_request_of_its_kind_and_a_stall_the_first() {
        let points = |fault, every_flush| {
            BTreeSet::from_iter(last_points(&schedule(&[fault], every_flush, None)))
        };
        let error = || Fault::io_errors(crate::host_interface::RequestKind::Write, 1);
        assert_eq!(
            Vec::from_iter(points(error(), false)).join(" "),
            "before-write:1 before-write:2 before-write:3"
        );
        for points in [
            points(error(), true),
            points(Fault::stall(Duration::from_secs(1)), false),
        ] {
            assert!(
                points.contains("start") && !points.contains("end"),
                "{points:?}"
            );
        }
    }

    #[test]
    fn every_flush_has_a_point_on_each_side() {
        let faults = [Fault::crash_random(1), Fault::power_cut()];
        let points = |runs| last_points(&schedule(&faults, true, runs)).join(" ");
        assert_eq!(
            points(None),
            "before-flush:1 after-flush:1 before-flush:2 after-flush:2 end"
        );
        assert_eq!(points(Some(2)), "after-flush:1 end");
    }

    #[test]
    fn a_runs_seed_alone_gives_its_points() {
        let faults = [
            Fault::wear(Duration::from_secs(1)),
            Fault::crash_random(1),
            Fault::power_cut(),
        ];
        let test = schedule(&faults, false, None);
        for run in 0..20 {
            let points = test.points_of(run);
            let alone = Schedule {
                seed: test.seed_of(run),
                ..test
            };
            assert_eq!(
                (points[0], alone.points_of(0)),
                (Point::Start, points.clone())
            );
            assert!(
                points
                    .iter()
                    .all(|point| point.to_string().parse() == Ok(*point))
            );
        }
    }
}
