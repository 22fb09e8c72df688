//! Where a sector and its subsectors are.

use serde::{Deserialize, Serialize};

use super::{block_device::BlockDevice, controller::Controller};
use crate::{
    error::Result,
    media::{Role, State, TipId},
    model::{Lbn, Span},
};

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
    /// The file of the filesystem that has the sector, from the root. It is escaped like the paths of a map.
    #[serde(default)]
    pub path: Option<String>,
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

impl Controller {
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
            path: None,
            cylinder: site.cylinder,
            track: layout.geometry.place(lbn).track,
            row: site.row,
            subsectors: (0..layout.shape.subsectors()).map(subsector).collect(),
        })
    }
}
