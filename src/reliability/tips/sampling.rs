//! One life of a full device after another, by the controller's rules and without its bytes.

use std::{cmp::Reverse, collections::BinaryHeap};

use rand::{RngExt, SeedableRng};
use rand_pcg::Pcg64Mcg;

use super::chip::{Chip, Jobs};
use crate::model::{TipWear, Weibull};

#[derive(Debug, Clone, Copy, Default)]
pub(super) struct Outcome {
    /// Zero for crashes at once, and None if there is no loss.
    pub first_loss_years: Option<f64>,
    pub spares_out_years: Option<f64>,
    /// Of the sectors, at the end of the time.
    pub lost_share: f64,
}

#[derive(Clone, Copy)]
struct Tip {
    jobs: Jobs,
    /// For each job, whether the tip has that data. A spare has not until the rebuild ends.
    is_filled: [bool; 2],
    is_in_use: bool,
    is_dead: bool,
}

pub(super) struct Sampler<'a> {
    chip: &'a Chip,
    random: Pcg64Mcg,
    new_tips: Vec<Tip>,
    tips: Vec<Tip>,
    /// The grouped tips. The first `drawn` are in the order in which they set off failures.
    order: Vec<usize>,
    drawn: usize,
    /// For each group, the places that have no data.
    missing: Vec<usize>,
    /// For each set of groups that holds sectors.
    is_lost: Vec<bool>,
    lost: usize,
    used_spares: usize,
    /// The crashed tips that the controller has yet to find.
    unknown: Vec<usize>,
    /// Each with the side, even or odd, that is being filled.
    rebuilding: Vec<(usize, usize)>,
    /// The failures of spares, by the bits of their times.
    later_failures: BinaryHeap<Reverse<(u64, usize)>>,
    /// In all samples so far, as a measure of the work.
    pub crashes: u64,
}

impl<'a> Sampler<'a> {
    pub fn new(chip: &'a Chip, seed: u64) -> Self {
        let tip = |(nth, &jobs)| Tip {
            jobs,
            is_filled: [true; 2],
            is_in_use: nth < chip.grouped(),
            is_dead: false,
        };
        let tips = Vec::from_iter(chip.jobs.iter().enumerate().map(tip));
        Self {
            chip,
            random: Pcg64Mcg::seed_from_u64(seed),
            new_tips: tips.clone(),
            tips,
            order: Vec::from_iter(0..chip.grouped()),
            drawn: 0,
            missing: vec![0; chip.all_groups()],
            is_lost: vec![false; chip.all_groups() / chip.groups_per_sector()],
            lost: 0,
            used_spares: 0,
            unknown: Vec::new(),
            rebuilding: Vec::new(),
            later_failures: BinaryHeap::new(),
            crashes: 0,
        }
    }

    fn renew(&mut self) {
        self.tips.copy_from_slice(&self.new_tips);
        self.missing.fill(0);
        self.is_lost.fill(false);
        self.drawn = 0;
        self.lost = 0;
        self.used_spares = 0;
        self.unknown.clear();
        self.rebuilding.clear();
        self.later_failures.clear();
    }

    fn lost_share(&self) -> f64 {
        (self.lost * self.chip.groups_per_sector()) as f64 / self.chip.data_groups() as f64
    }

    fn exponential(&mut self) -> f64 {
        (-(1.0 - self.random.random::<f64>()).ln()).abs()
    }

    /// Any of the grouped tips that have not been drawn yet.
    fn draw_tip(&mut self) -> usize {
        let chosen = self.random.random_range(self.drawn..self.order.len());
        self.order.swap(self.drawn, chosen);
        self.drawn += 1;
        self.order[self.drawn - 1]
    }

    /// Crashes a tip and its nearest live neighbors, `count` in all, unless that tip is dead already.
    fn crash(&mut self, center: usize, count: usize) {
        if self.tips[center].is_dead {
            return;
        }
        let mut left = count;
        for nth in self.chip.around(center) {
            let tip = self.tips[nth];
            if tip.is_dead || !tip.is_in_use {
                continue;
            }
            self.tips[nth].is_dead = true;
            self.unknown.push(nth);
            self.crashes += 1;
            for side in (0..2).filter(|&side| tip.is_filled[side]) {
                tip.jobs[side]
                    .into_iter()
                    .for_each(|group| self.lose_place(group as usize));
            }
            left -= 1;
            if left == 0 {
                return;
            }
        }
    }

    fn lose_place(&mut self, group: usize) {
        self.missing[group] += 1;
        if self.missing[group] > self.chip.parity_tips() {
            let is_lost = &mut self.is_lost[group / self.chip.groups_per_sector()];
            self.lost += usize::from(!std::mem::replace(is_lost, true));
        }
    }

    /// A converted spare is of no use once either of its tips is dead.
    fn next_spare(&mut self) -> Option<[usize; 2]> {
        loop {
            let halves = *self.chip.spares.get(self.used_spares)?;
            if halves.iter().all(|&half| !self.tips[half].is_dead) {
                return Some(halves);
            }
            self.used_spares += 1;
        }
    }

    /// Gives the jobs of the crashed tips to spares, while there are any. Says whether any got one.
    fn assign_spares(&mut self, now_years: f64, lifetime: Weibull) -> bool {
        let before = self.rebuilding.len();
        while let Some(dead) = self.unknown.pop() {
            let jobs = self.tips[dead].jobs;
            let Some(halves) = self.next_spare().filter(|_| jobs != [None; 2]) else {
                continue;
            };
            self.used_spares += 1;
            for (side, half) in halves.into_iter().enumerate() {
                self.tips[half].jobs[side] = jobs[side];
                self.tips[half].is_filled[side] = false;
                self.rebuilding.push((half, side));
                if !std::mem::replace(&mut self.tips[half].is_in_use, true) {
                    let years = now_years + lifetime.years_at(self.exponential());
                    self.later_failures.push(Reverse((years.to_bits(), half)));
                }
            }
        }
        self.rebuilding.len() > before
    }

    fn finish_rebuild(&mut self) {
        for (spare, side) in self.rebuilding.drain(..) {
            let tip = &mut self.tips[spare];
            if let Some(group) = tip.jobs[side].filter(|_| !tip.is_dead) {
                tip.is_filled[side] = true;
                self.missing[group as usize] -= 1;
            }
        }
    }

    /// `count` is at most the number of grouped tips.
    pub fn crashes_at_once(&mut self, count: usize, cluster: usize) -> Outcome {
        self.renew();
        while self.unknown.len() < count {
            let center = self.draw_tip();
            self.crash(center, cluster.min(count - self.unknown.len()));
        }
        Outcome {
            first_loss_years: (self.lost > 0).then_some(0.0),
            spares_out_years: None,
            lost_share: self.lost_share(),
        }
    }

    /// With `goes_on`, it lives beyond `end_years` until data is lost and the spares have run out.
    ///
    /// The rebuild always works on the spare that is furthest behind, so all that are pending end together with the last.
    pub fn life(
        &mut self,
        wear: &TipWear,
        rebuild_years: f64,
        end_years: f64,
        goes_on: bool,
    ) -> Outcome {
        self.renew();
        let lifetime = wear.lifetime();
        let mut outcome = Outcome::default();
        let mut awaits_spares_out =
            !self.chip.spares.is_empty() && wear.discovery_years(1.0).is_finite();
        // The grouped tips are all as old, so their next failure follows from how many are left.
        let mut hazard = self.exponential() / self.order.len() as f64;
        let mut grouped_years = lifetime.years_at(hazard);
        let mut found_years = f64::INFINITY;
        let mut rebuilt_years = f64::INFINITY;
        loop {
            let spare_years =
                (self.later_failures.peek()).map_or(f64::INFINITY, |it| f64::from_bits(it.0.0));
            let now = grouped_years
                .min(spare_years)
                .min(found_years)
                .min(rebuilt_years);
            let is_decided = outcome.first_loss_years.is_some() && !awaits_spares_out;
            if now.is_infinite() || (now > end_years && (is_decided || !goes_on)) {
                return outcome;
            }
            if now == rebuilt_years {
                self.finish_rebuild();
                rebuilt_years = f64::INFINITY;
                continue;
            }
            if now == found_years {
                found_years = f64::INFINITY;
                if self.assign_spares(now, lifetime) {
                    rebuilt_years = now + rebuild_years;
                }
                if awaits_spares_out && self.next_spare().is_none() {
                    awaits_spares_out = false;
                    outcome.spares_out_years = Some(now);
                }
                continue;
            }
            let center = match (now == spare_years)
                .then(|| self.later_failures.pop())
                .flatten()
            {
                Some(Reverse((_, spare))) => spare,
                None => {
                    hazard += match self.order.len() - self.drawn - 1 {
                        0 => f64::INFINITY,
                        left => self.exponential() / left as f64,
                    };
                    grouped_years = lifetime.years_at(hazard);
                    self.draw_tip()
                }
            };
            self.crash(center, wear.cluster as usize);
            found_years = found_years.min(wear.discovery_years(now));
            outcome.first_loss_years = outcome.first_loss_years.or((self.lost > 0).then_some(now));
            if now <= end_years {
                outcome.lost_share = self.lost_share();
            }
        }
    }
}
