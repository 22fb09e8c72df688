//! The requests that wait at one sled, and the ways to choose among them.

use std::{collections::BTreeMap, ops::Range};

use super::custom_scheduler::{GuardedScheduler, WaitingRequest};
use crate::{
    model::{Drive, Lbn, Op, Span},
    text::named,
};

/// How a sled chooses among the requests that wait for it.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Scheduler {
    /// First come, first served.
    Fcfs,
    /// In rising sector order, and then from the lowest again.
    Clook,
    /// The nearest sector number first.
    Sstf,
    /// The shortest seek first, by the sled's physics.
    #[default]
    Sptf,
    /// Zone-based SPTF: the shortest seek first within one of the five columns of subregions, and those in a cycle.
    Zsptf,
}

named!(Scheduler, "scheduler", { Fcfs => "fcfs", Clook => "clook", Sstf => "sstf", Sptf => "sptf", Zsptf => "zsptf" });

#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) struct QueuedRequest {
    pub job: usize,
    /// In the job's plan.
    pub first_part: usize,
    pub op: Op,
    pub span: Span,
    pub arrival_ms: f64,
}

/// A request's first sector, and its number in the order of arrival.
pub(super) type Key = (Lbn, u64);

#[derive(Debug, Default)]
pub(super) struct Queue {
    /// Most requests find the queue empty, and leave it before the next comes. They skip the maps.
    lone: Option<(Key, QueuedRequest)>,
    by_lbn: BTreeMap<Key, QueuedRequest>,
    by_arrival: BTreeMap<u64, Lbn>,
    submitted: u64,
}

impl Queue {
    pub fn len(&self) -> usize {
        self.by_lbn.len() + usize::from(self.lone.is_some())
    }

    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    pub fn push(&mut self, request: QueuedRequest) {
        self.submitted += 1;
        let entry = ((request.span.start, self.submitted), request);
        if self.is_empty() {
            self.lone = Some(entry);
            return;
        }
        for (key, request) in self.lone.take().into_iter().chain([entry]) {
            self.by_arrival.insert(key.1, key.0);
            self.by_lbn.insert(key, request);
        }
    }

    pub fn remove(&mut self, key: Key) -> Option<QueuedRequest> {
        if let Some((_, request)) = self.lone.take_if(|lone| lone.0 == key) {
            return Some(request);
        }
        self.by_arrival.remove(&key.1);
        self.by_lbn.remove(&key)
    }

    pub fn oldest(&self) -> Option<(Key, &QueuedRequest)> {
        if let Some((key, request)) = &self.lone {
            return Some((*key, request));
        }
        let (&sequence, &lbn) = self.by_arrival.first_key_value()?;
        Some(((lbn, sequence), self.by_lbn.get(&(lbn, sequence))?))
    }

    /// The request to serve next. `head` is the sector after the last one served.
    pub fn choose(
        &self,
        scheduler: Scheduler,
        drive: &Drive,
        now_ms: f64,
        head: Lbn,
    ) -> Option<Key> {
        let above = || self.by_lbn.range((head, 0)..).next().map(|entry| *entry.0);
        let below = || {
            self.by_lbn
                .range(..(head, 0))
                .next_back()
                .map(|entry| *entry.0)
        };
        match scheduler {
            _ if self.len() == 1 => self.oldest().map(|oldest| oldest.0),
            Scheduler::Fcfs => self.oldest().map(|oldest| oldest.0),
            Scheduler::Clook => above().or_else(|| self.by_lbn.keys().next().copied()),
            Scheduler::Sstf => {
                let nearest = above().into_iter().chain(below());
                nearest.min_by_key(|key| key.0.0.abs_diff(head.0))
            }
            Scheduler::Sptf => self.shortest_seek(drive, now_ms, Lbn(0)..Lbn(u64::MAX)),
            Scheduler::Zsptf => {
                let here = drive.column(Lbn(head.0.saturating_sub(1))).start;
                let mut cycle = self.by_lbn.range((here, 0)..).chain(&self.by_lbn);
                let zone = drive.column(cycle.next()?.0.0);
                self.shortest_seek(drive, now_ms, zone.start..zone.end())
            }
        }
    }

    pub fn ask(&self, scheduler: &mut GuardedScheduler, drive: &Drive, now_ms: f64) -> Option<Key> {
        let by_arrival = self.by_arrival.iter().map(|(&sequence, &lbn)| {
            let key = (lbn, sequence);
            (key, self.by_lbn[&key])
        });
        let describe = |(key, request): (Key, QueuedRequest)| {
            let waiting = WaitingRequest {
                lbn: request.span.start.0,
                sectors: request.span.sectors,
                is_write: request.op == Op::Write,
                waited_ms: now_ms - request.arrival_ms,
                positioning_ms: drive.positioning_ms(now_ms, request.op, request.span),
            };
            (key, waiting)
        };
        let requests = self.lone.into_iter().chain(by_arrival);
        let (keys, waiting): (Vec<Key>, Vec<WaitingRequest>) = requests.map(describe).unzip();
        keys.get(scheduler.pick(&waiting)).copied()
    }

    /// Among the requests that start in `lbns`, and of equal ones the oldest.
    ///
    /// Looks outward from the drive's cylinder on both sides. The seek in X alone grows with the
    /// distance and bounds the whole seek from below, so each side ends where it exceeds the best.
    fn shortest_seek(&self, drive: &Drive, now_ms: f64, lbns: Range<Lbn>) -> Option<Key> {
        let here = (drive.here(now_ms).clamp(lbns.start, lbns.end), 0);
        let mut best = None::<(f64, Key)>;
        let mut last = [(None, 0.0); 2];
        let mut consider = |(&key, request): (&Key, &QueuedRequest)| {
            // A hot spot fills the queue with copies of one request.
            let (last, seek_ms) = &mut last[usize::from(key < here)];
            if last.replace((request.op, request.span)) != Some((request.op, request.span)) {
                if best.is_some_and(|best| drive.least_positioning_ms(now_ms, key.0) > best.0) {
                    return false;
                }
                *seek_ms = drive.positioning_ms(now_ms, request.op, request.span);
            }
            if best.is_none_or(|best| (*seek_ms, key.1) < (best.0, best.1.1)) {
                best = Some((*seek_ms, key));
            }
            true
        };
        let mut up = self.by_lbn.range(here..(lbns.end, 0));
        let mut down = self.by_lbn.range((lbns.start, 0)..here);
        let mut up_open = true;
        let mut down_open = true;
        while up_open || down_open {
            up_open = up_open && up.next().is_some_and(&mut consider);
            down_open = down_open && down.next_back().is_some_and(&mut consider);
        }
        best.map(|best| best.1)
    }

    /// Takes a request of the same kind that ends where `span` starts or starts where it ends, if
    /// it has at most `room` sectors.
    pub fn take_adjacent(&mut self, op: Op, span: Span, room: u64) -> Option<QueuedRequest> {
        let after = self.by_lbn.range((span.end(), 0)..).next();
        let before = self.by_lbn.range(..(span.start, 0)).next_back();
        let (&key, _) = after.into_iter().chain(before).find(|(_, request)| {
            let touches = request.span.start == span.end() || request.span.end() == span.start;
            touches && request.op == op && request.span.sectors <= room
        })?;
        self.remove(key)
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::model::{DISK_SECTORS, Disk, Parameters, Sled};

    fn queue_of(spans: impl IntoIterator<Item = Span>) -> Queue {
        let mut queue = Queue::default();
        for span in spans {
            queue.push(QueuedRequest {
                job: 0,
                first_part: 0,
                op: Op::Read,
                span,
                arrival_ms: 0.0,
            });
        }
        queue
    }

    #[test]
    fn each_scheduler_has_its_own_order() {
        let drive = Sled::new(&Parameters::default()).unwrap().into();
        let order = |scheduler| {
            let mut queue = queue_of([900, 100, 560, 480].map(|lbn| Span::new(Lbn(lbn), 1)));
            let mut head = Lbn(500);
            [(); 4].map(|()| {
                let key = queue.choose(scheduler, &drive, 0.0, head).unwrap();
                head = queue.remove(key).unwrap().span.end();
                key.0.0
            })
        };
        assert_eq!(order(Scheduler::Fcfs), [900, 100, 560, 480]);
        assert_eq!(order(Scheduler::Clook), [560, 900, 100, 480]);
        assert_eq!(order(Scheduler::Sstf), [480, 560, 900, 100]);
    }

    #[test]
    fn zsptf_empties_a_column_by_seek_time_before_it_goes_on_in_a_cycle() {
        let mut sled = Sled::new(&Parameters::default()).unwrap();
        let g = *sled.geometry();
        // Cylinders and rows. The sled starts in the middle column, which has cylinders 1000 to 1499.
        let expected = [
            (1260, 13),
            (1400, 12),
            (1010, 14),
            (1500, 0),
            (2499, 26),
            (0, 0),
            (999, 10),
        ];
        let mut queue = queue_of(
            [2, 5, 0, 3, 6, 1, 4]
                .map(|nth: usize| Span::new(g.lbn(expected[nth].0, expected[nth].1, 0), 1)),
        );
        let mut head = g.lbn(1250, 13, 1);
        let order = expected.map(|_| {
            let key = queue
                .choose(Scheduler::Zsptf, &sled.clone().into(), 0.0, head)
                .unwrap();
            let span = queue.remove(key).unwrap().span;
            sled.serve(0.0, span, || false);
            head = span.end();
            (g.place(span.start).cylinder, g.place(span.start).row)
        });
        assert_eq!(order, expected);
    }

    proptest! {
        #[test]
        fn pruned_sptf_and_zsptf_choose_what_brute_force_does(
            device in prop::sample::select(vec!["g1", "g2", "g3", "ibm", "disk"]),
            spring in 0.0..0.999,
            places in prop::collection::vec((0.0..0.999, 1..64_u64), 1..120),
        ) {
            let sled = Parameters::preset(device).and_then(|p| Sled::new(&p.set("spring_factor", spring)?));
            let sectors = sled.as_ref().map_or(DISK_SECTORS, |sled| sled.geometry().sectors()) as f64;
            let mut drive = sled.map_or(Drive::Disk(Disk::default()), Drive::from);
            let mut queue = queue_of(places.iter().map(|p| Span::new(Lbn((p.0 * sectors) as u64), p.1)));
            while let Some(key) = queue.choose(Scheduler::Sptf, &drive, 0.0, Lbn(0)) {
                let seek_ms = |request: &QueuedRequest| drive.positioning_ms(0.0, request.op, request.span);
                // The drive may be in this column, or on either side of it.
                if let Some(&(middle, _)) = queue.by_lbn.keys().nth(queue.by_lbn.len() / 2) {
                    let zone = drive.column(middle);
                    let in_zone = queue.by_lbn.iter().filter(|entry| zone.contains(entry.0.0));
                    let best = in_zone.min_by(|a, b| seek_ms(a.1).total_cmp(&seek_ms(b.1)).then(a.0.1.cmp(&b.0.1)));
                    prop_assert_eq!(queue.choose(Scheduler::Zsptf, &drive, 0.0, middle + 1), best.map(|entry| *entry.0));
                }
                let lone = queue.lone.iter().map(|lone| &lone.1);
                let shortest = queue.by_lbn.values().chain(lone).map(seek_ms).fold(f64::MAX, f64::min);
                let chosen = queue.remove(key).unwrap();
                prop_assert_eq!(seek_ms(&chosen), shortest);
                match &mut drive {
                    Drive::Sled(sled) => sled.serve(0.0, chosen.span, || false),
                    Drive::Disk(disk) => disk.serve(0.0, chosen.op, chosen.span),
                };
            }
        }
    }
}
