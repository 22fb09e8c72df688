//! Changing several members all or nothing, which closes the write hole: an update goes to the journal
//! first, and is applied again if a kill interrupts it.

use super::{
    RaidDevice,
    journal::{Action, Update},
};
use crate::{device::Member, error::Result, media::Nvram, model::Lbn, timing::Plan};

impl<M: Member> RaidDevice<M> {
    /// Returns the sectors that members could not hold, by member.
    pub(super) fn commit(
        &mut self,
        mut update: Update,
        plan: &mut Plan,
    ) -> Result<Vec<(usize, Lbn)>> {
        self.check_redundancy()?;
        self.nvram.iter_mut().try_for_each(Nvram::check_room)?;
        for (_, member, span, _) in update
            .entries(self.striping.member.sector_bytes)
            .filter(|entry| entry.0 == Action::Write)
        {
            self.on_member(member, plan, |member, _| member.reserve(span))?;
        }
        self.note_writing(
            update
                .entries(self.striping.member.sector_bytes)
                .map(|entry| entry.1),
        )?;
        self.last_generation += 1;
        update.set_generation(self.last_generation);
        self.nvram
            .iter_mut()
            .try_for_each(|nvram| nvram.journal(update.as_bytes()))?;
        self.apply(&update, plan)
    }

    /// A member that is absent gets its generation number only in the controller, so it is stale when it is back.
    pub(super) fn apply(&mut self, update: &Update, plan: &mut Plan) -> Result<Vec<(usize, Lbn)>> {
        let generation = update.generation();
        let mut refused = Vec::new();
        let entries: Vec<_> = update
            .entries(self.striping.member.sector_bytes)
            .filter(|entry| entry.1 < self.members.len())
            .collect();
        for &(action, index, span, bytes) in &entries {
            let lost = self.on_member(index, plan, |member, plan| match action {
                Action::Write => member.write_reserved(span.start, bytes, plan),
                Action::Lose => member.mark_lost(span).map(|()| Vec::new()),
                Action::Discard => member.discard(span).map(|()| Vec::new()),
            })?;
            refused.extend(lost.into_iter().flatten().map(|lbn| (index, lbn)));
        }
        for &(_, index, ..) in &entries {
            self.on_member(index, plan, |member, _| member.set_generation(generation))?;
            self.set_generation(index, generation)?;
        }
        self.nvram
            .iter_mut()
            .try_for_each(|nvram| nvram.journal(&[]))?;
        Ok(refused)
    }
}
