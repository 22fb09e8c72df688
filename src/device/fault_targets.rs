//! Aiming faults: which tips, which bits, which neighbors. The damage itself is the medium's.
//!
//! Every argument is checked before anything is damaged.

use std::{collections::BTreeSet, fmt::Display, ops::RangeInclusive};

use rand::{RngExt, seq::SliceRandom};
use rand_pcg::Pcg64Mcg;
use serde::{Deserialize, Serialize};

use super::{
    block_device::BlockDevice, controller::Controller, member::Member, noise::Noise,
    tip_table::Remap,
};
use crate::{
    error::{Error, Result},
    media::{Defect, State, TipId, distance_on_chip},
    model::{Lbn, Span},
};

const MAX_RANDOM_DEFECTS: u64 = 1000;
const MAX_BIT_FLIPS: u64 = 100_000_000;

/// The ways to pick tips for a crash.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) enum TipSelection {
    Listed(Vec<u64>),
    Random(u64),
    Cluster(u64),
    UnderSector { lbn: u64, count: u64 },
}

fn within<T: PartialOrd + Display>(what: &str, value: T, range: RangeInclusive<T>) -> Result<T> {
    if range.contains(&value) {
        return Ok(value);
    }
    let (low, high) = range.into_inner();
    Err(Error::invalid(if low > high {
        format!("{what} {value} is out of range: there are none left")
    } else {
        format!("{what} {value} is out of range; choose from {low} to {high}")
    }))
}

pub(crate) fn check_rate(rate: f64) -> Result<f64> {
    within("the rate", rate, 0.0..=1.0)
}

impl Controller {
    fn tip_named(&self, tip: u64) -> Result<TipId> {
        let last = u64::from(self.layout().tips.physical() - 1);
        within("tip", tip, 0..=last).map(|tip| TipId(tip as u32))
    }

    /// The tips that hold data and still work.
    pub fn live_tips(&self) -> Vec<TipId> {
        let homes = (0..self.layout().tips.grouped()).map(TipId);
        let spares = self.table.tip_remaps.values().map(|remap| remap.spare);
        // The tips of converted spares are among the others already.
        let in_use = homes.chain(spares.filter(|spare| spare.0 < self.layout().tips.physical()));
        in_use
            .filter(|tip| self.image.passes_self_test(*tip) && !self.table.failed.contains(tip))
            .collect()
    }

    pub fn has_crashed(&self, tip: TipId) -> bool {
        !self.image.passes_self_test(tip)
    }

    pub fn knows_of_crash(&self, tip: TipId) -> bool {
        self.table.failed.contains(&tip)
    }

    /// Crashes tips and returns them. Unless it is `silent`, the controller is told.
    pub fn crash(
        &mut self,
        choice: &TipSelection,
        silent: bool,
        random: &mut Pcg64Mcg,
    ) -> Result<Vec<TipId>> {
        let tips = self.choose_tips(choice, random)?;
        self.crash_tips(&tips, silent).map(|()| tips)
    }

    pub fn crash_tips(&mut self, tips: &[TipId], silent: bool) -> Result<()> {
        self.image.crash(tips)?;
        if silent {
            Ok(())
        } else {
            self.declare_failed(tips)
        }
    }

    pub fn choose_tips(
        &mut self,
        choice: &TipSelection,
        random: &mut Pcg64Mcg,
    ) -> Result<Vec<TipId>> {
        let (mut tips, count) = match *choice {
            TipSelection::Listed(ref tips) => {
                let tips = tips
                    .iter()
                    .map(|&tip| self.tip_named(tip))
                    .collect::<Result<BTreeSet<_>>>()?;
                let count = tips.len() as u64;
                (tips.into_iter().collect(), count)
            }
            TipSelection::Random(count) => {
                let mut tips = self.live_tips();
                tips.shuffle(random);
                (tips, count)
            }
            TipSelection::Cluster(count) => (self.around_a_tip(random), count),
            TipSelection::UnderSector { lbn, count } => (self.tips_under(Lbn(lbn), random)?, count),
        };
        tips.truncate(within("the count", count, 1..=tips.len() as u64)? as usize);
        tips.sort_unstable();
        Ok(tips)
    }

    /// The live tips in growing squares around a random one, so that nine make a 3 × 3.
    fn around_a_tip(&self, random: &mut Pcg64Mcg) -> Vec<TipId> {
        let chip = self.layout().tips;
        let width = i64::from(chip.width());
        let full_rows = i64::from(chip.grouped() / chip.width());
        let column = random.random_range(1..width - 1);
        let row = random.random_range(1..full_rows - 1);
        self.live_tips_around((column, row))
    }

    /// The nearest to a place on the chip come first.
    pub fn live_tips_around(&self, (column, row): (i64, i64)) -> Vec<TipId> {
        let chip = self.layout().tips;
        let mut tips = self.live_tips();
        tips.sort_by_cached_key(|&tip| {
            let (x, y) = chip.on_chip(tip);
            (distance_on_chip(x - column, y - row), tip)
        });
        tips
    }

    /// The live tips under a sector: stripe by stripe, data before parity, and otherwise at random.
    fn tips_under(&mut self, lbn: Lbn, random: &mut Pcg64Mcg) -> Result<Vec<TipId>> {
        let shape = self.layout().shape;
        let mut subsectors: Vec<_> = self
            .locate(lbn)?
            .subsectors
            .into_iter()
            .enumerate()
            .collect();
        subsectors.shuffle(random);
        subsectors.sort_by_key(|&(index, subsector)| {
            (
                subsector.is_unused,
                shape.stripe_and_place(index).0,
                index >= shape.data_subsectors(),
            )
        });
        let tips = subsectors
            .into_iter()
            .map(|(_, subsector)| TipId(subsector.tip));
        Ok(tips
            .filter(|tip| self.image.passes_self_test(*tip) && !self.table.failed.contains(tip))
            .collect())
    }

    /// Damages a round area of the medium. Returns the tips that it reaches, and the subsectors in it.
    pub fn defect_at(
        &mut self,
        tip: u64,
        at: (i64, i64),
        radius: u64,
    ) -> Result<(BTreeSet<TipId>, u64)> {
        self.image.add_defects(&[self.aim_defect(tip, at, radius)?])
    }

    pub fn aim_defect(&self, tip: u64, (x, y): (i64, i64), radius: u64) -> Result<Defect> {
        Ok(Defect {
            tip: self.tip_named(tip)?,
            x: within("X", x, self.travel())? as i32,
            y: within("Y", y, self.travel())? as i32,
            radius: self.radius(radius)?,
        })
    }

    pub fn random_defects(
        &mut self,
        count: u64,
        radius: u64,
        random: &mut Pcg64Mcg,
    ) -> Result<(BTreeSet<TipId>, u64)> {
        self.image
            .add_defects(&self.aim_random_defects(count, radius, random)?)
    }

    pub fn aim_random_defects(
        &self,
        count: u64,
        radius: u64,
        random: &mut Pcg64Mcg,
    ) -> Result<Vec<Defect>> {
        let radius = self.radius(radius)?;
        let tips = self.live_tips();
        let most = if tips.is_empty() {
            0
        } else {
            MAX_RANDOM_DEFECTS
        };
        Ok((0..within("the count", count, 1..=most)?)
            .map(|_| Defect {
                tip: tips[random.random_range(0..tips.len())],
                x: random.random_range(self.travel()) as i32,
                y: random.random_range(self.travel()) as i32,
                radius,
            })
            .collect())
    }

    fn travel(&self) -> RangeInclusive<i64> {
        let g = &self.layout().geometry;
        g.x_of(0)..=g.x_of(g.cylinders - 1)
    }

    fn radius(&self, radius: u64) -> Result<u32> {
        within("the radius", radius, 0..=self.layout().geometry.cylinders)
            .map(|radius| radius as u32)
    }

    /// The written sectors, and the bits that each has on the medium.
    fn written_bits(&self) -> Result<(Vec<Span>, u64, u64)> {
        let runs = self.runs(self.everything(), State::Written);
        let per_sector = (self.record.subsector_bits() * self.layout().shape.subsectors()) as u64;
        match runs.iter().map(|run| run.sectors * per_sector).sum() {
            0 => Err(Error::invalid(
                "no sector is written yet, so there is no bit to flip; write some data first",
            )),
            all => Ok((runs, per_sector, all)),
        }
    }

    /// Flips exactly `count` different stored bits.
    pub fn flip_bits(&mut self, count: u64, random: &mut Pcg64Mcg) -> Result<u64> {
        let (runs, per_sector, all) = self.written_bits()?;
        within("the count", count, 1..=all.min(MAX_BIT_FLIPS / 10))?;
        let mut bits = rand::seq::index::sample(random, all as usize, count as usize).into_vec();
        bits.sort_unstable();
        let mut bits = bits.into_iter().map(|bit| bit as u64).peekable();
        self.flip(&runs, |nth| {
            let in_sector = std::iter::from_fn(|| bits.next_if(|bit| bit / per_sector == nth));
            in_sector.map(|bit| bit % per_sector).collect()
        })
    }

    /// Flips each stored bit with probability `rate`, and returns how many that were.
    pub fn flip_bits_at_rate(&mut self, rate: f64, seed: u64) -> Result<u64> {
        let (runs, per_sector, all) = self.written_bits()?;
        within(
            "the rate",
            rate,
            0.0..=(MAX_BIT_FLIPS as f64 / all as f64).min(1.0),
        )?;
        match Noise::new(rate, seed) {
            Some(mut noise) => self.flip(&runs, |_| noise.picks(per_sector)),
            None => Ok(0),
        }
    }

    /// `picks` gives the bits to flip in the nth written sector.
    fn flip(&mut self, runs: &[Span], mut picks: impl FnMut(u64) -> Vec<u64>) -> Result<u64> {
        let per_subsector = self.record.subsector_bits();
        let mut flipped = 0;
        for (nth, lbn) in (0..).zip(runs.iter().flat_map(|run| run.lbns())) {
            let bits = picks(nth);
            if bits.is_empty() {
                continue;
            }
            let site = self.layout().site(lbn);
            self.image.check_room()?;
            self.fetch(site)?;
            for &bit in &bits {
                self.record
                    .flip(bit as usize / per_subsector, bit as usize % per_subsector);
            }
            for &(index, remap) in &self.remaps {
                if let Remap::Spare(spare) | Remap::Rebuilding(spare) = remap {
                    self.image.write_spare(spare, site, &self.record, index)?;
                }
            }
            self.image.write(site, &mut self.record)?;
            flipped += bits.len() as u64;
        }
        Ok(flipped)
    }

    /// A sector's write also lands one cylinder over: on the side that has more to lose. Returns
    /// that cylinder, and the written sectors there that were hit.
    pub fn write_off_track(&mut self, lbn: Lbn) -> Result<(u64, u64)> {
        self.within(Span::new(lbn, 1))?;
        let layout = *self.layout();
        let site = layout.site(lbn);
        if self.image.state(lbn) == State::Written {
            self.fetch(site)?;
        } else {
            self.encode(site, &vec![0; layout.shape.data_bytes()]);
            self.table.remaps(&self.routes, site, &mut self.remaps);
        }
        let unused = self.record.unused();
        let indexes = (0..layout.shape.subsectors()).filter(|index| !unused.contains(index));
        let writers = indexes.filter_map(|index| Some((index, self.holder(site, index)?)));
        let writers: Vec<(usize, TipId)> = writers
            .filter(|writer| self.image.passes_self_test(writer.1))
            .collect();
        let victims = |cylinder: u64| {
            let homes = writers
                .iter()
                .filter(|writer| writer.1.0 < layout.tips.grouped());
            let hit = homes.map(|writer| layout.site_under(writer.1, cylinder, site.row).0.lbn);
            hit.filter(|&lbn| self.image.state(lbn) == State::Written)
                .collect::<BTreeSet<_>>()
                .len() as u64
        };
        let sides = [site.cylinder.wrapping_sub(1), site.cylinder + 1].into_iter();
        let sides = sides.filter(|&cylinder| cylinder < layout.geometry.cylinders);
        let (hit, cylinder) = sides
            .map(|side| (victims(side), side))
            .max()
            .unwrap_or_default();
        for (index, tip) in writers {
            self.image
                .write_off_track(&self.record, index, tip, cylinder, site.row)?;
        }
        Ok((cylinder, hit))
    }
}
