//! What the controller knows about its tips: which have failed, and which spare stands in where.

use std::{
    cmp::Reverse,
    collections::{BTreeMap, BTreeSet},
};

use itertools::Itertools;
use rustc_hash::FxHashMap;
use serde::{Deserialize, Serialize};

use crate::{
    media::{BySlot, ImageLayout, Role, Site, TipId},
    model::Lbn,
};

/// A tip with this many remapped subsectors is given up as a whole.
const MAX_SUBSECTOR_REMAPS_PER_TIP: usize = 2048;
/// What fits the table's place in the image.
const MAX_SUBSECTOR_REMAPS: usize = 24_000;

/// A spare that has taken over a whole tip.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct TipRemap {
    pub spare: TipId,
    /// The rebuild has filled the cylinders below this one.
    pub rebuilt_cylinders: u64,
}

/// Where a subsector is that its own tip does not hold.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Remap {
    /// There was no spare for it.
    NoSpare,
    Spare(TipId),
    /// The rebuild has not come by. The spare has the subsector only if it was written since.
    Rebuilding(TipId),
}

#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub(super) struct TipTable {
    pub failed: BTreeSet<TipId>,
    /// By the data or parity tip that was replaced.
    #[serde(rename = "remaps")]
    pub tip_remaps: BTreeMap<TipId, TipRemap>,
    /// Single subsectors moved off a defect, by sector and index: the spare, if there was one.
    #[serde(rename = "patches")]
    pub subsector_remaps: BTreeMap<u64, BTreeMap<usize, Option<TipId>>>,
    pub corrected_sectors: u64,
    pub rereads: u64,
    /// Counted when a remap first needs it, and kept current from then on.
    #[serde(skip)]
    counts: Option<RemapCounts>,
}

/// How many subsectors are remapped.
#[derive(Debug, Clone, Default)]
struct RemapCounts {
    by_tip: FxHashMap<TipId, usize>,
    all: usize,
}

impl RemapCounts {
    fn add(&mut self, home: TipId) {
        *self.by_tip.entry(home).or_default() += 1;
        self.all += 1;
    }
}

/// For each failed tip's position, its remap if it has one.
pub(super) type Routes = BySlot<Option<TipRemap>>;

impl TipTable {
    /// Whether a table read from an image refers only to things that the device has.
    pub fn fits(&self, layout: &ImageLayout) -> bool {
        let tips = &layout.tips;
        let g = &layout.geometry;
        let is_spare = |tip: TipId| tips.is_spare(tip);
        let spares: BTreeSet<TipId> = self.tip_remaps.values().map(|remap| remap.spare).collect();
        self.failed.iter().all(|tip| tip.0 < tips.physical())
            && spares.len() == self.tip_remaps.len()
            && self.tip_remaps.iter().all(|(home, remap)| {
                let replaces = self.failed.contains(home) && !is_spare(*home);
                replaces && is_spare(remap.spare) && remap.rebuilt_cylinders <= g.cylinders
            })
            && self.each_subsector_remap().all(|(lbn, index, spare)| {
                lbn.0 < g.sectors()
                    && index < layout.shape.subsectors()
                    && spare.is_none_or(is_spare)
            })
    }

    pub fn routes(&self, layout: &ImageLayout) -> Routes {
        let of_tip = |&tip: &TipId| {
            (
                tip,
                [0, 1].map(|cylinder| self.route(layout, tip, cylinder)),
            )
        };
        BySlot::by_cylinder(&layout.tips, self.failed.iter().map(of_tip))
    }

    /// The remap that holds a failed tip's subsectors on `cylinder`. Where the tip of a converted spare has failed too,
    /// that tip's own spare does its work. The converted spare stays in use on the other cylinders.
    fn route(&self, layout: &ImageLayout, mut tip: TipId, cylinder: u64) -> Option<TipRemap> {
        for _ in 0..self.tip_remaps.len() {
            let remap = *self.tip_remaps.get(&tip)?;
            tip = layout.tips.physical_tip(remap.spare, cylinder);
            if tip == remap.spare || !self.failed.contains(&tip) {
                return Some(remap);
            }
        }
        None
    }

    /// Whose subsectors a data or parity tip has to hold on `cylinder`: its own, unless it is a converted spare there.
    /// None if that spare replaces no tip.
    pub fn owner(&self, layout: &ImageLayout, mut tip: TipId, cylinder: u64) -> Option<TipId> {
        for _ in 0..=self.tip_remaps.len() {
            let Some(spare) = layout.tips.converted_spare(tip, cylinder) else {
                return Some(tip);
            };
            tip = *self
                .tip_remaps
                .iter()
                .find(|(_, remap)| remap.spare == spare)?
                .0;
        }
        None
    }

    /// Lists the subsectors of `site` that are remapped.
    pub fn remaps(&self, routes: &Routes, site: Site, remaps: &mut Vec<(usize, Remap)>) {
        remaps.clear();
        remaps.extend(
            routes
                .get(site.cylinder, site.slot)
                .iter()
                .map(|&(index, remap)| {
                    let remap = match remap {
                        None => Remap::NoSpare,
                        Some(remap) if site.cylinder < remap.rebuilt_cylinders => {
                            Remap::Spare(remap.spare)
                        }
                        Some(remap) => Remap::Rebuilding(remap.spare),
                    };
                    (index, remap)
                }),
        );
        for (&index, spare) in self.subsector_remaps.get(&site.lbn.0).into_iter().flatten() {
            remaps.retain(|remap| remap.0 != index);
            remaps.push((index, spare.map_or(Remap::NoSpare, Remap::Spare)));
        }
    }

    pub fn each_subsector_remap(&self) -> impl Iterator<Item = (Lbn, usize, Option<TipId>)> {
        self.subsector_remaps
            .iter()
            .flat_map(|(&lbn, subsector_remaps)| {
                subsector_remaps
                    .iter()
                    .map(move |(&index, &spare)| (Lbn(lbn), index, spare))
            })
    }

    /// The spares that can take over a whole tip, lowest first. Remapped subsectors do not use one up.
    pub fn free_spares(&self, layout: &ImageLayout) -> impl DoubleEndedIterator<Item = TipId> {
        let taken: BTreeSet<TipId> = self.tip_remaps.values().map(|remap| remap.spare).collect();
        let tips = layout.tips;
        let has_failed = move |spare| {
            (0..2).any(|cylinder| self.failed.contains(&tips.physical_tip(spare, cylinder)))
        };
        tips.spares()
            .filter(move |&spare| !taken.contains(&spare) && !has_failed(spare))
    }

    /// The failed data and parity tips that have subsectors to hold, and that no spare has taken over.
    pub fn unreplaced(&self, layout: &ImageLayout) -> impl Iterator<Item = TipId> {
        let open = |tip: &TipId| {
            layout.tips.role(*tip) != Role::Spare
                && !self.tip_remaps.contains_key(tip)
                && (0..2).any(|cylinder| self.owner(layout, *tip, cylinder).is_some())
        };
        self.failed.iter().copied().filter(open)
    }

    /// The remaps whose rebuild is not finished.
    pub fn pending(&self, layout: &ImageLayout) -> impl Iterator<Item = (TipId, TipRemap)> {
        let tip_remaps = self.tip_remaps.iter().map(|(&home, &remap)| (home, remap));
        tip_remaps.filter(|(_, remap)| remap.rebuilt_cylinders < layout.geometry.cylinders)
    }

    /// The sectors with a subsector for which no spare was free.
    pub fn sectors_lacking_spare(&self) -> impl Iterator<Item = Lbn> {
        let sectors = self.subsector_remaps.iter();
        let lacking =
            sectors.filter(|(_, subsector_remaps)| subsector_remaps.values().any(Option::is_none));
        lacking.map(|(&lbn, _)| Lbn(lbn))
    }

    /// Moves one subsector to a spare that is free at its position. False if the tip has had too many, and should be given up.
    pub fn remap_subsector(&mut self, layout: &ImageLayout, site: Site, index: usize) -> bool {
        let home = home_of(layout, site.lbn, index);
        let counts = self.counts(layout);
        if counts
            .by_tip
            .get(&home)
            .is_some_and(|&count| count >= MAX_SUBSECTOR_REMAPS_PER_TIP)
            || counts.all >= MAX_SUBSECTOR_REMAPS
        {
            return false;
        }
        // If the spare is defective there too, the subsector moves on to the next, never back.
        let before = self
            .subsector_remaps
            .get(&site.lbn.0)
            .and_then(|p| *p.get(&index)?);
        let before = before.filter(|&spare| self.free_spares(layout).any(|free| free == spare));
        let spare = self.spares_at(layout, site).find(|&spare| {
            before.is_none_or(|before| preference(layout, spare) < preference(layout, before))
        });
        let of_sector = self.subsector_remaps.entry(site.lbn.0).or_default();
        if of_sector.insert(index, spare).is_none() {
            self.counts(layout).add(home);
        }
        true
    }

    fn counts(&mut self, layout: &ImageLayout) -> &mut RemapCounts {
        let counts = self.counts.take().unwrap_or_else(|| {
            let mut counts = RemapCounts::default();
            for (lbn, index, _) in self.each_subsector_remap() {
                counts.add(home_of(layout, lbn, index));
            }
            counts
        });
        self.counts.insert(counts)
    }

    /// The spares that can take a subsector at the position of `site`, in the order of preference.
    pub fn spares_at(&self, layout: &ImageLayout, site: Site) -> impl Iterator<Item = TipId> {
        let cylinder = layout.geometry.cylinder(site.cylinder);
        let neighbors = self.subsector_remaps.range(cylinder.range());
        let here = neighbors.filter(|(lbn, _)| layout.site(Lbn(**lbn)).row == site.row);
        let occupied: BTreeSet<TipId> = here
            .flat_map(|(_, p)| p.values().flatten().copied())
            .collect();
        let free = self
            .free_spares(layout)
            .filter(|spare| !occupied.contains(spare));
        free.sorted_by_key(|&spare| Reverse(preference(layout, spare)))
    }

    /// Gives spares to the subsectors of a sector that have none. Says whether any got one.
    pub fn retry_remaps(&mut self, layout: &ImageLayout, site: Site) -> bool {
        let subsector_remaps = self.subsector_remaps.get(&site.lbn.0).into_iter().flatten();
        let open = Vec::from_iter(
            subsector_remaps
                .filter(|remap| remap.1.is_none())
                .map(|remap| *remap.0),
        );
        let mut has_remapped = false;
        for index in open {
            let spare = self.spares_at(layout, site).next();
            has_remapped |= spare.is_some();
            self.subsector_remaps
                .entry(site.lbn.0)
                .or_default()
                .insert(index, spare);
        }
        has_remapped
    }

    /// Lets a spare take over a whole tip. `remap_displaced` has to follow.
    pub fn remap_tip(&mut self, home: TipId, spare: TipId) {
        let remap = TipRemap {
            spare,
            rebuilt_cylinders: 0,
        };
        self.tip_remaps.insert(home, remap);
    }

    /// A spare that takes over a whole tip keeps its remapped subsectors, because their sectors may need them
    /// right now. Where they lie, the tip's subsectors must be remapped themselves.
    pub fn remap_displaced(&mut self, layout: &ImageLayout) {
        let replaced = self
            .tip_remaps
            .iter()
            .map(|(&home, remap)| (remap.spare, home));
        let replaced = BTreeMap::from_iter(replaced);
        let displaced = self.each_subsector_remap().filter_map(|(lbn, _, spare)| {
            let taken = layout.site(lbn);
            let owner = self.owner(layout, *replaced.get(&spare?)?, taken.cylinder)?;
            Some(layout.site_under(owner, taken.cylinder, taken.row))
        });
        for (site, index) in Vec::from_iter(displaced) {
            let subsector_remaps = self.subsector_remaps.entry(site.lbn.0).or_default();
            subsector_remaps.entry(index).or_insert(None);
        }
        self.counts = None;
    }

    /// The spares that hold anything.
    pub fn used_spares(&self) -> BTreeSet<TipId> {
        let whole = self.tip_remaps.values().map(|remap| remap.spare);
        whole
            .chain(self.each_subsector_remap().filter_map(|remap| remap.2))
            .collect()
    }

    /// Frees what the sectors of converted groups have on spares. A write finds their defects again.
    pub fn forget_converted_sectors(&mut self, layout: &ImageLayout) {
        self.counts = None;
        self.subsector_remaps
            .retain(|&lbn, _| !layout.tips.is_converted(layout.site(Lbn(lbn)).slot));
    }

    /// Notes that the remapped subsectors on `dead` physical tips are gone. Forgets the subsectors without a spare of the
    /// tips in `homes`, which are about to get one as a whole.
    pub fn drop_subsector_remaps(
        &mut self,
        layout: &ImageLayout,
        dead: &BTreeSet<TipId>,
        homes: &BTreeSet<TipId>,
    ) {
        self.counts = None;
        self.subsector_remaps.retain(|&lbn, subsector_remaps| {
            let cylinder = layout.site(Lbn(lbn)).cylinder;
            subsector_remaps.retain(|&index, spare| {
                spare.take_if(|spare| dead.contains(&layout.tips.physical_tip(*spare, cylinder)));
                spare.is_some() || !homes.contains(&home_of(layout, Lbn(lbn), index))
            });
            !subsector_remaps.is_empty()
        });
    }
}

/// Single subsectors take the highest spares, which whole tips reach last. Converted ones come after the
/// others, so that they can be given back.
fn preference(layout: &ImageLayout, spare: TipId) -> (bool, TipId) {
    (spare.0 < layout.tips.physical(), spare)
}

/// The data or parity tip that a subsector belongs to.
fn home_of(layout: &ImageLayout, lbn: Lbn, index: usize) -> TipId {
    let site = layout.site(lbn);
    layout.tips.tip(site.cylinder, site.slot, index)
}
