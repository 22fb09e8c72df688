//! What a hybrid remembers through a crash.
//!
//! Each flush saves the map of the dirty sectors in the controller's nonvolatile memory, after both
//! tiers have been flushed. A crash goes back to that map, so a slot that it points at is not used
//! again until a later one is saved. The map is not kept on the MEMS device beside its data: whatever
//! destroyed the data there would destroy the knowledge that the disk's copy is old.

use std::{
    collections::VecDeque,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering},
    },
};

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use super::tiers::{DISK, MEMS, Tiers, span};
use crate::{
    array::directory::{DISK_FILE, MEMS_FILE, boot_id},
    device::Member,
    error::{Error, Result},
    media::{Flush, Nvram},
    model::Lbn,
};

/// The tiers are stamped before a map is saved, so the host's crash may leave them this far ahead of
/// it. After a kill, the nonvolatile memory knows exactly.
const UNSAVED_GENERATIONS: u64 = 256;

#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub(super) struct SavedMap {
    /// The tiers' stamps, and the one that they were to get next.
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
}

impl SavedMap {
    /// The stamp of a tier, if this map belongs to it. `last_issued` is as the controller has it.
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

fn mismatch(tier: usize, is_newer: bool) -> Error {
    let (file, age) = (
        [MEMS_FILE, DISK_FILE][tier],
        if is_newer { "newer" } else { "older" },
    );
    Error::bad_image(format!(
        "{file} is {age} than {}, or from another copy of the hybrid; put the current files back",
        Nvram::FILE
    ))
}

#[derive(Default)]
pub(super) struct Checkpoints {
    /// A simulation has none.
    pub nvram: Option<Arc<Mutex<Nvram>>>,
    pub is_read_only: bool,
    /// Rises with each change.
    pub version: u64,
    pub saved: Arc<AtomicU64>,
    pub generations: [u64; 2],
    pub next_generation: u64,
    pub boot: String,
}

impl Checkpoints {
    pub fn note_change(&mut self) {
        self.version += 1;
    }

    pub fn check_current(&self, tier: usize, member: &impl Member) -> Result<()> {
        match member.generation()? {
            generation if generation == self.generations[tier] => Ok(()),
            generation => Err(mismatch(tier, generation > self.generations[tier])),
        }
    }

    fn generation(&mut self, tier: usize, member: &mut impl Member) -> Result<()> {
        self.check_current(tier, member)?;
        member
            .set_generation(self.next_generation)
            .map(|()| self.generations[tier] = self.next_generation)
    }
}

/// The places for segments or logs on the MEMS device.
pub(super) struct Slots {
    pub first: Lbn,
    pub sectors: u64,
    pub count: u64,
    pub free: VecDeque<u64>,
    /// Each with the first version of the map that does not point at it.
    quarantine: VecDeque<(u64, u64)>,
}

impl Slots {
    pub fn new(first: Lbn, sectors: u64, count: u64) -> Self {
        Self {
            first,
            sectors,
            count,
            free: (0..count).collect(),
            quarantine: VecDeque::new(),
        }
    }

    pub fn start_of(&self, slot: u64) -> Lbn {
        self.first + slot * self.sectors
    }

    pub fn slot_of(&self, lbn: Lbn) -> u64 {
        (lbn - self.first) / self.sectors
    }

    /// `was_dirty` says that a saved map may point at it.
    pub fn give(&mut self, slot: u64, was_dirty: bool, checkpoints: &mut Checkpoints) {
        if was_dirty {
            checkpoints.note_change();
            self.quarantine.push_back((checkpoints.version, slot));
        } else {
            self.free.push_back(slot);
        }
    }

    /// The policies never use all slots, so one is free or can be freed.
    pub fn take<M: Member, D: Member>(&mut self, tiers: &mut Tiers<M, D>) -> Result<u64> {
        let saved = |tiers: &Tiers<M, D>| tiers.checkpoints.saved.load(Ordering::Acquire);
        if self.free.is_empty()
            && self
                .quarantine
                .front()
                .is_some_and(|held| held.0 > saved(tiers))
        {
            tiers.checkpoint(false)()?;
        }
        while let Some((_, slot)) = self.quarantine.pop_front_if(|held| held.0 <= saved(tiers)) {
            self.free.push_back(slot);
        }
        self.free.pop_front().ok_or_else(|| {
            Error::failed("the hybrid's map uses every slot; run `memsfs write-back`")
        })
    }
}

impl<M: Member, D: Member> Tiers<M, D> {
    /// Starts an opening. Clean segments are replaced without a checkpoint, so the saved map must not
    /// have them. The stamps change at once, so that no copy of the box can pass for this one.
    pub(super) fn begin(&mut self) -> Result<()> {
        let checkpoints = &self.checkpoints;
        let Some(nvram) = checkpoints
            .nvram
            .clone()
            .filter(|_| !checkpoints.is_read_only)
        else {
            return Ok(());
        };
        self.flush_both()()?;
        nvram.lock().set_state(&self.snapshot(false))?;
        self.raise_generations()
    }

    fn flush_both(&mut self) -> Flush {
        let flushes = [self.mems.as_mut().map(M::flush), Some(self.disk.flush())];
        Box::new(|| flushes.into_iter().flatten().try_for_each(|flush| flush()))
    }

    fn snapshot(&self, with_clean: bool) -> SavedMap {
        let extents = |is_dirty: bool| {
            let held = self
                .map
                .iter()
                .filter(|held| held.1.is_dirty == is_dirty && (is_dirty || with_clean));
            held.map(|(sectors, held)| {
                [
                    sectors.start,
                    span(sectors).sectors,
                    held.place(Lbn(sectors.start)).0,
                ]
            })
            .collect()
        };
        let lost = self
            .lost
            .iter()
            .map(|run| [run.start, span(run).sectors])
            .collect();
        SavedMap {
            generations: self.checkpoints.generations,
            next_generation: self.checkpoints.next_generation,
            boot: (!with_clean).then(|| self.checkpoints.boot.clone()),
            dirty: extents(true),
            clean: extents(false),
            lost,
        }
    }

    /// `with_clean` keeps the cache warm for the next opening. Nothing may follow it.
    pub(super) fn checkpoint(&mut self, with_clean: bool) -> Flush {
        self.checkpoints.version += u64::from(with_clean);
        let (version, saved) = (
            self.checkpoints.version,
            Arc::clone(&self.checkpoints.saved),
        );
        let is_due = saved.load(Ordering::Acquire) < version && !self.checkpoints.is_read_only;
        if is_due && let Err(error) = self.raise_generations() {
            return Box::new(|| Err(error));
        }
        let record = self
            .checkpoints
            .nvram
            .clone()
            .filter(|_| is_due)
            .map(|nvram| (nvram, self.snapshot(with_clean)));
        let flush = self.flush_both();
        Box::new(move || {
            flush()?;
            let mut record = record
                .as_ref()
                .map(|(nvram, snapshot)| (nvram.lock(), snapshot));
            // A later checkpoint may have overtaken this one.
            if let Some((nvram, snapshot)) = record
                .as_mut()
                .filter(|_| saved.load(Ordering::Acquire) < version)
            {
                nvram.set_state(snapshot)?;
            }
            saved.fetch_max(version, Ordering::Release);
            Ok(())
        })
    }

    fn raise_generations(&mut self) -> Result<()> {
        if let Some(issued) = &self.checkpoints.nvram {
            // A tier must not have a stamp that the controller's file does not know of.
            let mut issued = issued.lock();
            issued.check_room()?;
            issued.set_generation(0, self.checkpoints.next_generation)?;
            issued.check_room()?;
        }
        self.checkpoints.generation(DISK, &mut self.disk)?;
        if let Some(Err(error)) = self
            .mems
            .as_mut()
            .map(|mems| self.checkpoints.generation(MEMS, mems))
        {
            self.lose_mems(&error);
        }
        self.checkpoints.next_generation += 1;
        Ok(())
    }
}
