//! What a hybrid remembers through a crash.
//!
//! Each flush saves the map of the dirty sectors in the controller's nonvolatile memory, after both
//! tiers have been flushed. A crash goes back to that map, so a slot that it points at is not used
//! again until a later one is saved. The map is not kept on the MEMS device beside its data: whatever
//! destroyed the data there would destroy the knowledge that the disk's copy is old.

use std::sync::{Arc, atomic::Ordering};

use super::{
    saved_map::SavedMap,
    tiers::{DISK, MEMS, Tiers, span},
};
use crate::{device::Member, error::Result, media::Flush, model::Lbn};

impl<M: Member, D: Member> Tiers<M, D> {
    /// Comes first after an open. Clean segments are replaced without a checkpoint, so the saved map must not
    /// have them. The generation numbers change at once, so that no copy of the array can pass for this one.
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

    /// `with_clean` keeps the cache warm for the next open. Nothing may follow it.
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
            // A tier must not have a generation number that the controller's file does not know of.
            let mut issued = issued.lock();
            issued.check_room()?;
            issued.set_generation(0, self.checkpoints.next_generation)?;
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
