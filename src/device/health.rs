//! What the controller reports about its health, its tips and its errors.

use serde::{Deserialize, Serialize};

use super::controller::Controller;
use crate::text::named;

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

impl Controller {
    pub fn tips(&self) -> Tips {
        let table = &self.table;
        let layout = self.layout();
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
        let tips = self.tips();
        let reduced = self.is_reduced();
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
}
