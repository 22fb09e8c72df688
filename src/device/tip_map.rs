//! The state of each tip on the chip, for a picture.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};

use super::controller::Controller;
use crate::media::TipId;

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum TipState {
    Data,
    Parity,
    Spare,
    /// A spare that stands in for a tip, or for some subsectors.
    Remapped,
    Dead,
}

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
}
