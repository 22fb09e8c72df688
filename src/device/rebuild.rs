//! Rebuilding onto spares and scrubbing, each in small steps so that users' requests go in between.

use std::collections::BTreeSet;

use super::{
    block_device::BlockDevice,
    controller::{Controller, ReadRecovery},
    tip_table::Remap,
};
use crate::{
    error::Result,
    media::{Site, State},
    model::{Lbn, Op, Span},
    timing::Plan,
};

/// A step that finds nothing written moves on this far before it lets go of the device.
const EMPTY_CYLINDERS_PER_STEP: usize = 64;

/// A kill costs the rebuild at most this much of its progress.
const CYLINDERS_BETWEEN_SAVES: u64 = 16;

impl Controller {
    /// The cylinders that the rebuild has done, and all that it has to do, summed over tips.
    pub fn rebuild_progress(&self) -> (u64, u64) {
        let cylinders = self.layout().geometry.cylinders;
        let pending = self.table.pending(self.layout());
        pending.fold((0, 0), |sum, (_, remap)| {
            (sum.0 + remap.rebuilt_cylinders, sum.1 + cylinders)
        })
    }

    pub fn needs_rebuild(&self) -> bool {
        !self.repair_queue.is_empty()
            || self.table.pending(self.layout()).next().is_some()
            || self.awaits_spare()
    }

    /// Whether a tip went without a spare because the host's disk was full.
    fn awaits_spare(&self) -> bool {
        self.table.unreplaced(self.layout()).next().is_some()
            && self.table.free_spares(self.layout()).next().is_some()
    }

    /// Does a little of the rebuild.
    pub fn rebuild_step(&mut self, plan: &mut Plan) -> Result<()> {
        self.image.check_room()?;
        if self.awaits_spare() && self.table.pending(self.layout()).next().is_none() {
            return self.assign_spares()?;
        }
        if let Some(&lbn) = self.repair_queue.first() {
            return self.repair_queued(self.layout().site(lbn), plan);
        }
        for _ in 0..EMPTY_CYLINDERS_PER_STEP {
            let cursors = self
                .table
                .pending(self.layout())
                .map(|(_, remap)| remap.rebuilt_cylinders);
            match cursors.min() {
                Some(cylinder) if plan.is_empty() => self.rebuild_cylinder(cylinder, plan)?,
                _ => break,
            }
        }
        Ok(())
    }

    fn repair_queued(&mut self, site: Site, plan: &mut Plan) -> Result<()> {
        let layout = *self.layout();
        let span = Span::new(site.lbn, 1);
        let mut recovery = ReadRecovery::default();
        let mut data = vec![0; self.sector_bytes()];
        let is_written = self.image.state(site.lbn) == State::Written;
        if is_written {
            self.image.reserve(span)?;
            plan.access(Op::Read, span);
        }
        self.repair_queue.remove(&site.lbn);
        let is_read = is_written && self.recover(site, &mut data, true, &mut recovery)?;
        if self.table.retry_remaps(&layout, site) {
            self.unsaved_remaps += 1;
            self.spares_version += 1;
            if is_read {
                self.rewrite(site, &data)?;
                recovery.rewritten.push(site.lbn);
            }
        }
        self.finish_repairs(recovery, plan)
    }

    fn rebuild_cylinder(&mut self, cylinder: u64, plan: &mut Plan) -> Result<()> {
        let layout = *self.layout();
        let g = layout.geometry;
        let due: Vec<_> = self
            .table
            .pending(&layout)
            .filter(|p| p.1.rebuilt_cylinders == cylinder)
            .collect();
        let under = |home| {
            (0..g.rows_per_track).map(move |row| layout.site_under(home, cylinder, row).0.lbn)
        };
        let mut sectors: BTreeSet<Lbn> = due
            .iter()
            .filter_map(|&(home, _)| self.table.owner(&layout, home, cylinder))
            .flat_map(under)
            .collect();
        sectors.retain(|&lbn| self.image.state(lbn) == State::Written);

        let mut recovery = ReadRecovery::default();
        let mut data = vec![0; self.sector_bytes()];
        for site in sectors.iter().map(|&lbn| layout.site(lbn)) {
            if self.image.state(site.lbn) == State::Written
                && self.recover(site, &mut data, false, &mut recovery)?
            {
                self.fill_spares(site, &data)?;
            }
        }
        // Each track is swept once to read, and once more for the spares to write.
        let tracks: Vec<Span> = g.cylinder(cylinder).cut_at(g.sectors_per_track()).collect();
        for op in [Op::Read, Op::Write] {
            for track in &tracks {
                let mut inside = sectors.range(track.start..track.end());
                if let Some(&first) = inside.next() {
                    plan.access(
                        op,
                        Span::between(first, *inside.next_back().unwrap_or(&first) + 1),
                    );
                }
            }
            plan.then();
        }
        self.finish_repairs(recovery, plan)?;

        // A spare that failed meanwhile has been replaced by one that starts over.
        for (home, before) in due {
            if let Some(remap) = self
                .table
                .tip_remaps
                .get_mut(&home)
                .filter(|remap| **remap == before)
            {
                remap.rebuilt_cylinders += 1;
            }
        }
        self.routes = self.table.routes(&layout);
        self.table_changed = true;
        let next = cylinder + 1;
        if next == g.cylinders
            || (!sectors.is_empty() && next.is_multiple_of(CYLINDERS_BETWEEN_SAVES))
        {
            self.save_table()?;
        }
        Ok(())
    }

    /// Only the spares write, so a kill cannot harm what the other tips hold. A spare may turn out to be
    /// dead or on a defect itself.
    fn fill_spares(&mut self, site: Site, data: &[u8]) -> Result<()> {
        // Another version of the compressor may have made other bytes of the same data.
        let stored = (self.layout().compresses())
            .then(|| self.fetch(site).map(|()| self.record.codeword().checksums))
            .transpose()?;
        self.encode(site, data);
        if stored.is_some_and(|stored| stored != self.record.codeword().checksums) {
            return self.rewrite(site, data);
        }
        self.table.remaps(&self.routes, site, &mut self.remaps);
        let mut is_whole = true;
        for &(index, remap) in &self.remaps {
            if let Remap::Rebuilding(spare) = remap {
                is_whole &= self.image.write_spare(spare, site, &self.record, index)?;
            }
        }
        if is_whole {
            Ok(())
        } else {
            self.rewrite(site, data)
        }
    }

    /// Reads, verifies and repairs what is written in `span`.
    #[cfg(any(test, feature = "internals"))]
    pub fn scrub(&mut self, span: Span, plan: &mut Plan) -> Result<()> {
        self.scrub_part(span, plan).and_then(|()| self.save_table())
    }

    /// One step of a scrub that ends with a flush. Saving the table takes as long as the table is, so this
    /// saves it only when it has grown by a quarter. A kill forgets the remaps since then, which leaves
    /// their sectors as they were before the scrub.
    pub fn scrub_part(&mut self, span: Span, plan: &mut Plan) -> Result<()> {
        let mut recovery = ReadRecovery::default();
        let mut data = vec![0; self.sector_bytes()];
        self.image.will_read(span);
        for run in self.image.runs(span, State::Written) {
            plan.access(Op::Read, run);
            for lbn in run.lbns() {
                // An earlier sector may have shown that this one is lost.
                if self.image.state(lbn) == State::Written {
                    self.recover(self.layout().site(lbn), &mut data, true, &mut recovery)?;
                }
            }
        }
        recovery.add_to(plan);
        if self.unsaved_remaps > self.table.subsector_remaps.len() / 4 {
            self.save_table()?;
        }
        Ok(())
    }
}
