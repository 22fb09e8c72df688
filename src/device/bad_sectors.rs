//! The sectors that cannot be stored any more, because too many of their subsectors have no tip, or their tips are spares.

use super::{controller::Controller, tip_table::Remap};
use crate::model::{Lbn, Span};

impl Controller {
    /// In order. `is_wanted` is asked about each slot, on even (0) and on odd (1) cylinders.
    pub(super) fn sectors_in(&self, is_wanted: impl Fn(u64, u64) -> bool) -> Vec<Span> {
        let g = self.layout().geometry;
        let slots = 0..self.layout().tips.slots();
        let wanted = [0, 1]
            .map(|parity| Vec::from_iter(slots.clone().filter(|&slot| is_wanted(parity, slot))));
        let of_cylinder = |cylinder: u64| {
            let of_slot =
                |&slot: &u64| (0..g.rows_per_track).map(move |row| g.lbn(cylinder, row, slot));
            let mut sectors =
                Vec::from_iter(wanted[cylinder as usize % 2].iter().flat_map(of_slot));
            sectors.sort_unstable();
            sectors
        };
        Span::runs((0..g.cylinders).flat_map(of_cylinder))
    }

    pub(super) fn find_bad_sectors(&self) -> Vec<Span> {
        let layout = self.layout();
        let is_dead = |parity: u64, slot: u64| {
            let routes = self.routes.get(parity, slot).iter();
            let without_spare = routes
                .filter(|route| route.1.is_none())
                .map(|route| route.0);
            !layout.shape.covers(&Vec::from_iter(without_spare))
        };
        let tips = self.planned.map_or(layout.tips, |planned| planned.tips);
        let mut bad =
            self.sectors_in(|parity, slot| tips.is_converted(slot) || is_dead(parity, slot));

        let mut remaps = Vec::new();
        let is_bad = |lbn: &Lbn| {
            self.table
                .remaps(&self.routes, layout.site(*lbn), &mut remaps);
            let missing = remaps.iter().filter(|remap| remap.1 == Remap::NoSpare);
            !layout
                .shape
                .covers(&Vec::from_iter(missing.map(|remap| remap.0)))
        };
        bad.extend(Span::runs(
            self.table.sectors_lacking_spare().filter(is_bad),
        ));
        bad
    }
}
