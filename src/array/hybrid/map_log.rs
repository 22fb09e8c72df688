//! The map in `controller.nvram`: a full copy, and a log of the changes since. With the log, a flush
//! costs as much as it changed, however large the map is.

use std::collections::VecDeque;

use rangemap::{RangeMap, RangeSet};
use serde::{Deserialize, Serialize};

use super::saved_map::SavedMap;
use crate::{
    error::Result,
    media::{Feature, Nvram},
};

/// Among the controller's generation numbers: the last one that the tiers may have been given.
pub(super) const LAST_ISSUED: usize = 0;
/// Among the controller's generation numbers: the `next_generation` of the last map that was saved.
/// It tells a damaged log from one that ends.
const LAST_SAVED: usize = 1;

/// Replaces what the map says about some sectors.
#[derive(Serialize, Deserialize)]
pub(super) struct MapChange {
    /// First sector and count.
    pub changed: Vec<[u64; 2]>,
    /// Its extents lie within `changed`.
    pub map: SavedMap,
}

pub(super) enum MapRecord {
    /// It starts a new log.
    Full(SavedMap),
    /// A `MapChange` as JSON.
    Change(Vec<u8>),
}

pub(super) struct MapLog {
    pub nvram: Nvram,
    /// Records that wait for the tiers to be flushed, each with its `next_generation`.
    pending: VecDeque<(u64, MapRecord)>,
    id: u32,
    end: u64,
}

impl MapLog {
    /// The first record must be a full one.
    pub fn new(nvram: Nvram) -> Self {
        Self {
            nvram,
            pending: VecDeque::new(),
            id: 0,
            end: 0,
        }
    }

    pub fn queue(&mut self, generation: u64, record: MapRecord) {
        self.pending.push_back((generation, record));
    }

    /// Flushes may overtake each other, and a failed one is tried again, so this also saves earlier records.
    pub fn save_through(&mut self, last: u64) -> Result<()> {
        while let Some((generation, record)) = self.pending.front().filter(|next| next.0 <= last) {
            match record {
                MapRecord::Full(map) => {
                    self.nvram.set_state(map)?;
                    self.id = map.log_id;
                    self.end = 0;
                    if map.boot.is_none() {
                        self.nvram.set_feature(Feature::MapLog, false)?;
                    }
                }
                MapRecord::Change(json) => {
                    if self.end == 0 {
                        self.nvram.set_feature(Feature::MapLog, true)?;
                    }
                    self.nvram.append_to_log(self.id, self.end, json)?;
                    self.end += Nvram::FRAME_BYTES + json.len() as u64;
                }
            }
            let generation = *generation;
            self.pending.pop_front();
            self.nvram.set_generation(LAST_SAVED, generation)?;
        }
        Ok(())
    }

    /// The last map that was saved. None if it is damaged.
    pub fn load(nvram: &Nvram) -> Result<Option<SavedMap>> {
        let Ok(full) = nvram.state::<SavedMap>() else {
            return Ok(None);
        };
        let mut changes = Vec::new();
        let mut offset = 0;
        while full.log_id != 0
            && let Some(json) = nvram.read_log(full.log_id, offset)?
            && let Ok(change) = serde_json::from_slice(&json)
        {
            changes.push(change);
            offset += Nvram::FRAME_BYTES + json.len() as u64;
        }
        let last_saved = nvram.generation(LAST_SAVED)?;
        Ok(replay(full, changes).filter(|map| map.next_generation >= last_saved))
    }
}

/// None if an extent is empty or has no end.
fn replay(mut last: SavedMap, changes: Vec<MapChange>) -> Option<SavedMap> {
    if changes.is_empty() {
        return Some(last);
    }
    let range =
        |start: u64, sectors: u64| Some(start..start.checked_add(sectors)?).filter(|_| sectors > 0);
    let mut shifts = RangeMap::new();
    let mut lost = RangeSet::new();
    let first = MapChange {
        changed: Vec::new(),
        map: std::mem::take(&mut last),
    };
    for MapChange { changed, map } in std::iter::once(first).chain(changes) {
        for [start, sectors] in changed {
            shifts.remove(range(start, sectors)?);
            lost.remove(range(start, sectors)?);
        }
        for &[start, sectors, place] in &map.dirty {
            shifts.insert(range(start, sectors)?, place.wrapping_sub(start));
        }
        for &[start, sectors] in &map.lost {
            lost.insert(range(start, sectors)?);
        }
        last = map;
    }
    let dirty = shifts.into_iter().map(|(run, shift)| {
        [
            run.start,
            run.end - run.start,
            run.start.wrapping_add(shift),
        ]
    });
    Some(SavedMap {
        dirty: dirty.collect(),
        lost: lost
            .into_iter()
            .map(|run| [run.start, run.end - run.start])
            .collect(),
        ..last
    })
}
