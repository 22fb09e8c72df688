//! The map as `controller.nvram` stores it, and the generation numbers that tie it to the two tiers.

use serde::{Deserialize, Serialize};

use crate::{
    array::files::{DISK_FILE, MEMS_FILE},
    device::{Member, boot_id},
    error::{Error, Result},
    media::Nvram,
};

/// The tiers get their generation number before a map is saved, so the host's crash may leave them this far ahead of
/// it. After a kill, the nonvolatile memory knows exactly.
pub(super) const UNSAVED_GENERATIONS: u64 = 256;

#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub(super) struct SavedMap {
    /// The tiers' generation numbers, and the one that they were to get next.
    #[serde(rename = "stamps")]
    pub generations: [u64; 2],
    #[serde(rename = "next_stamp")]
    pub next_generation: u64,
    /// Unless the hybrid was closed, the host's boot id.
    pub boot: Option<String>,
    /// First sector on the disk, count, and first sector on the MEMS device.
    pub dirty: Vec<[u64; 3]>,
    /// Likewise, but only after a clean close.
    pub clean: Vec<[u64; 3]>,
    /// First sector and count.
    pub lost: Vec<[u64; 2]>,
    /// Marks the records of the log that follows this map. Zero if none does.
    #[serde(default)]
    pub log_id: u32,
}

impl SavedMap {
    /// The generation number of a tier, if this map belongs to it. `last_issued` is as the controller has it.
    pub fn recognize(&self, tier: usize, member: &impl Member, last_issued: u64) -> Result<u64> {
        let generation = member.generation()?;
        let last = match &self.boot {
            None => 0,
            Some(boot) if *boot == boot_id() => last_issued,
            Some(_) => self.next_generation.saturating_add(UNSAVED_GENERATIONS),
        };
        let is_known = generation == self.generations[tier]
            || (self.next_generation.max(1)..=last).contains(&generation);
        is_known
            .then_some(generation)
            .ok_or_else(|| mismatch(tier, generation > self.next_generation))
    }
}

pub(super) fn mismatch(tier: usize, is_newer: bool) -> Error {
    let file = [MEMS_FILE, DISK_FILE][tier];
    let age = if is_newer { "newer" } else { "older" };
    Error::bad_image(format!(
        "{file} is {age} than {}, or from another copy of the hybrid; put the current files back",
        Nvram::FILE
    ))
}
