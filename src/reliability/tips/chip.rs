//! The tips of a device as the calculator sees them: which groups each works for, and who its neighbors are.

use std::collections::BTreeSet;

use crate::{
    error::{Error, Result},
    media::{TipArray, TipId, distance_on_chip, shape_of},
    model::{Geometry, Parameters},
};

/// An image has fewer, and the samples of more would take too long.
const MAX_TIPS: u64 = 1 << 17;

/// The group that a tip works for on even cylinders, and the one on odd ones. The two kinds are numbered apart.
pub(super) type Jobs = [Option<u32>; 2];

pub(super) struct Chip {
    array: TipArray,
    /// Of each physical tip, when the device is new.
    pub jobs: Vec<Jobs>,
    /// In the order of their use: the tip that does the work on even cylinders, and the one on odd ones.
    pub spares: Vec<[usize; 2]>,
    /// The steps to a tip's neighbors, nearest first.
    neighborhood: Vec<(i64, i64)>,
}

impl Chip {
    /// The last `converted_groups` are spares.
    pub fn new(device: &Parameters, converted_groups: u64) -> Result<Self> {
        let stored = device.as_stored();
        let geometry = Geometry::new(&stored)?;
        if stored.tip_counts().all() > MAX_TIPS {
            return Err(Error::invalid(format!(
                "the calculator takes at most {MAX_TIPS} tips"
            )));
        }
        let shape = shape_of(&stored, &geometry)?;
        let whole = TipArray::new(shape, stored.tips, stored.spare_tips);
        let stripes = shape.stripes as u64;
        let most = (whole.slots() / 2).min(whole.convertible_slots().count() as u64) * stripes;
        let slots = whole
            .convertible_slots()
            .take((converted_groups / stripes) as usize);
        let array = whole.with_converted(&BTreeSet::from_iter(slots));
        let array = array
            .filter(|_| converted_groups <= most && converted_groups.is_multiple_of(stripes))
            .ok_or_else(|| {
                Error::invalid_option(format!(
                    "--converted-groups {converted_groups} is out of range; choose up to {most}, in steps of {stripes}"
                ))
            })?;
        let job = |tip: TipId, cylinder: u64| {
            let (slot, index) =
                (tip.0 < array.grouped()).then(|| array.position_of(tip, cylinder))?;
            let stripe = shape.stripe_and_place(index).0 as u64;
            let group = (cylinder * array.slots() + slot) * stripes + stripe;
            (!array.is_converted(slot)).then_some(group as u32)
        };
        let halves = |spare| [0, 1].map(|cylinder| array.physical_tip(spare, cylinder).0 as usize);
        Ok(Self {
            jobs: Vec::from_iter(
                (0..array.physical()).map(|tip| [0, 1].map(|it| job(TipId(tip), it))),
            ),
            spares: array.spares().map(halves).collect(),
            neighborhood: Vec::new(),
            array,
        })
    }

    /// Needed before [`Self::around`] can give more than the tip itself.
    pub fn with_neighbors(mut self) -> Self {
        let reach = i64::from(
            self.array
                .width()
                .max(self.array.physical().div_ceil(self.array.width())),
        );
        let steps = itertools::iproduct!(-reach..=reach, -reach..=reach);
        self.neighborhood = steps
            .map(|(dy, dx)| (dx, dy))
            .filter(|&it| it != (0, 0))
            .collect();
        self.neighborhood
            .sort_by_key(|&(dx, dy)| distance_on_chip(dx, dy));
        self
    }

    /// The tip, and then all others by their distance from it.
    pub fn around(&self, tip: usize) -> impl Iterator<Item = usize> {
        let (x, y) = self.array.on_chip(TipId(tip as u32));
        let others = self
            .neighborhood
            .iter()
            .filter_map(move |(dx, dy)| self.array.at(x + dx, y + dy));
        std::iter::once(tip).chain(others.map(|tip| tip.0 as usize))
    }

    /// The tips that are in use from the start. They have the lowest numbers.
    pub fn grouped(&self) -> usize {
        self.array.grouped() as usize
    }

    pub fn parity_tips(&self) -> usize {
        self.array.shape().parity_tips
    }

    pub fn tips_per_group(&self) -> usize {
        self.array.shape().places()
    }

    /// A sector is lost if any of its groups is. These have consecutive numbers.
    pub fn groups_per_sector(&self) -> usize {
        self.array.shape().stripes
    }

    /// Of both kinds, with the converted ones.
    pub fn all_groups(&self) -> usize {
        2 * self.array.slots() as usize * self.groups_per_sector()
    }

    /// Of both kinds.
    pub fn data_groups(&self) -> usize {
        self.all_groups() - 2 * self.array.converted_slots().count() * self.groups_per_sector()
    }

    pub fn converted_spares(&self) -> usize {
        self.spares.len() - (self.jobs.len() - self.grouped())
    }
}
