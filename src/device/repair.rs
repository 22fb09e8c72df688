//! What the controller does about damage: rewrite a sector, remap a subsector, or replace a tip.

use std::collections::BTreeSet;

use itertools::Itertools;

use super::{
    block_device::BlockDevice,
    controller::{Controller, ReadRecovery, WriteOutcome},
    tip_table::Remap,
};
use crate::{
    ecc::DecodeStatus,
    error::Result,
    media::{Site, State, TipId},
    model::{Lbn, Span},
};

/// A rewrite can land on a spare that is broken too, and is then tried on the next.
const MAX_REWRITES: usize = 8;

impl Controller {
    /// Reads a written sector and repairs what is wrong with it. False if it is lost.
    /// `thorough` also finds damage that the read itself did not depend on.
    pub(super) fn recover(
        &mut self,
        site: Site,
        data: &mut [u8],
        thorough: bool,
        recovery: &mut ReadRecovery,
    ) -> Result<bool> {
        let mut status = self.load(site, data)?;
        let whole = self.missing.is_empty();
        recovery.unused_subsectors += self.record.unused().len() as u64;
        if thorough && status == DecodeStatus::Clean && !self.is_as_written(site, data) {
            status = DecodeStatus::BitsCorrected;
        }
        if status == DecodeStatus::Clean && whole {
            return Ok(true);
        }
        self.table_changed = true;
        // The controller cannot tell stored damage from noise until a second pass reads the same.
        if status >= DecodeStatus::Reconstructed {
            self.table.rereads = self.table.rereads.saturating_add(1);
            recovery.reread(site.lbn, 1);
        }
        if status == DecodeStatus::Unreadable {
            self.record_loss(site)?;
            return Ok(false);
        }
        self.table.corrected_sectors = self.table.corrected_sectors.saturating_add(1);
        if status == DecodeStatus::Clean {
            return Ok(true);
        }
        // The reader gets its bytes also if the repair has to wait.
        if self.image.is_writable() && self.image.reserve(Span::new(site.lbn, 1)).is_ok() {
            self.rewrite(site, data)?;
            recovery.rewritten.push(site.lbn);
        } else if self.image.is_writable() || self.repair_queue.is_empty() {
            self.repair_queue.insert(site.lbn);
        }
        Ok(true)
    }

    /// Whether every subsector that the current sector has is as a write of `data` would leave it.
    fn is_as_written(&mut self, site: Site, data: &[u8]) -> bool {
        if self.missing.is_empty() {
            return self.codec.parity_holds(self.record.codeword().body);
        }
        let read = self.record.clone();
        self.encode(site, data);
        (0..self.layout().shape.subsectors())
            .all(|index| self.missing.contains(&index) || !self.record.differs_at(&read, index))
    }

    /// Records the current sector as lost, and tests the tips that failed it.
    fn record_loss(&mut self, site: Site) -> Result<()> {
        log::debug!("sector {} is lost", site.lbn.0);
        self.image.set_state(Span::new(site.lbn, 1), State::Lost)?;
        let suspects: Vec<usize> = self
            .codec
            .suspects(site.lbn, self.record.codeword())
            .collect();
        let holders = suspects
            .into_iter()
            .filter_map(|index| self.holder(site, index));
        let dead: Vec<TipId> = holders
            .filter(|&tip| !self.image.passes_self_test(tip))
            .collect();
        if self.image.is_writable() {
            self.declare_failed(&dead)?;
        }
        Ok(())
    }

    /// Writes a sector again and reads it back, until every subsector is on medium that holds it.
    pub(super) fn rewrite(&mut self, site: Site, data: &[u8]) -> Result<()> {
        for _ in 0..MAX_REWRITES {
            self.store_atomically(site.lbn, data, &mut WriteOutcome::default())?;
            self.encode(site, data);
            let wanted = self.record.clone();
            self.fetch(site)?;
            let wrong = (0..self.layout().shape.subsectors())
                .filter(|&index| self.record.differs_at(&wanted, index));
            let wrong: Vec<(usize, TipId)> = wrong
                .filter_map(|index| Some((index, self.holder(site, index)?)))
                .collect();
            if wrong.is_empty() {
                return Ok(());
            }
            let layout = *self.layout();
            let mut dead = Vec::new();
            for (index, tip) in wrong {
                if !self.image.passes_self_test(tip)
                    || !self.table.remap_subsector(&layout, site, index)
                {
                    dead.push(tip);
                }
            }
            self.unsaved_remaps += 1;
            self.table.remaps(&self.routes, site, &mut self.remaps);
            let lacks_a_tip = self.remaps.iter().any(|remap| remap.1 == Remap::NoSpare);
            self.spares_version += u64::from(lacks_a_tip);
            // The sector must be whole under its new remaps before anything judges it.
            self.store_atomically(site.lbn, data, &mut WriteOutcome::default())?;
            self.declare_failed(&dead)?;
        }
        self.repair_queue.insert(site.lbn);
        Ok(())
    }

    /// The physical tip that holds a subsector of the current sector.
    pub(super) fn holder(&self, site: Site, index: usize) -> Option<TipId> {
        let tip = self.home_or_spare(site, index)?;
        Some(self.layout().tips.physical_tip(tip, site.cylinder))
    }

    pub(super) fn home_or_spare(&self, site: Site, index: usize) -> Option<TipId> {
        match self.remaps.iter().find(|remap| remap.0 == index) {
            None => Some(self.layout().tips.tip(site.cylinder, site.slot, index)),
            Some((_, Remap::Spare(spare) | Remap::Rebuilding(spare))) => Some(*spare),
            Some((_, Remap::NoSpare)) => None,
        }
    }

    /// Stops using these tips. Spares take over new writes at once, and the rebuild fills in the rest.
    pub(super) fn declare_failed(&mut self, tips: &[TipId]) -> Result<()> {
        let fresh: BTreeSet<TipId> = tips
            .iter()
            .copied()
            .filter(|&tip| self.table.failed.insert(tip))
            .collect();
        if fresh.is_empty() {
            return Ok(());
        }
        log::info!(
            "tips {:?} have failed",
            fresh.iter().map(|tip| tip.0).collect::<Vec<_>>()
        );
        let layout = *self.layout();
        let mut homes = fresh.clone();
        self.table.tip_remaps.retain(|&home, remap| {
            let gone = fresh.contains(&remap.spare);
            homes.extend(gone.then_some(home));
            !gone
        });
        self.table.drop_subsector_remaps(&layout, &fresh, &homes);
        // Without room on the host, the rebuild tries again and reports it.
        let _ = self.assign_spares()?;
        self.find_lost_sectors(&homes)
    }

    /// Gives each failed tip a spare, while there are any. The inner result says whether the host had
    /// room for them.
    pub(super) fn assign_spares(&mut self) -> Result<Result<()>> {
        let mut room = Ok(());
        let layout = *self.layout();
        let pairs: Vec<(TipId, TipId)> = self
            .table
            .unreplaced(&layout)
            .zip(self.table.free_spares(&layout))
            .collect();
        for (home, spare) in pairs {
            room = self.image.reserve_spare(spare);
            if room.is_err() {
                break;
            }
            self.table.remap_tip(home, spare);
        }
        self.table.remap_displaced(&layout);
        self.routes = self.table.routes(&layout);
        self.queue_sectors_lacking_spare();
        self.spares_version += 1;
        self.table_changed = true;
        self.save_table().map(|()| room)
    }

    /// Queues the sectors with a subsector that has no spare, where one is free.
    pub(super) fn queue_sectors_lacking_spare(&mut self) {
        let table = &self.table;
        let layout = &self.image.layout;
        let has_spare = |lbn: &Lbn| table.spares_at(layout, layout.site(*lbn)).next().is_some();
        self.repair_queue
            .extend(table.sectors_lacking_spare().filter(has_spare));
    }

    /// Finds out now what is lost where more tips of a group are gone than the code covers, so that
    /// the status need not wait for a reader.
    fn find_lost_sectors(&mut self, homes: &BTreeSet<TipId>) -> Result<()> {
        let layout = *self.layout();
        let mut data = vec![0; self.sector_bytes()];
        let g = layout.geometry;
        let homes = homes.iter().filter(|tip| tip.0 < layout.tips.grouped());
        let slot_of = |(&tip, parity)| {
            let owner = self.table.owner(&layout, tip, parity)?;
            Some((parity, layout.tips.position_of(owner, parity).0))
        };
        let slots: BTreeSet<(u64, u64)> = homes
            .cartesian_product([0, 1])
            .filter_map(slot_of)
            .collect();
        for (parity, slot) in slots {
            let routes = self.routes.get(parity, slot).iter();
            let open = routes.filter(|(_, remap)| {
                remap.is_none_or(|remap| remap.rebuilt_cylinders < g.cylinders)
            });
            if layout
                .shape
                .covers(&open.map(|route| route.0).collect::<Vec<_>>())
            {
                continue;
            }
            for cylinder in (parity..g.cylinders).step_by(2) {
                for lbn in (0..g.rows_per_track).map(|row| g.lbn(cylinder, row, slot)) {
                    if self.image.state(lbn) == State::Written
                        && self.load(layout.site(lbn), &mut data)? == DecodeStatus::Unreadable
                    {
                        self.image.set_state(Span::new(lbn, 1), State::Lost)?;
                    }
                }
            }
        }
        Ok(())
    }
}

#[cfg(test)]
impl Controller {
    /// The parity that a sector's damage takes, judged against the bytes that it should have: one
    /// for each subsector that is visibly bad, and two for each that is wrong and passes its check. The worst stripe counts.
    pub fn parity_needed(&mut self, lbn: Lbn, data: &[u8]) -> usize {
        let site = self.layout().site(lbn);
        let shape = self.layout().shape;
        self.encode(site, data);
        let wanted = self.record.clone();
        self.fetch(site).unwrap();
        let suspects: Vec<usize> = self.codec.suspects(lbn, self.record.codeword()).collect();
        let mut needed = vec![0; shape.subsectors()];
        for index in 0..shape.subsectors() {
            let visible = suspects.contains(&index) || self.missing.contains(&index);
            let cost = if visible {
                1
            } else {
                2 * usize::from(self.record.differs_at(&wanted, index))
            };
            needed[shape.stripe_and_place(index).0] += cost;
        }
        needed.into_iter().max().unwrap()
    }
}
