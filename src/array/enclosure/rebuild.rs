//! Getting an enclosure's redundancy back: onto spare space, into lost sectors, and after the host
//! went down.

use std::collections::BTreeSet;

use super::{RaidDevice, journal::Update, membership::Assignment};
use crate::{
    device::{BlockDevice, Member},
    error::{Error, Result},
    media::State,
    model::{Lbn, Span},
    timing::Plan,
};

/// A step that finds nothing written moves on this far before it lets go of the device.
const EMPTY_ROUNDS_PER_STEP: usize = 16;

/// A kill costs the rebuild at most this much of its progress.
const SECTORS_BETWEEN_SAVES: u64 = 32 << 10;

impl<M: Member> RaidDevice<M> {
    fn pending(&self) -> impl Iterator<Item = Assignment> {
        self.membership.assignments().copied().filter(|assignment| {
            assignment.rebuilt_stripes < self.striping.stripes
                && self.members[assignment.member].is_some()
        })
    }

    fn can_reassign(&self) -> bool {
        let alive = self.members.iter().flatten().count();
        let live_in = |row: &Vec<Assignment>| {
            row.iter()
                .filter(|assignment| self.members[assignment.member].is_some())
                .count()
        };
        self.membership
            .rows
            .iter()
            .map(live_in)
            .any(|live| live < self.striping.columns.min(alive))
    }

    pub fn needs_rebuild(&self) -> bool {
        self.is_degraded()
            && !self.exceeds_redundancy()
            && (self.can_reassign() || self.pending().next().is_some())
    }

    /// The share that is done, if there is a rebuild to do.
    pub fn rebuild_progress(&self) -> Option<f64> {
        let least = self
            .pending()
            .map(|assignment| assignment.rebuilt_stripes)
            .min()
            .filter(|_| !self.can_reassign());
        self.needs_rebuild()
            .then(|| least.unwrap_or(0) as f64 / self.striping.stripes as f64)
    }

    pub fn assign_spares(&mut self) -> Result<()> {
        if !self.needs_rebuild() || !self.can_reassign() {
            return Ok(());
        }
        let before = self.membership.clone();
        let alive = Vec::from_iter(self.members.iter().map(Option::is_some));
        self.membership.reassign(&alive);
        self.save_progress()
            .inspect_err(|_| self.membership = before)
    }

    /// What the membership table says is rebuilt must be on the host's disk first.
    pub(super) fn save_progress(&mut self) -> Result<()> {
        self.unsaved_sectors = 0;
        self.flush()().and_then(|()| self.save_membership())
    }

    /// Rebuilds one stripe of each row of the membership table, which keeps all members at work.
    pub fn rebuild_step(&mut self, plan: &mut Plan) -> Result<()> {
        self.assign_spares()?;
        for _ in 0..EMPTY_ROUNDS_PER_STEP {
            let Some(from) = self
                .pending()
                .map(|assignment| assignment.rebuilt_stripes)
                .min()
                .filter(|_| plan.is_empty() && !self.exceeds_redundancy())
            else {
                break;
            };
            let until = (from + self.membership.rows.len() as u64).min(self.striping.stripes);
            (from..until).try_for_each(|stripe| {
                plan.alongside(0, |plan| self.rebuild_stripe(stripe, from, plan))
            })?;
            self.membership
                .rows
                .iter_mut()
                .flatten()
                .filter(|assignment| assignment.rebuilt_stripes == from)
                .for_each(|assignment| assignment.rebuilt_stripes = until);
            if until == self.striping.stripes || self.unsaved_sectors >= SECTORS_BETWEEN_SAVES {
                self.count_missing_columns();
                self.save_progress()?;
            }
        }
        Ok(())
    }

    /// From the first to the last sector of a stripe that any of its members has.
    fn used_band(&self, stripe: u64) -> Option<Span> {
        let whole = self.striping.band(stripe);
        let members = (0..self.striping.columns)
            .filter_map(|column| self.members[self.holder(column, whole.start)?].as_ref());
        let runs = members
            .flat_map(|member| [State::Written, State::Lost].map(|state| member.runs(whole, state)))
            .flatten();
        runs.reduce(|all, run| Span::between(all.start.min(run.start), all.end().max(run.end())))
    }

    fn rebuild_stripe(&mut self, stripe: u64, cursor: u64, plan: &mut Plan) -> Result<()> {
        let assignments =
            self.membership
                .row(stripe)
                .iter()
                .enumerate()
                .filter(|(_, assignment)| {
                    assignment.rebuilt_stripes == cursor
                        && self.members[assignment.member].is_some()
                });
        let due: Vec<(usize, usize)> = assignments
            .map(|(column, assignment)| (column, assignment.member))
            .collect();
        let whole = self.striping.band(stripe);
        // A rebuild that a kill has set back finds its own work, which may be outdated.
        for &(_, member) in &due {
            self.on_member(member, plan, |member, _| member.discard(whole))?;
        }
        let Some(band) = self.used_band(stripe).filter(|_| !due.is_empty()) else {
            return Ok(());
        };
        let strips = self.gather(band, Vec::new(), plan)?;
        let mut update = Update::new();
        due.into_iter()
            .for_each(|(column, member)| update.add_strip(member, band.start, &strips[column]));
        self.unsaved_sectors += band.sectors;
        plan.then();
        self.commit(update, plan).map(drop)
    }

    /// The stripes in which a member has lost sectors.
    pub fn damaged_stripes(&self) -> BTreeSet<u64> {
        let everything = Span::new(Lbn(0), self.striping.stripes * self.striping.chunk);
        let lost = self
            .members
            .iter()
            .flatten()
            .flat_map(|member| member.runs(everything, State::Lost));
        lost.flat_map(|run| run.cut_at(self.striping.chunk))
            .map(|run| run.start.0 / self.striping.chunk)
            .collect()
    }

    /// Restores the sectors that members have lost in a stripe.
    pub fn restore_lost(&mut self, stripe: u64, plan: &mut Plan) -> Result<()> {
        self.used_band(stripe)
            .map_or(Ok(()), |band| self.gather(band, Vec::new(), plan).map(drop))
    }

    pub fn lost_runs(&self) -> Vec<Span> {
        if self.exceeds_redundancy() {
            return vec![Span::new(Lbn(0), self.sectors())];
        }
        let mut lost: Vec<Lbn> = self
            .damaged_stripes()
            .into_iter()
            .flat_map(|stripe| self.lost_in(self.striping.band(stripe)))
            .chain(self.membership.lost.within(self.everything()))
            .collect();
        lost.sort_unstable();
        lost.dedup();
        Span::runs(lost)
    }

    pub fn consent_needed(&self) -> Option<Error> {
        (self.is_suspect && self.is_degraded()).then(|| Error::bad_image(
            "the host went down while this enclosure was written, and a member is missing or stale, so its last writes cannot be checked; \
             put the current file back, or accept that with `memsfs fsck --repair`",
        ).naming_repair())
    }

    /// Computes all parity anew. With a member missing that is not possible: its data is then taken
    /// from the parity as it is, but only if the user says so.
    pub(super) fn resynchronize(&mut self, accepts_risk: bool) -> Result<()> {
        if !self.is_writable() {
            return Ok(());
        }
        if let Some(refusal) = self.consent_needed().filter(|_| !accepts_risk) {
            return Err(refusal);
        }
        let used = (0..self.striping.stripes)
            .filter_map(|stripe| self.used_band(stripe))
            .filter(|_| !self.is_degraded());
        for band in used.collect::<Vec<_>>() {
            let parity = self.fresh_parity(band, &[], &mut Plan::default())?;
            let mut update = Update::new();
            self.add_parity(&mut update, band, &parity);
            self.commit(update, &mut Plan::default())?;
        }
        // An empty update wipes the journal, which may be older than the members.
        self.commit(Update::new(), &mut Plan::default())?;
        self.is_suspect = false;
        self.membership.boot = None;
        self.save_progress()
    }
}
