//! Filling a hybrid's map from the saved one, none of whose numbers is trusted.

use super::{
    saved_map::SavedMap,
    slots::Slots,
    tiers::{MemsExtent, Tiers},
};
use crate::{
    device::Member,
    model::{Lbn, Span},
};

impl<M: Member, D: Member> Tiers<M, D> {
    /// Fills the map, and returns the slots in use. None if what was saved makes no sense.
    pub(super) fn restore(
        &mut self,
        saved: &SavedMap,
        slots: &Slots,
        is_aligned: bool,
    ) -> Option<Vec<(u64, Span)>> {
        let on_disk = self.disk.everything();
        let mut held = Vec::new();
        let within = |start: u64, sectors: u64, whole: Span| {
            (sectors > 0 && start >= whole.start.0 && start.checked_add(sectors)? <= whole.end().0)
                .then(|| Span::new(Lbn(start), sectors))
        };
        for &[start, sectors] in &saved.lost {
            self.lost.insert(within(start, sectors, on_disk)?.range());
        }
        for (&[start, sectors, place], is_dirty) in saved
            .dirty
            .iter()
            .map(|run| (run, true))
            .chain(saved.clean.iter().map(|run| (run, false)))
        {
            let run = within(start, sectors, on_disk)?;
            let places = within(
                place,
                sectors,
                Span::new(slots.first, slots.sectors * slots.count),
            )?;
            if self.map.overlaps(&run.range())
                || (is_aligned && start % slots.sectors != place % slots.sectors)
            {
                return None;
            }
            self.map.insert(
                run.range(),
                MemsExtent {
                    shift: place.wrapping_sub(start),
                    is_dirty,
                },
            );
            held.extend(places.cut_at(slots.sectors).map(|part| {
                (
                    slots.slot_of(part.start),
                    Span::new(run.start + (part.start - places.start), part.sectors),
                )
            }));
        }
        held.sort_unstable_by_key(|entry| entry.0);
        Some(held)
    }
}
