//! Rebuilding a hybrid's map from the backup on its disk.

use serde::Deserialize;

use super::{
    map_log::MapLog,
    saved_map::{SavedMap, UNSAVED_GENERATIONS},
    tiers::{DISK, MEMS},
};
use crate::{
    array::files::{DISK_FILE, MEMS_FILE},
    error::{Error, Result},
    media::Nvram,
};

pub(crate) fn has_saved_map(nvram: &Nvram) -> bool {
    MapLog::load(nvram).is_ok_and(|map| map.is_some())
}

/// Stores the map in a new `nvram`. `mems` and `disk` are the generation numbers of the files that were
/// found. Returns what could not be known.
pub(crate) fn recover_map(
    nvram: &mut Nvram,
    backup: &serde_json::Value,
    mems: Option<u64>,
    disk: u64,
) -> Result<Vec<String>> {
    let mut map = SavedMap::deserialize(backup)
        .map_err(|_| Error::bad_image(format!("the backup in {DISK_FILE} is damaged")))?;
    let was_closed = map.boot.is_none() && map.generations[DISK] == disk;
    let newest = disk.saturating_add(if was_closed { 0 } else { UNSAVED_GENERATIONS });
    if mems.is_some_and(|mems| mems > newest) {
        return Err(Error::bad_image(format!(
            "{DISK_FILE} is older than {MEMS_FILE}, or from another copy of the hybrid; put the current one back, or take {MEMS_FILE} out to go on with the old data"
        )));
    }
    let mut doubts = Vec::new();
    if !was_closed {
        doubts.push(format!(
            "the hybrid was not closed cleanly, so it is not known which sectors were newer in {MEMS_FILE}. The disk's sectors are used: whatever had not been written back now reads as older data"
        ));
        map.generations = [mems.unwrap_or(map.generations[MEMS]), disk];
        map.next_generation = newest.saturating_add(1);
        map.boot = None;
        map.dirty = Vec::new();
    } else if mems != Some(map.generations[MEMS]) {
        doubts.push(format!(
            "{MEMS_FILE} is missing, damaged or stale, so nothing shows whether {DISK_FILE} is the latest copy"
        ));
    }
    nvram.set_state(&map).map(|()| doubts)
}
