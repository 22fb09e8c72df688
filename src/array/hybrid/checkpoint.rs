//! What a hybrid remembers through a crash.
//!
//! Each flush saves the map of the dirty sectors in the controller's nonvolatile memory, after both
//! tiers have been flushed. A crash goes back to that map, so a slot that it points at is not used
//! again until a later one is saved. The map is not kept on the MEMS device beside its data: whatever
//! destroyed the data there would destroy the knowledge that the disk's copy is old.

use std::sync::{Arc, atomic::Ordering};

use super::{
    map_log::{LAST_ISSUED, MapChange, MapRecord},
    saved_map::SavedMap,
    tiers::{DISK, MEMS, Tiers},
};
use crate::{
    device::Member,
    error::{ErrorKind, Result},
    media::{Flush, Nvram},
    model::Span,
};

/// The log grows until it is as large as the full map, which takes about this much for each extent.
const BYTES_PER_EXTENT: u64 = 32;
const MIN_LOG_BYTES: u64 = 256 << 10;

impl<M: Member, D: Member> Tiers<M, D> {
    /// Comes first after an open. Clean segments are replaced without a checkpoint, so the saved map must not
    /// have them. The generation numbers change at once, so that no copy of the array can pass for this one.
    pub(super) fn begin(&mut self) -> Result<()> {
        let Some(log) = self.checkpoints.writable_log() else {
            return Ok(());
        };
        self.flush_both()()?;
        let generation = self.checkpoints.next_generation;
        let record = self.full_record(false);
        log.lock().queue(generation, record);
        log.lock().save_through(generation)?;
        self.raise_generations()?;
        self.back_up(false)
    }

    /// Copies the manifest to the disk, for the case that the controller's file is lost. A copy of the map
    /// is only of use if nothing changes after it, so the dirty sectors are listed only if `is_closing`.
    pub fn back_up(&mut self, is_closing: bool) -> Result<()> {
        let Some(log) = self.checkpoints.writable_log() else {
            return Ok(());
        };
        let manifest: serde_json::Value = log.lock().nvram.header()?;
        let mut map = self.snapshot(&[self.disk.everything()], is_closing);
        map.clean.clear();
        if !is_closing {
            map.dirty.clear();
        }
        match self
            .disk
            .set_backup(&serde_json::json!({ "manifest": manifest, "state": map }))
        {
            // The generation numbers show that an earlier backup is out of date.
            Err(error) if error.kind() == ErrorKind::HostFull => {
                log::warn!("{} has no backup: {error}", Nvram::FILE);
                Ok(())
            }
            result => result,
        }
    }

    fn flush_both(&mut self) -> Flush {
        let flushes = [self.mems.as_mut().map(M::flush), Some(self.disk.flush())];
        Box::new(|| flushes.into_iter().flatten().try_for_each(|flush| flush()))
    }

    /// What the map says about the sectors of `parts`.
    fn snapshot(&self, parts: &[Span], with_clean: bool) -> SavedMap {
        let extents = |is_dirty: bool| {
            let held = parts
                .iter()
                .filter(|_| is_dirty || with_clean)
                .flat_map(|&part| self.held(part));
            held.filter(|held| held.1.is_dirty == is_dirty)
                .map(|(run, held)| [run.start.0, run.sectors, held.place(run.start).0])
                .collect()
        };
        let lost = parts.iter().flat_map(|&part| {
            self.lost
                .overlapping(part.range())
                .map(move |run| Span::of_range(run).overlap(part))
        });
        SavedMap {
            generations: self.checkpoints.generations,
            next_generation: self.checkpoints.next_generation,
            boot: (!with_clean).then(|| self.checkpoints.boot.clone()),
            dirty: extents(true),
            clean: extents(false),
            lost: lost.map(|run| [run.start.0, run.sectors]).collect(),
            log_id: 0,
        }
    }

    fn full_record(&mut self, with_clean: bool) -> MapRecord {
        let map = self.snapshot(&[self.disk.everything()], with_clean);
        let bytes = (self.map.len() + self.lost.len()) as u64 * BYTES_PER_EXTENT;
        self.checkpoints.changed.clear();
        self.checkpoints.log_room = if with_clean {
            0
        } else {
            bytes.clamp(MIN_LOG_BYTES, Nvram::LOG_BYTES)
        };
        let log_id = if with_clean {
            0
        } else {
            rand::random_range(1..=u32::MAX)
        };
        MapRecord::Full(SavedMap { log_id, ..map })
    }

    /// None if the log has no room for it.
    fn change_record(&mut self) -> Option<MapRecord> {
        let changed = Vec::from_iter(self.checkpoints.changed.iter().map(Span::of_range));
        let change = MapChange {
            changed: changed
                .iter()
                .map(|run| [run.start.0, run.sectors])
                .collect(),
            map: self.snapshot(&changed, false),
        };
        let json = serde_json::to_vec(&change).ok()?;
        self.checkpoints.log_room = self
            .checkpoints
            .log_room
            .checked_sub(Nvram::FRAME_BYTES + json.len() as u64)?;
        self.checkpoints.changed.clear();
        Some(MapRecord::Change(json))
    }

    /// `with_clean` keeps the cache warm for the next open. Nothing may follow it.
    pub(super) fn checkpoint(&mut self, with_clean: bool) -> Flush {
        self.checkpoints.version += u64::from(with_clean);
        let version = self.checkpoints.version;
        let saved = Arc::clone(&self.checkpoints.saved);
        let is_due = saved.load(Ordering::Acquire) < version && !self.checkpoints.is_read_only;
        if is_due && let Err(error) = self.raise_generations() {
            return Box::new(|| Err(error));
        }
        let log = self.checkpoints.log.clone().filter(|_| is_due);
        let generation = self.checkpoints.next_generation;
        if let Some(log) = &log {
            let change = if with_clean {
                None
            } else {
                self.change_record()
            };
            let record = change.unwrap_or_else(|| self.full_record(with_clean));
            log.lock().queue(generation, record);
        }
        let flush = self.flush_both();
        Box::new(move || {
            flush()?;
            log.iter()
                .try_for_each(|log| log.lock().save_through(generation))?;
            saved.fetch_max(version, Ordering::Release);
            Ok(())
        })
    }

    fn raise_generations(&mut self) -> Result<()> {
        if let Some(log) = &self.checkpoints.log {
            // A tier must not have a generation number that the controller's file does not know of.
            let issued = &mut log.lock().nvram;
            issued.check_room()?;
            issued.set_generation(LAST_ISSUED, self.checkpoints.next_generation)?;
            issued.check_room()?;
        }
        self.checkpoints.raise_generation(DISK, &mut self.disk)?;
        if let Some(Err(error)) = self
            .mems
            .as_mut()
            .map(|mems| self.checkpoints.raise_generation(MEMS, mems))
        {
            self.lose_mems(&error);
        }
        self.checkpoints.next_generation += 1;
        Ok(())
    }
}
