//! Doing physical damage to an image, and applying it to whatever is written there later.

use std::collections::BTreeSet;

use super::{
    damage::{Damage, Defect},
    image::Image,
    layout::Site,
    record::{Record, garbage},
    states::State,
    tip_array::{Role, TipId},
};
use crate::error::{Error, Result};

const MAX_DEFECTS: usize = 8192;

impl Image {
    /// The self-test of a tip: whether it can store anything anywhere.
    pub fn passes_self_test(&self, tip: TipId) -> bool {
        !self.damage.crashed.contains(&tip)
    }

    pub fn crash(&mut self, tips: &[TipId]) -> Result<()> {
        let fresh: Vec<TipId> = tips
            .iter()
            .copied()
            .filter(|&tip| self.passes_self_test(tip))
            .collect();
        let mut damage = self.damage.clone();
        damage.crashed.extend(&fresh);
        self.record_damage(damage)?;
        let g = self.layout.geometry;
        // Cylinder by cylinder, so that many tips take one pass over the file.
        for cylinder in 0..g.cylinders {
            self.check_room()?;
            for &tip in &fresh {
                self.garble(tip, (0..g.rows_per_track).map(|row| (cylinder, row)))?;
            }
        }
        Ok(())
    }

    /// Returns the tips whose regions the defects reach, and the number of subsectors in them.
    pub fn add_defects(&mut self, defects: &[Defect]) -> Result<(BTreeSet<TipId>, u64)> {
        let parts: Vec<Defect> = defects
            .iter()
            .flat_map(|d| d.by_region(&self.layout))
            .collect();
        let mut damage = self.damage.clone();
        damage.defects.extend(&parts);
        if damage.defects.len() > MAX_DEFECTS {
            return Err(Error::invalid(format!(
                "an image holds at most {MAX_DEFECTS} defects, and this one has {}",
                self.damage.defects.len()
            )));
        }
        self.record_damage(damage)?;
        let g = self.layout.geometry;
        let mut subsectors = 0;
        for part in &parts {
            self.check_room()?;
            self.garble(part.tip, part.positions(g).inspect(|_| subsectors += 1))?;
        }
        Ok((parts.iter().map(|part| part.tip).collect(), subsectors))
    }

    /// Lays the data and check of one subsector onto `tip`'s medium at another cylinder, as a write
    /// that strays off its track does. The servo field there survives.
    pub fn write_off_track(
        &mut self,
        from: &Record,
        index: usize,
        tip: TipId,
        cylinder: u64,
        row: u64,
    ) -> Result<()> {
        let strayed = from.take(index);
        let bytes = self.layout.shape.subsector_bytes + 2;
        if self
            .damage
            .is_damaged(&self.layout.geometry, tip, cylinder, row)
        {
            return Ok(());
        }
        self.overwrite(tip, cylinder, row, &strayed[..bytes])
    }

    fn record_damage(&mut self, damage: Damage) -> Result<()> {
        self.check_room()?;
        self.damage_record.store(&mut self.mapping, &damage)?;
        self.flaws = damage.by_slot(&self.layout);
        self.spare_defects = damage.by_spare(&self.layout);
        self.damage = damage;
        Ok(())
    }

    fn garble(&mut self, tip: TipId, positions: impl Iterator<Item = (u64, u64)>) -> Result<()> {
        let bytes = self.layout.fields.spare_subsector_bytes();
        for (cylinder, row) in positions {
            if self.may_hold_data(tip, cylinder, row) {
                self.overwrite(
                    tip,
                    cylinder,
                    row,
                    &garbage(tip, cylinder, row, bytes)[..bytes],
                )?;
            }
        }
        Ok(())
    }

    /// Nothing reads the medium under an unwritten sector, so it stays a hole in the file.
    fn may_hold_data(&self, tip: TipId, cylinder: u64, row: u64) -> bool {
        self.layout.tips.role(tip) == Role::Spare
            || self.layout.tips.converted_spare(tip, cylinder).is_some()
            || self.state(self.layout.site_under(tip, cylinder, row).0.lbn) == State::Written
    }

    /// Replaces the first bytes of one subsector.
    fn overwrite(&mut self, tip: TipId, cylinder: u64, row: u64, bytes: &[u8]) -> Result<()> {
        let tip = self
            .layout
            .tips
            .converted_spare(tip, cylinder)
            .unwrap_or(tip);
        if self.layout.tips.role(tip) == Role::Spare {
            return self
                .mapping
                .write(self.layout.data_offset(tip, cylinder, row), bytes);
        }
        if !self.may_hold_data(tip, cylinder, row) {
            return Ok(());
        }
        let (site, index) = self.layout.site_under(tip, cylinder, row);
        let mut record = Record::new(&self.layout);
        self.read(site, &mut record)?;
        let mut subsector = record.take(index);
        subsector[..bytes.len()].copy_from_slice(bytes);
        record.put(index, &subsector);
        self.mapping
            .write(self.layout.record_offset(site.lbn), &record.bytes)
    }

    /// The subsectors of a site whose home tips cannot write there, as they notice when they try.
    pub fn unwritable(&self, site: Site) -> impl Iterator<Item = usize> {
        let flaws = self.flaws.get(site.cylinder, site.slot).iter();
        let here =
            move |defect: Defect| defect.covers(&self.layout.geometry, site.cylinder, site.row);
        flaws
            .filter(move |flaw| flaw.1.is_none_or(here))
            .map(|flaw| flaw.0)
    }

    /// Turns a record into what its home tips would leave on the medium.
    pub(super) fn apply_damage(&self, site: Site, record: &mut Record) {
        for index in self.unwritable(site) {
            let tip = self.layout.tips.tip(site.cylinder, site.slot, index);
            let bytes = self.layout.fields.spare_subsector_bytes();
            record.put(index, &garbage(tip, site.cylinder, site.row, bytes));
        }
    }

    pub(super) fn is_damaged(&self, spare: TipId, site: Site) -> bool {
        if let Some((slot, index)) = self.layout.tips.converted_position(spare) {
            return self
                .unwritable(Site { slot, ..site })
                .any(|flawed| flawed == index);
        }
        let mut defects = self.spare_defects.get(&spare).into_iter().flatten();
        !self.passes_self_test(spare)
            || defects.any(|defect| defect.covers(&self.layout.geometry, site.cylinder, site.row))
    }
}
