//! Trading capacity for spares (Griffin §6.1.1). A conversion is planned first, which only changes the list
//! of bad sectors. Nothing is stored until it is carried out, so a kill before that leaves the groups as they were.

use std::collections::BTreeSet;

use super::controller::Controller;
use crate::{
    error::{Error, Result},
    model::Span,
    units::show_count,
};

impl Controller {
    pub fn converted_groups(&self) -> u64 {
        let layout = self.layout();
        (layout.tips.converted_slots().count() * layout.shape.stripes) as u64
    }

    /// The slots that so many groups are. A sector needs all of its stripes.
    fn slots_for(&self, flag: &str, groups: u64, most_slots: usize, limit: &str) -> Result<usize> {
        let stripes = self.layout().shape.stripes as u64;
        let most = most_slots as u64 * stripes;
        let refuse = |why: String| {
            Err(
                Error::invalid(format!("{flag} {groups} is out of range: {why}"))
                    .in_library("--to-spares", "ToSpares")
                    .in_library("--to-capacity", "ToCapacity"),
            )
        };
        if most == 0 {
            refuse(format!("{limit}, so there is none to convert"))
        } else if !(1..=most).contains(&groups) {
            refuse(format!("{limit}; choose from {stripes} to {most}"))
        } else if !groups.is_multiple_of(stripes) {
            refuse(format!(
                "a sector of this device lies on {stripes} tip groups; choose a multiple of that"
            ))
        } else {
            Ok((groups / stripes) as usize)
        }
    }

    fn plan(&mut self, converted: &BTreeSet<u64>) -> Result<()> {
        if self.planned.is_some() {
            return Err(Error::failed(
                "another conversion is under way; wait for it",
            ));
        }
        let layout = *self.layout();
        let planned = layout
            .tips
            .with_converted(converted)
            .and_then(|tips| layout.with_tips(tips));
        self.planned = Some(planned.ok_or_else(|| {
            Error::invalid("the image would have more than 1 TiB; convert fewer groups")
        })?);
        self.spares_version += 1;
        Ok(())
    }

    /// Chooses groups that hold none of the `fixed` sectors, and returns their sectors. Neighbors share the
    /// filesystem's blocks, so it takes them in order.
    pub fn plan_spares(&mut self, groups: u64, fixed: &[Span]) -> Result<Vec<Span>> {
        let layout = *self.layout();
        let mut converted = BTreeSet::from_iter(layout.tips.converted_slots());
        let fixed = BTreeSet::from_iter(
            fixed
                .iter()
                .flat_map(|span| span.lbns())
                .map(|lbn| layout.site(lbn).slot),
        );
        let open = layout
            .tips
            .convertible_slots()
            .filter(|slot| !converted.contains(slot) && !fixed.contains(slot));
        let open = Vec::from_iter(
            open.take((layout.tips.slots() as usize / 2).saturating_sub(converted.len())),
        );
        let limit = "half of the tip groups have to stay, and those under the superblocks";
        let chosen = &open[..self.slots_for("--to-spares", groups, open.len(), limit)?];
        converted.extend(chosen);
        self.plan(&converted)?;
        Ok(self.sectors_in(|_, slot| chosen.contains(&slot)))
    }

    /// Chooses converted groups whose spares hold nothing.
    pub fn plan_capacity(&mut self, groups: u64) -> Result<()> {
        let tips = self.layout().tips;
        let used = self.table.used_spares();
        let is_unused = |&slot: &u64| {
            !used
                .iter()
                .any(|spare| tips.spares_of(slot).contains(&spare.0))
        };
        let unused = Vec::from_iter(tips.converted_slots().rev().filter(is_unused));
        let limit = format!(
            "the device has {}, and {} of them no spare in use",
            show_count(self.converted_groups(), "converted group"),
            unused.len() * self.layout().shape.stripes
        );
        let chosen = &unused[..self.slots_for("--to-capacity", groups, unused.len(), &limit)?];
        self.plan(
            &tips
                .converted_slots()
                .filter(|slot| !chosen.contains(slot))
                .collect(),
        )
    }

    /// The converted groups and the free spares that the plan would leave.
    pub fn planned_tips(&self) -> (u64, u64) {
        let layout = self.planned.as_ref().unwrap_or(self.layout());
        let groups = layout.tips.converted_slots().count() * layout.shape.stripes;
        let free = self.table.free_spares(layout).count();
        (
            groups as u64,
            free.saturating_sub(self.table.unreplaced(layout).count()) as u64,
        )
    }

    pub fn abandon_conversion(&mut self) {
        self.spares_version += u64::from(self.planned.take().is_some());
    }

    /// Carries out the plan. Failed tips that went without a spare get one.
    pub fn convert(&mut self) -> Result<()> {
        let Some(layout) = self.planned else {
            return Err(Error::failed(
                "the conversion was interrupted, and no group has been converted; run it again",
            ));
        };
        self.image.check_room()?;
        // Sectors that come back may lie where their tip's spare holds a remapped subsector.
        self.table.remap_displaced(&layout);
        self.table_changed = true;
        // The stored table must not name a spare that is about to go.
        self.save_table()?;
        self.image.set_converted(layout)?;
        self.planned = None;
        self.table.forget_converted_sectors(&layout);
        // Without room on the host, the rebuild tries again and reports it.
        self.assign_spares().map(drop)
    }
}
