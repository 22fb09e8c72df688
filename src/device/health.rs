//! What the controller reports: its health, its tips, and where a sector is.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};

use super::{block_device::BlockDevice, controller::Controller};
use crate::{
    error::Result,
    media::{Role, State, TipId},
    model::{Lbn, Span},
    text::named,
};

/// How much more the device can take.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
#[non_exhaustive]
pub enum Health {
    /// Full redundancy, and a spare left if the device was made with any.
    Green,
    /// A rebuild is due or running, or the last spare is used.
    Amber,
    /// Redundancy is reduced and no spare is left, or data is lost.
    Red,
}

named!(Health, "health", { Green => "green", Amber => "amber", Red => "red" });

/// The state of the tips, as far as the controller knows.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Tips {
    /// The tips that have failed, spares included. A silent crash appears once it is found.
    pub failed: Vec<u32>,
    /// The spares that can still take over a whole tip.
    pub spares_free: u32,
    /// The failed tips whose spare has not been filled yet.
    pub rebuild_pending: u32,
    /// The share of those tips' rebuild that is done, from 0 to 1.
    pub rebuild_progress: f64,
    /// The failed tips for which no spare was left.
    pub unreplaced: u32,
    /// The single subsectors that were moved off media defects.
    pub remapped_subsectors: u64,
    /// The tip groups that have been converted to spares.
    #[serde(default)]
    pub converted_groups: u64,
}

/// What the codes have had to do.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Errors {
    /// Sector reads that needed a code, since the image was made. Rebuilds and scrubs count too.
    pub corrected_sectors: u64,
    /// The sectors that cannot be read now, until they are written again or freed.
    pub lost_sectors: u64,
    /// Sectors read once more after a bad pass, since the image was made.
    pub rereads: u64,
    /// Seeks that had to be repeated, since the mount.
    pub seek_errors: u64,
}

/// Where one sector lies, on the sled and in the image file.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Location {
    /// In an enclosure or a hybrid, the member that holds it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub member: Option<usize>,
    /// That member's file.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub file: Option<String>,
    /// The position in X.
    pub cylinder: u64,
    /// Which set of active tips, within the cylinder.
    pub track: u64,
    /// The position in Y.
    pub row: u64,
    /// The data subsectors in order, and then the parity subsectors.
    pub subsectors: Vec<Subsector>,
}

/// The part of a sector that one tip holds.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Subsector {
    /// The tip that holds it now, which may be a spare.
    pub tip: u32,
    /// Data or parity.
    pub role: Role,
    /// Where its data bytes are in the image file.
    pub data_offset: u64,
    /// Whether the sector is compressed so far that this tip holds nothing of it.
    #[serde(default)]
    pub is_unused: bool,
}

/// One tip, for a picture.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum TipState {
    Data,
    Parity,
    Spare,
    /// A spare that stands in for a tip, or for some subsectors.
    Remapped,
    Dead,
}

/// The chip, for a picture.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub(crate) struct TipMap {
    pub width: u32,
    /// The number of data tips, of data and parity tips, and of all.
    ends: [u32; 3],
    /// Data and parity tips that are spares on every other cylinder.
    #[serde(default)]
    converted: Vec<u32>,
    dead: Vec<u32>,
    remapped: Vec<u32>,
}

impl TipMap {
    /// Row by row.
    pub fn states(&self) -> Vec<TipState> {
        let mut states = Vec::new();
        for (end, state) in
            self.ends
                .into_iter()
                .zip([TipState::Data, TipState::Parity, TipState::Spare])
        {
            states.resize(end as usize, state);
        }
        for (tips, state) in [
            (&self.converted, TipState::Spare),
            (&self.remapped, TipState::Remapped),
            (&self.dead, TipState::Dead),
        ] {
            for &tip in tips {
                if let Some(slot) = states.get_mut(tip as usize) {
                    *slot = state;
                }
            }
        }
        states
    }
}

impl Controller {
    pub fn tips(&self) -> Tips {
        let (table, layout) = (&self.table, self.layout());
        let (done, all) = self.rebuild_progress();
        Tips {
            failed: table.failed.iter().map(|tip| tip.0).collect(),
            spares_free: table.free_spares(layout).count() as u32,
            rebuild_pending: table.pending(layout).count() as u32,
            rebuild_progress: if all == 0 {
                1.0
            } else {
                done as f64 / all as f64
            },
            unreplaced: table.unreplaced(layout).count() as u32,
            remapped_subsectors: table
                .each_subsector_remap()
                .filter(|remap| remap.2.is_some())
                .count() as u64,
            converted_groups: self.converted_groups(),
        }
    }

    pub fn errors(&self) -> Errors {
        Errors {
            corrected_sectors: self.table.corrected_sectors,
            lost_sectors: self.image.lost_sectors(),
            rereads: self.table.rereads,
            seek_errors: 0,
        }
    }

    /// Whether a tip or a subsector is without a spare.
    pub fn is_reduced(&self) -> bool {
        self.table.unreplaced(self.layout()).next().is_some()
            || self.table.sectors_lacking_spare().next().is_some()
    }

    pub fn health(&self) -> Health {
        let (tips, reduced) = (self.tips(), self.is_reduced());
        let spent = tips.spares_free == 0 && self.header().parameters.spare_tips > 0;
        if self.image.lost_sectors() > 0
            || self.failure().is_some()
            || (reduced && tips.spares_free == 0)
        {
            Health::Red
        } else if self.needs_rebuild() || reduced || spent {
            Health::Amber
        } else {
            Health::Green
        }
    }

    pub fn tip_map(&self) -> TipMap {
        let tips = &self.layout().tips;
        let physical = |spares: BTreeSet<TipId>| {
            let each = |spare| [0, 1].map(|cylinder| tips.physical_tip(spare, cylinder).0);
            Vec::from_iter(BTreeSet::from_iter(spares.into_iter().flat_map(each)))
        };
        TipMap {
            width: tips.width(),
            ends: [
                self.header().parameters.tips,
                tips.grouped(),
                tips.physical(),
            ],
            converted: physical(
                tips.spares()
                    .filter(|spare| spare.0 >= tips.physical())
                    .collect(),
            ),
            dead: self.table.failed.iter().map(|tip| tip.0).collect(),
            remapped: physical(self.table.used_spares()),
        }
    }

    pub fn locate(&mut self, lbn: Lbn) -> Result<Location> {
        self.within(Span::new(lbn, 1))?;
        let layout = *self.layout();
        let site = layout.site(lbn);
        let mut unused = 0..0;
        if layout.compresses() && self.image.state(lbn) == State::Written {
            self.fetch(site)?;
            unused = self.record.unused();
        }
        self.table.remaps(&self.routes, site, &mut self.remaps);
        let subsector = |index: usize| {
            let home = layout.tips.tip(site.cylinder, site.slot, index);
            let tip: TipId = self.home_or_spare(site, index).unwrap_or(home);
            Subsector {
                tip: layout.tips.physical_tip(tip, site.cylinder).0,
                role: layout.tips.role(home),
                data_offset: layout.data_offset(tip, site.cylinder, site.row),
                is_unused: unused.contains(&index),
            }
        };
        Ok(Location {
            member: None,
            file: None,
            cylinder: site.cylinder,
            track: layout.geometry.place(lbn).track,
            row: site.row,
            subsectors: (0..layout.shape.subsectors()).map(subsector).collect(),
        })
    }
}
