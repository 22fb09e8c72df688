//! The order in which crash states are tried.
//!
//! Crash points are *alike* if they follow the same kinds of calls, and have the same kinds of unsynced changes. The simple
//! states of a few points of each kind come first, then those of all points. Random ones join in, and never end.

use std::{
    collections::HashMap,
    hash::{BuildHasher, BuildHasherDefault, DefaultHasher, Hash},
    ops::Range,
};

use itertools::Itertools;
use rand::{RngExt, SeedableRng, seq::IndexedRandom};
use rand_pcg::Pcg64Mcg;

use super::{
    record::{Effect, in_turns, rarest_first},
    rules::{Crash, Remains, Rules},
};

/// At one point, only so many of the latest changes are lost or torn on their own.
const MAX_SINGLE_CHANGES: usize = 64;

/// Beyond the first points of each kind, a random state follows so many simple ones.
const SIMPLE_PER_RANDOM: usize = 3;

/// A random tear cuts a write into at most so many parts.
const MAX_RANDOM_PARTS: u64 = 16;

#[derive(Clone, Copy)]
enum Strategy {
    AllOrNothing,
    OneLost,
    OneTorn,
}

const STRATEGIES: [Strategy; 3] = [Strategy::AllOrNothing, Strategy::OneLost, Strategy::OneTorn];

pub(crate) struct Search<'a> {
    rules: &'a Rules<'a>,
    /// Of each call.
    labels: Vec<u64>,
    /// The crash points, as numbers of calls, in groups that are alike.
    groups: Vec<Vec<usize>>,
}

fn hash(value: impl Hash) -> u64 {
    BuildHasherDefault::<DefaultHasher>::default().hash_one(value)
}

impl<'a> Search<'a> {
    pub fn new(rules: &'a Rules<'a>) -> Self {
        let record = rules.record;
        let labels = Vec::from_iter(record.calls.iter().map(|call| hash(call.label())));
        let spans = (0..labels.len()).map(|index| (rules.unsynced_span(index), labels[index]));
        let edges = spans
            .filter(|(span, _)| !span.is_empty())
            .flat_map(|(span, label)| [(span.start, label, 1), (span.end, label, -1)]);
        let mut edges = edges.sorted().peekable();
        let mut counts = HashMap::<u64, i64>::new();
        let mut unsynced_labels = 0;
        let points = (record.run.start..=record.run.end).filter_map(|after| {
            while let Some((_, label, step)) = edges.next_if(|edge| edge.0 <= after) {
                let count = counts.entry(label).or_default();
                if *count == 0 || *count + step == 0 {
                    unsynced_labels ^= label;
                }
                *count += step;
            }
            let is_ignored = |last: usize| {
                record.calls[last].is_change() && rules.unsynced_span(last).is_empty()
            };
            let is_inner = after > record.run.start && after < record.run.end;
            let last_labels = &labels[after.saturating_sub(2)..after];
            (!is_inner || !is_ignored(after - 1)).then_some(((last_labels, unsynced_labels), after))
        });
        Self {
            rules,
            groups: rarest_first(points),
            labels,
        }
    }

    pub fn groups(&self) -> &[Vec<usize>] {
        &self.groups
    }

    /// Each crash comes with whether all simple ones have come before it.
    pub fn crashes(&self, seed: u64) -> impl Iterator<Item = (Crash, bool)> + Send {
        let first_and_last = self.groups.iter().map(|group| {
            let ends = [group[0], group[group.len() - 1]];
            Vec::from_iter(ends.into_iter().dedup())
        });
        let early = self.simple_crashes(in_turns(first_and_last.collect()), true);
        let mut simple = self.simple_crashes(in_turns(self.groups.clone()), false);
        let mut random = Pcg64Mcg::seed_from_u64(seed);
        let mut is_simple_done = false;
        let later = (1..).map(move |nth| {
            let is_simple_due = !is_simple_done && nth % (SIMPLE_PER_RANDOM + 1) != 0;
            let crash = is_simple_due.then(|| simple.next()).flatten();
            is_simple_done |= is_simple_due && crash.is_none();
            let crash = crash.unwrap_or_else(|| self.random_crash(&mut random));
            (crash, is_simple_done)
        });
        early.map(|crash| (crash, false)).chain(later)
    }

    pub fn one_at_random(&self, seed: u64) -> Crash {
        self.random_crash(&mut Pcg64Mcg::seed_from_u64(seed))
    }

    /// With `is_sample`, it takes only the first and the last of the changes that are alike.
    fn simple_crashes(&self, points: Vec<usize>, is_sample: bool) -> impl Iterator<Item = Crash> {
        let cases = STRATEGIES.into_iter().cartesian_product(points);
        cases.flat_map(move |(strategy, after)| {
            let unsynced = self.rules.unsynced_after(after);
            let lost = |&index: &usize| (index, Remains::default());
            let losses: Vec<Vec<(usize, Remains)>> = match strategy {
                Strategy::AllOrNothing => vec![unsynced.iter().map(lost).collect(), Vec::new()],
                Strategy::OneLost => {
                    let chosen = self.choose(unsynced, is_sample);
                    chosen.iter().map(|index| vec![lost(index)]).collect()
                }
                Strategy::OneTorn => {
                    let chosen = self.choose(unsynced, is_sample).into_iter();
                    let tears =
                        |index| self.tears(index).into_iter().map(move |tear| (index, tear));
                    chosen.flat_map(tears).map(|loss| vec![loss]).collect()
                }
            };
            let crash = move |losses| self.rules.crash(after, losses);
            losses.into_iter().map(crash)
        })
    }

    fn choose(&self, unsynced: Vec<usize>, is_sample: bool) -> Vec<usize> {
        let latest = unsynced.iter().rev().copied();
        if !is_sample {
            return latest.take(MAX_SINGLE_CHANGES).collect();
        }
        let label = |&index: &usize| self.labels[index];
        let earliest = unsynced.iter().copied().unique_by(label);
        let chosen = latest.unique_by(label).chain(earliest).unique();
        chosen.take(MAX_SINGLE_CHANGES).collect()
    }

    /// A write's sectors by their numbers, and the sizes between which it has taken its file.
    fn sectors_of(&self, index: usize) -> Option<(Range<u64>, &Range<u64>)> {
        let Effect::Write { bytes, growth, .. } = &self.rules.record.calls[index].effect else {
            return None;
        };
        let sector = self.rules.atomic_bytes;
        Some((bytes.start / sector..bytes.end.div_ceil(sector), growth))
    }

    /// The size without the data, a cut at the first, the middle and the last sector with either side kept, and a hole.
    fn tears(&self, index: usize) -> Vec<Remains> {
        let Some((Range { start, end }, growth)) = self.sectors_of(index) else {
            return Vec::new();
        };
        let sector = self.rules.atomic_bytes;
        let bytes = |sectors: Range<u64>| sectors.start * sector..sectors.end * sector;
        let size = (!growth.is_empty()).then_some(growth.end);
        let middle = start.midpoint(end);
        let mut tears = Vec::from_iter(size.map(|_| Remains::of(0..0, size)));
        let cuts = [middle, start + 1, end.saturating_sub(1)]
            .into_iter()
            .unique();
        for cut in cuts.filter(|cut| (start + 1..end).contains(cut)) {
            tears.push(Remains::of(bytes(start..cut), size));
            tears.push(Remains::of(bytes(cut..end), size));
            if growth.contains(&(cut * sector)) {
                tears.push(Remains::of(bytes(start..cut), Some(cut * sector)));
            }
        }
        if end - start > 2 {
            let sectors = vec![bytes(start..middle), bytes(middle + 1..end)];
            tears.push(Remains { sectors, size });
        }
        tears
    }

    fn random_crash(&self, random: &mut Pcg64Mcg) -> Crash {
        let group = self.groups.choose(random);
        let point = group.and_then(|group| group.choose(random));
        let after = point.copied().unwrap_or(0);
        let unsynced = self.rules.unsynced_after(after);
        let few = 2.0 / (unsynced.len() + 2) as f64;
        let loss_odds = [few, 0.5, 1.0 - few][random.random_range(0..3)];
        // A filesystem tends to have written the oldest.
        let kept_count = random.random_range(0..=unsynced.len()) * random.random_range(0..2_usize);
        let mut losses = Vec::new();
        for &index in &unsynced[kept_count..] {
            if random.random_bool(loss_odds) {
                let tear = random
                    .random_bool(0.3)
                    .then(|| self.random_tear(index, random));
                losses.push((index, tear.flatten().unwrap_or_default()));
            }
        }
        self.rules.crash(after, losses)
    }

    fn random_tear(&self, index: usize, random: &mut Pcg64Mcg) -> Option<Remains> {
        let (sectors, growth) = self.sectors_of(index)?;
        let sector = self.rules.atomic_bytes;
        let cut_count = random.random_range(0..MAX_RANDOM_PARTS);
        let cuts = (0..cut_count).map(|_| random.random_range(sectors.start..=sectors.end));
        let cuts = cuts.chain([sectors.start, sectors.end]).sorted().dedup();
        let kept = cuts.tuple_windows().filter(|_| random.random_bool(0.5));
        let kept = Vec::from_iter(kept.map(|(start, end)| start * sector..end * sector));
        let partial = random.random_range(sectors.start..=sectors.end) * sector;
        let size = [growth.start, partial, growth.end, growth.end][random.random_range(0..4)];
        Some(Remains {
            sectors: kept,
            size: (size > growth.start && size <= growth.end).then_some(size),
        })
    }
}
