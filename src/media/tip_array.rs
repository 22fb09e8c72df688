//! The tips on the chip, and how even and odd cylinders group them.
//!
//! With G groups, place k of group g is tip `k·G + g` on even cylinders and `k·G + (g − k) mod G`
//! on odd ones. So a group of one kind shares at most one tip with a group of the other kind, and
//! the tips of a group lie far apart.
//!
//! The groups of a slot can be *converted* to spares. Each place of such a group is then one spare, which
//! is one tip on even cylinders and another on odd ones. These spares are numbered after the physical tips.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};

use crate::{ecc::Shape, text::named};

/// A tip: first the data tips, then the parity tips, then the spares.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub(crate) struct TipId(pub u32);

/// What a tip was made for.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Role {
    /// It holds users' bytes.
    Data,
    /// It holds the horizontal code.
    Parity,
    /// It takes over from a tip that fails.
    Spare,
}

named!(Role, "role", { Data => "data", Parity => "parity", Spare => "spare" });

#[derive(Debug, Clone, Copy)]
pub(crate) struct TipArray {
    shape: Shape,
    groups: u32,
    spares: u32,
    /// A bit for each slot, counted from the last.
    converted: u128,
}

impl TipArray {
    pub fn new(shape: Shape, data_tips: u32, spares: u32) -> Self {
        let groups = data_tips / shape.stripe_tips as u32;
        Self {
            shape,
            groups,
            spares,
            converted: 0,
        }
    }

    pub fn shape(&self) -> Shape {
        self.shape
    }

    /// Data and parity tips: those that have a place in a group.
    pub fn grouped(&self) -> u32 {
        self.groups * self.shape.places() as u32
    }

    pub fn physical(&self) -> u32 {
        self.grouped() + self.spares
    }

    pub fn slots(&self) -> u64 {
        u64::from(self.groups) / self.shape.stripes as u64
    }

    /// The slots that can be converted, last first.
    pub fn convertible_slots(&self) -> impl DoubleEndedIterator<Item = u64> + use<> {
        let slots = self.slots();
        (slots.saturating_sub(u128::BITS.into())..slots).rev()
    }

    /// None if one of `slots` cannot be converted.
    pub fn with_converted(self, slots: &BTreeSet<u64>) -> Option<Self> {
        let converted = slots
            .iter()
            .try_fold(0, |bits, &slot| Some(bits | self.bit_of(slot)?))?;
        Some(Self { converted, ..self })
    }

    fn bit_of(&self, slot: u64) -> Option<u128> {
        1_u128.checked_shl((self.slots() - 1).checked_sub(slot)? as u32)
    }

    pub fn is_converted(&self, slot: u64) -> bool {
        self.converted != 0
            && self
                .bit_of(slot)
                .is_some_and(|bit| self.converted & bit != 0)
    }

    pub fn converted_slots(&self) -> impl DoubleEndedIterator<Item = u64> + use<> {
        let tips = *self;
        self.convertible_slots()
            .filter(move |&slot| tips.is_converted(slot))
    }

    /// The spares that a slot is when it is converted, in the order of its subsectors.
    pub fn spares_of(&self, slot: u64) -> std::ops::Range<u32> {
        let count = self.shape.subsectors() as u32;
        let first = self.physical() + (self.slots() - 1 - slot) as u32 * count;
        first..first + count
    }

    /// Those that were made as spares, and then the converted ones.
    pub fn spares(&self) -> impl DoubleEndedIterator<Item = TipId> + use<> {
        let tips = *self;
        let converted = self
            .converted_slots()
            .flat_map(move |slot| tips.spares_of(slot));
        (self.grouped()..self.physical())
            .chain(converted)
            .map(TipId)
    }

    /// The number after that of the last spare.
    pub fn spares_end(&self) -> u32 {
        self.spares()
            .next_back()
            .map_or(self.physical(), |last| last.0 + 1)
    }

    pub fn is_spare(&self, tip: TipId) -> bool {
        (self.grouped()..self.physical()).contains(&tip.0) || self.converted_position(tip).is_some()
    }

    /// The slot and the subsector index that a converted spare was made from.
    pub fn converted_position(&self, spare: TipId) -> Option<(u64, usize)> {
        let nth = spare.0.checked_sub(self.physical())? as usize;
        let count = self.shape.subsectors();
        let slot = (self.slots() - 1).checked_sub((nth / count) as u64)?;
        self.is_converted(slot).then_some((slot, nth % count))
    }

    /// The physical tip that does the work of `tip` on `cylinder`. Only for a converted spare is that another.
    pub fn physical_tip(&self, tip: TipId, cylinder: u64) -> TipId {
        self.converted_position(tip)
            .map_or(tip, |(slot, index)| self.tip(cylinder, slot, index))
    }

    /// The converted spare that a data or parity tip works for on `cylinder`, if any.
    pub fn converted_spare(&self, tip: TipId, cylinder: u64) -> Option<TipId> {
        let (slot, index) = (self.converted != 0 && tip.0 < self.grouped())
            .then(|| self.position_of(tip, cylinder))?;
        self.is_converted(slot)
            .then(|| TipId(self.spares_of(slot).start + index as u32))
    }

    pub fn role(&self, tip: TipId) -> Role {
        if tip.0 >= self.grouped() {
            Role::Spare
        } else if tip.0 / self.groups >= self.shape.stripe_tips as u32 {
            Role::Parity
        } else {
            Role::Data
        }
    }

    /// The tip whose home is subsector `index` of the sectors in `slot` on `cylinder`.
    pub fn tip(&self, cylinder: u64, slot: u64, index: usize) -> TipId {
        let (stripe, place) = self.shape.stripe_and_place(index);
        let group = (slot as usize * self.shape.stripes + stripe) as u32;
        let place = place as u32;
        let column = (group + self.groups - self.skew(cylinder, place)) % self.groups;
        TipId(place * self.groups + column)
    }

    /// The slot and the subsector index that a data or parity tip has on `cylinder`.
    pub fn position_of(&self, tip: TipId, cylinder: u64) -> (u64, usize) {
        let place = tip.0 / self.groups;
        let group = ((tip.0 + self.skew(cylinder, place)) % self.groups) as usize;
        let index = self.shape.index(group % self.shape.stripes, place as usize);
        ((group / self.shape.stripes) as u64, index)
    }

    fn skew(&self, cylinder: u64, place: u32) -> u32 {
        if cylinder.is_multiple_of(2) {
            0
        } else {
            place % self.groups
        }
    }

    /// Tips are numbered row by row on a square grid, and the spares continue it.
    pub fn width(&self) -> u32 {
        (self.grouped() - 1).isqrt() + 1
    }

    /// A tip's column and row on the chip.
    pub fn on_chip(&self, tip: TipId) -> (i64, i64) {
        ((tip.0 % self.width()).into(), (tip.0 / self.width()).into())
    }

    pub fn at(&self, column: i64, row: i64) -> Option<TipId> {
        let width = i64::from(self.width());
        let tip = u32::try_from(row * width + column).ok()?;
        ((0..width).contains(&column) && tip < self.physical()).then_some(TipId(tip))
    }
}

/// Sorts neighbors in growing squares, so that nine make a 3 × 3.
pub(crate) fn distance_on_chip(dx: i64, dy: i64) -> (i64, i64) {
    (dx.abs().max(dy.abs()), dx * dx + dy * dy)
}

/// Facts about some tips, filed so that a sector finds those about its own tips at once.
#[derive(Debug, Clone)]
pub(crate) struct BySlot<T> {
    /// For each slot, on even and on odd cylinders: subsector indexes with their fact.
    slots: Vec<[Vec<(usize, T)>; 2]>,
}

impl<T: Copy> BySlot<T> {
    /// Facts about spares are left out: a spare has no position in a group.
    pub fn new(tips: &TipArray, facts: impl IntoIterator<Item = (TipId, T)>) -> Self {
        Self::by_cylinder(tips, facts.into_iter().map(|(tip, fact)| (tip, [fact; 2])))
    }

    /// Each tip has one fact for even cylinders and one for odd ones.
    pub fn by_cylinder(tips: &TipArray, facts: impl IntoIterator<Item = (TipId, [T; 2])>) -> Self {
        let mut slots = vec![[Vec::new(), Vec::new()]; tips.slots() as usize];
        for (tip, facts) in facts.into_iter().filter(|fact| fact.0.0 < tips.grouped()) {
            for (cylinder, fact) in (0..).zip(facts) {
                let (slot, index) = tips.position_of(tip, cylinder);
                slots[slot as usize][cylinder as usize].push((index, fact));
            }
        }
        Self { slots }
    }

    pub fn get(&self, cylinder: u64, slot: u64) -> &[(usize, T)] {
        &self.slots[slot as usize][(cylinder % 2) as usize]
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{Parameters, media::ImageLayout};

    fn groups(layout: &ImageLayout, cylinder: u64) -> Vec<BTreeSet<TipId>> {
        let tips_of = |slot| {
            (0..68)
                .map(|index| layout.tips.tip(cylinder, slot, index))
                .collect()
        };
        (0..layout.geometry.tracks_per_cylinder * layout.geometry.sectors_per_row)
            .map(tips_of)
            .collect()
    }

    #[test]
    fn the_two_groupings_share_at_most_one_tip_and_hold_no_neighbors() {
        for name in ["g1", "g2", "g3"] {
            let layout = ImageLayout::new(&Parameters::preset(name).unwrap()).unwrap();
            let even = groups(&layout, 0);
            let odd = groups(&layout, 1);
            assert_eq!((even.len(), layout.tips.physical()), (100, 6868));
            assert!(
                even.iter()
                    .all(|a| odd.iter().all(|b| a.intersection(b).count() <= 1))
            );
            for group in even.iter().chain(&odd) {
                let on_chip: Vec<_> = group.iter().map(|&tip| layout.tips.on_chip(tip)).collect();
                for (n, a) in on_chip.iter().enumerate() {
                    // Further apart than any two tips of a 3 × 3 cluster.
                    assert!(
                        on_chip[..n]
                            .iter()
                            .all(|b| a.0.abs_diff(b.0).max(a.1.abs_diff(b.1)) > 2)
                    );
                }
            }
        }
    }

    #[test]
    fn every_tip_has_one_position_on_each_cylinder() {
        for name in ["g2", "ibm"] {
            let tips = ImageLayout::new(&Parameters::preset(name).unwrap())
                .unwrap()
                .tips;
            for (tip, cylinder) in (0..tips.grouped()).flat_map(|t| [(TipId(t), 6), (TipId(t), 7)])
            {
                let (slot, index) = tips.position_of(tip, cylinder);
                assert_eq!(tips.tip(cylinder, slot, index), tip);
            }
        }
    }
}
