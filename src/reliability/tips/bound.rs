//! An upper bound on the probability of a loss, for losses that are too rare to sample.
//!
//! It is the expected number of groups that lose more tips than they have parity. When losses are rare, hardly any life has
//! two, so for independent crashes at a constant rate the bound is also nearly the probability itself.
//!
//! Tips are missing together in three ways, whose terms are added: after the spares have run out, between two scrubs, and
//! within one rebuild.

use itertools::Itertools;

use super::chip::Chip;
use crate::model::{TipWear, Weibull, years};

/// Smaller terms are dropped, so no bound is given below this.
pub(super) const LEAST_BOUND: f64 = 1e-30;
const NEGLIGIBLE: f64 = 1e-42;

/// A place is followed through so many tips. More than that counts as a loss.
const MAX_FAILURES_PER_PLACE: usize = 48;
const TIME_STEPS: usize = 128;

/// The bound for each number of failures that are unrepaired at once. Beyond the last it is 1.
pub(super) struct LossTable(Vec<f64>);

impl LossTable {
    /// With `may_repeat`, a failure can hit a place that is dead already.
    pub fn new(chip: &Chip, cluster: usize, may_repeat: bool) -> Self {
        let at_random = Self::at_random(chip, may_repeat && cluster == 1);
        let mut table = Vec::from_iter(at_random.0.into_iter().step_by(cluster));
        // Spares that are neighbors work for any groups, so clusters are never taken to be better than chance.
        if cluster > 1 {
            let of_clusters = Self::of_clusters(chip, cluster, table.len());
            for (bound, other) in table.iter_mut().zip(of_clusters) {
                *bound = bound.max(other).min(1.0);
            }
        }
        Self(table)
    }

    /// Follows the number of dead tips in one group.
    fn at_random(chip: &Chip, may_repeat: bool) -> Self {
        let mut alive = vec![0.0; chip.parity_tips() + 1];
        alive[0] = 1.0;
        let mut table = vec![0.0];
        let mut lost = 0.0;
        for crashed in 0..chip.grouped() {
            let candidates = chip.grouped() - if may_repeat { 0 } else { crashed };
            let mut carried = 0.0;
            for (dead, share) in alive.iter_mut().enumerate() {
                let hit = ((chip.tips_per_group() - dead) as f64 / candidates as f64).min(1.0);
                (*share, carried) = (*share * (1.0 - hit) + carried, *share * hit);
            }
            lost += carried * chip.data_groups() as f64;
            if lost >= 1.0 {
                break;
            }
            table.push(lost);
        }
        Self(table)
    }

    /// Each group has its own chances of losing one tip or several to a cluster, by where its tips lie.
    fn of_clusters(chip: &Chip, cluster: usize, entries: usize) -> Vec<f64> {
        let limit = chip.parity_tips() + 1;
        let mut chances = vec![vec![0.0; limit + 1]; chip.all_groups()];
        for center in 0..chip.grouped() {
            let tips = chip
                .around(center)
                .filter(|&tip| tip < chip.grouped())
                .take(cluster);
            for (group, hits) in tips.flat_map(|tip| chip.jobs[tip]).flatten().counts() {
                chances[group as usize][hits.min(limit)] += 1.0 / chip.grouped() as f64;
            }
        }
        let mut table = vec![0.0; entries];
        for mut chance in chances {
            chance[0] = (1.0 - chance[1..].iter().sum::<f64>()).max(0.0);
            let mut dead = vec![1.0];
            for bound in &mut table[1..] {
                dead = convolve(&dead, &chance);
                let beyond = dead.drain(limit..).sum();
                dead.push(beyond);
                *bound += beyond;
            }
        }
        table
    }

    pub fn at(&self, failures: usize) -> f64 {
        self.0.get(failures).copied().unwrap_or(1.0)
    }

    /// For a Poisson number of failures.
    fn poisson(&self, mean: f64) -> f64 {
        if mean >= self.0.len() as f64 {
            return 1.0;
        }
        let mut log_share = -mean;
        let mut sum = 0.0;
        for count in 1.. {
            log_share += (mean / count as f64).ln();
            sum += log_share.exp() * self.at(count);
            if count as f64 > mean && log_share.exp() < NEGLIGIBLE {
                break;
            }
        }
        sum
    }

    /// For a run of failures, each of which is followed by another with this probability.
    fn geometric(&self, goes_on: f64) -> f64 {
        let mut reached = 1.0;
        let mut sum = 0.0;
        for count in 1..=self.0.len() {
            sum += reached * (self.at(count) - self.at(count - 1));
            reached *= goes_on;
            if reached < NEGLIGIBLE {
                break;
            }
        }
        sum
    }
}

fn convolve(a: &[f64], b: &[f64]) -> Vec<f64> {
    let mut sums = vec![0.0; a.len() + b.len() - 1];
    for (shift, factor) in a.iter().enumerate() {
        for (sum, other) in sums[shift..].iter_mut().zip(b) {
            *sum += factor * other;
        }
    }
    sums
}

/// The distribution of a count, without its negligible ends.
#[derive(Clone)]
struct Counts {
    least: usize,
    shares: Vec<f64>,
}

impl Counts {
    fn plus(&self, other: &Self) -> Self {
        let mut shares = convolve(&self.shares, &other.shares);
        while shares.len() > 1 && shares.pop_if(|share| *share < NEGLIGIBLE).is_some() {}
        let skipped = shares
            .iter()
            .position(|&share| share >= NEGLIGIBLE)
            .unwrap_or(0);
        Self {
            least: self.least + other.least + skipped,
            shares: shares.split_off(skipped),
        }
    }

    /// The sum of `times` such counts.
    fn times(&self, times: usize) -> Self {
        match times {
            0 => Self {
                least: 0,
                shares: vec![1.0],
            },
            _ if times % 2 == 1 => self.times(times - 1).plus(self),
            _ => {
                let half = self.times(times / 2);
                half.plus(&half)
            }
        }
    }

    fn each(&self) -> impl Iterator<Item = (usize, f64)> {
        (self.least..).zip(self.shares.iter().copied())
    }
}

/// The failures at one place whose tip is always replaced.
struct Renewals {
    lifetime: Weibull,
    end_years: f64,
    /// For two failures, three and so on: the chance of at least so many, at each step of time.
    repeated: Vec<Vec<f64>>,
}

impl Renewals {
    fn new(lifetime: Weibull, end_years: f64) -> Self {
        let step_years = end_years / TIME_STEPS as f64;
        let failed = |steps: f64| lifetime.share_failed(steps * step_years);
        let after_half_steps =
            Vec::from_iter((0..TIME_STEPS).map(|step| failed(step as f64 + 0.5)));
        let mut last = Vec::from_iter((0..=TIME_STEPS).map(|step| failed(step as f64)));
        let mut repeated = Vec::new();
        while repeated.len() < MAX_FAILURES_PER_PLACE && last[TIME_STEPS] > NEGLIGIBLE {
            let within_step = Vec::from_iter(last.windows(2).map(|two| (two[1] - two[0]).max(0.0)));
            last = [
                &[0.0],
                &convolve(&within_step, &after_half_steps)[..TIME_STEPS],
            ]
            .concat();
            repeated.push(last.clone());
        }
        Self {
            lifetime,
            end_years,
            repeated,
        }
    }

    /// How many are expected up to a time.
    fn mean(&self, years: f64) -> f64 {
        let place = years / self.end_years * TIME_STEPS as f64;
        let step = (place as usize).min(TIME_STEPS - 1);
        let between = |at: &Vec<f64>| at[step] + (place - step as f64) * (at[step + 1] - at[step]);
        self.lifetime.share_failed(years) + self.repeated.iter().map(between).sum::<f64>()
    }

    /// How many there are by the end, and the chance of more than are followed.
    fn counts(&self) -> (Counts, f64) {
        let first = [1.0, self.lifetime.share_failed(self.end_years)];
        let at_least = Vec::from_iter(
            first
                .into_iter()
                .chain(self.repeated.iter().map(|at| at[TIME_STEPS])),
        );
        let shares = at_least
            .windows(2)
            .map(|two| (two[0] - two[1]).max(0.0))
            .collect();
        (Counts { least: 0, shares }, at_least[at_least.len() - 1])
    }

    /// The sum of `term` over all periods of this length, which is given the failures expected in `window_years` from a period's start.
    /// Later periods are taken in blocks, each at the worse of its two ends.
    fn sum_over_periods(
        &self,
        period_years: f64,
        window_years: f64,
        term: impl Fn(f64) -> f64,
    ) -> f64 {
        let periods = (self.end_years / period_years).ceil();
        let of_period = |nth: f64| {
            let start = nth * period_years;
            term(
                (self.mean((start + window_years).min(self.end_years)) - self.mean(start)).max(0.0),
            )
        };
        let mut first = 0.0;
        let mut sum = 0.0;
        while first < periods {
            let count = (first / 100.0).floor().clamp(1.0, periods - first);
            sum += count * of_period(first).max(of_period(first + count - 1.0));
            first += count;
        }
        sum
    }
}

/// The bound over a life, for any number of spares.
pub(super) struct LifeBound {
    cluster: usize,
    converted_spares: usize,
    /// The chance that a failure takes a tip of a converted spare, for each of its tips.
    converted_share: f64,
    /// Of the failures, if there were spares for all. None if there are certainly too many.
    failures: Option<Counts>,
    unspared: LossTable,
    /// What can be lost while there are still spares.
    despite_spares: f64,
    uses_spares: bool,
}

impl LifeBound {
    pub fn new(chip: &Chip, wear: &TipWear, rebuild_years: f64, end_years: f64) -> Self {
        let cluster = wear.cluster as usize;
        let places = chip.grouped() as f64;
        let lifetime = wear.lifetime();
        let renewals = Renewals::new(lifetime, end_years);
        let (at_one_place, beyond) = renewals.counts();
        let distinct = LossTable::new(chip, cluster, false);
        let despite_spares = match wear.scrub_interval.map(years) {
            Some(interval) => {
                let term = |mean: f64| distinct.poisson(places * mean);
                renewals.sum_over_periods(interval, interval + rebuild_years, term)
            }
            None => {
                let term =
                    |mean: f64| places * mean * distinct.geometric(-(-places * mean).exp_m1());
                renewals.sum_over_periods(rebuild_years, rebuild_years, term)
            }
        };
        // The steps of time are too coarse for lives that are far shorter than the whole.
        let is_resolved = lifetime.share_failed(end_years / TIME_STEPS as f64) < 0.5
            && places * beyond < LEAST_BOUND;
        Self {
            cluster,
            converted_spares: chip.converted_spares(),
            converted_share: (2.0 * chip.converted_spares() as f64 / places).min(1.0),
            failures: is_resolved.then(|| at_one_place.times(chip.grouped())),
            // A place that has had a new tip fails again as readily as any other, or more so, unless tips wear out.
            unspared: LossTable::new(chip, cluster, lifetime.shape <= 1.0),
            despite_spares,
            uses_spares: wear.discovery_years(1.0).is_finite(),
        }
    }

    /// `spare_tips` does not count the converted ones.
    pub fn with_spares(&self, spare_tips: usize) -> f64 {
        let Some(failures) = &self.failures else {
            return 1.0;
        };
        let spares = usize::from(self.uses_spares) * (spare_tips + self.converted_spares);
        // A tip that crashes may take a free converted spare with it.
        let taken_by_one = Counts {
            least: 0,
            shares: vec![1.0 - self.converted_share, self.converted_share],
        };
        let taken_by_failure = taken_by_one.times(self.cluster);
        let mut taken = taken_by_failure.times(failures.least);
        let mut sum = if spares > 0 { self.despite_spares } else { 0.0 };
        for (count, share) in failures.each() {
            let loss = |(taken, chance): (usize, f64)| {
                let covered =
                    spares.saturating_sub(taken.min(self.converted_spares)) / self.cluster;
                chance * self.unspared.at(count.saturating_sub(covered))
            };
            sum += share * taken.each().map(loss).sum::<f64>();
            taken = taken.plus(&taken_by_failure);
        }
        sum.clamp(LEAST_BOUND, 1.0)
    }
}
