//! An enclosure: its members, which of them are alive, and what that leaves of its redundancy.

mod backup;
mod bad_sectors;
mod commit;
mod io;
mod journal;
mod lost_sectors;
mod membership;
mod parity;
mod rebuild;
mod shape;

use self::{
    backup::Backup,
    journal::Update,
    membership::{Assignment, Membership},
    parity::Parity,
    shape::{MAX_FILES, Striping},
};
use super::{files::member_file, member_status::MemberState};
use crate::{
    device::{Member, boot_id, first_generation_after},
    error::{Error, ErrorKind, Result},
    media::{Feature, Nvram},
    model::{Geometry, Lbn, Span},
    timing::Plan,
};
pub(super) use backup::{age_of_backup, recover_membership};
pub(crate) use shape::MAX_MEMBERS;
pub use shape::{Enclosure, Raid, Sparing};

pub(crate) struct RaidDevice<M> {
    pub members: Vec<Option<M>>,
    /// A simulation has none.
    pub nvram: Option<Nvram>,
    striping: Striping,
    parity: Parity,
    membership: Membership,
    generations: Vec<u64>,
    /// The first generation number since the open, and the last.
    first_generation: u64,
    last_generation: u64,
    /// The most columns that any stripe is without.
    missing_columns: usize,
    /// Whether the host went down while the enclosure was written, and the parity cannot be trusted.
    is_suspect: bool,
    /// The sectors rebuilt since the membership table was last saved.
    unsaved_sectors: u64,
    /// What the members are known to have.
    last_backup: Option<Backup>,
}

/// When the host goes down, the members' generation numbers may be this far ahead of the controller's.
const UNFLUSHED_UPDATES: u64 = 1 << 24;

impl<M: Member> RaidDevice<M> {
    /// An enclosure of blank members.
    pub fn new(
        shape: &Enclosure,
        geometry: Geometry,
        members: Vec<M>,
        nvram: Option<Nvram>,
    ) -> Result<Self> {
        let striping = Striping::new(shape, geometry)?;
        let mut device = Self::assemble(
            striping,
            Membership::new(shape, &striping),
            members.into_iter().map(Some).collect(),
            nvram,
        )?;
        device.save_membership().map(|()| device)
    }

    fn assemble(
        striping: Striping,
        membership: Membership,
        mut members: Vec<Option<M>>,
        nvram: Option<Nvram>,
    ) -> Result<Self> {
        members.resize_with(membership.files, || None);
        let generations = (0..membership.files)
            .map(|member| {
                nvram
                    .as_ref()
                    .map_or(Ok(0), |nvram| nvram.generation(member))
            })
            .collect::<Result<Vec<u64>>>()?;
        let parity = Parity::new(&striping)?;
        let is_suspect = membership
            .boot
            .as_ref()
            .is_some_and(|boot| *boot != boot_id());
        let last_generation = generations.iter().copied().max().unwrap_or(0);
        Ok(Self {
            members,
            nvram,
            striping,
            parity,
            membership,
            generations,
            first_generation: last_generation,
            last_generation,
            missing_columns: 0,
            is_suspect,
            unsaved_sectors: 0,
            last_backup: None,
        })
    }

    /// Takes the members that were found, by their index. If too few are current, nothing changes.
    /// `accepts_risk` lets a degraded enclosure go on after the host went down under it.
    pub fn open(
        shape: &Enclosure,
        geometry: Geometry,
        members: Vec<Option<M>>,
        nvram: Nvram,
        accepts_risk: bool,
    ) -> Result<Self> {
        let striping = Striping::new(shape, geometry)?;
        let membership = Some(nvram.state::<Membership>()?)
            .filter(|membership| membership.fits(&striping))
            .ok_or_else(|| nvram.damaged())?;
        let interrupted = Update::journaled(&nvram)?;
        let mut device = Self::assemble(striping, membership, members, Some(nvram))?;
        let pending = interrupted.as_ref().map(Update::generation);
        for index in 0..device.members.len() {
            match device.members[index]
                .as_ref()
                .map(M::generation)
                .filter(|_| !device.membership.replaced.contains(&index))
            {
                Some(Ok(generation))
                    if device.is_suspect && device.is_plausible_generation(index, generation) =>
                {
                    device.set_generation(index, generation)?
                }
                Some(Ok(generation))
                    if generation == device.generations[index] || Some(generation) == pending =>
                {
                    device.generations[index] = generation
                }
                Some(Ok(generation)) if generation > device.last_generation => {
                    return Err(Error::bad_image(format!(
                        "{} is newer than {nvram}; put the current {nvram} back, or take the member out if it is from another copy of the enclosure",
                        member_file(index),
                        nvram = Nvram::FILE
                    )));
                }
                _ => device.members[index] = None,
            }
        }
        let generations = device.generations.iter().copied().chain(pending);
        device.last_generation =
            first_generation_after(generations.fold(device.last_generation, u64::max));
        device.first_generation = device.last_generation;
        device.count_missing_columns();
        match (device.exceeds_redundancy(), device.is_suspect) {
            (true, _) => {}
            (false, false) => interrupted
                .iter()
                .try_for_each(|update| device.apply(update, &mut Plan::default()).map(drop))?,
            (false, true) => device.resynchronize(accepts_risk)?,
        }
        Ok(device)
    }

    /// Whether a member can have had this generation number when the host went down.
    fn is_plausible_generation(&self, member: usize, generation: u64) -> bool {
        let first = self.membership.first_generation;
        let last = self
            .last_generation
            .max(first)
            .saturating_add(UNFLUSHED_UPDATES);
        generation
            == self
                .membership
                .flushed_generations
                .get(member)
                .copied()
                .unwrap_or(0)
            || (first..last).contains(&generation)
    }

    fn is_writable(&self) -> bool {
        self.nvram.as_ref().is_none_or(Nvram::is_writable)
    }

    /// Saves it in the controller, and then its backup in the members if that has changed.
    fn save_membership(&mut self) -> Result<()> {
        let backup = |of: &Membership| Backup::new(of, &self.striping, &self.generations);
        let is_due = self.last_backup != Some(backup(&self.membership));
        self.membership.backup_sequence = self
            .membership
            .backup_sequence
            .saturating_add(is_due.into());
        let backup = backup(&self.membership);
        let Some(nvram) = &mut self.nvram else {
            return Ok(());
        };
        // The flag is set before the list is stored, and cleared after.
        let has_lost_sectors = !self.membership.lost.is_empty();
        if has_lost_sectors {
            nvram.set_feature(Feature::LostSectors, true)?;
        }
        nvram.set_state(&self.membership)?;
        if !has_lost_sectors {
            nvram.set_feature(Feature::LostSectors, false)?;
        }
        if is_due {
            let manifest: serde_json::Value = nvram.header()?;
            let record = serde_json::json!({ "manifest": manifest, "state": backup });
            for index in 0..self.members.len() {
                self.on_member(index, &mut Plan::default(), |member, _| {
                    member.set_backup(&record)
                })?;
            }
            self.last_backup = Some(backup);
        }
        Ok(())
    }

    /// Gives the members a changed manifest.
    pub fn back_up(&mut self) -> Result<()> {
        self.last_backup = None;
        self.save_progress()
    }

    fn set_generation(&mut self, member: usize, generation: u64) -> Result<()> {
        self.generations[member] = generation;
        self.nvram
            .iter_mut()
            .try_for_each(|nvram| nvram.set_generation(member, generation))
    }

    /// The journal outlives a kill, but is no safer from the host's loss of power than the members
    /// are. So the membership table says, durably, during which boot they were being written.
    /// The generation numbers are no safer either, so it also says which of the `written` members are absent.
    fn note_writing(&mut self, written: impl Iterator<Item = usize>) -> Result<()> {
        let absent: Vec<usize> = written
            .filter(|member| {
                self.members[*member].is_none() && !self.membership.replaced.contains(member)
            })
            .collect();
        let has_begun = self.membership.boot.is_some()
            && self.membership.first_generation == self.first_generation;
        if has_begun && absent.is_empty() {
            return Ok(());
        }
        let before = self.membership.clone();
        if !has_begun {
            self.membership.boot.get_or_insert_with(boot_id);
            (
                self.membership.flushed_generations,
                self.membership.first_generation,
            ) = (self.generations.clone(), self.first_generation);
        }
        self.membership.replaced.extend(absent);
        self.save_progress()
            .inspect_err(|_| self.membership = before)
    }

    /// Comes after the last flush.
    pub fn close(&mut self) -> Result<()> {
        if self.is_writable() && !self.is_suspect && !self.exceeds_redundancy() {
            self.membership.boot = None;
            self.save_membership()?;
        }
        Ok(())
    }

    /// Does something with a member, if it is alive. One that fails at it is dead from then on.
    pub fn on_member<T>(
        &mut self,
        index: usize,
        plan: &mut Plan,
        work: impl FnOnce(&mut M, &mut Plan) -> Result<T>,
    ) -> Result<Option<T>> {
        let Some(member) = &mut self.members[index] else {
            return Ok(None);
        };
        let is_current = |generation: u64| {
            (generation == self.generations[index])
                .then_some(())
                .ok_or_else(|| Error::failed("its file was replaced by a copy"))
        };
        match member
            .generation()
            .and_then(is_current)
            .and_then(|()| plan.alongside(index, |plan| work(member, plan)))
        {
            Err(error) if error.kind() != ErrorKind::HostFull => {
                self.lose_member(index, &error);
                Ok(None)
            }
            result => result.map(Some),
        }
    }

    pub fn lose_member(&mut self, index: usize, cause: &dyn std::fmt::Display) {
        log::warn!("member {index} has failed: {cause}");
        self.members[index] = None;
        self.count_missing_columns();
    }

    fn count_missing_columns(&mut self) {
        let lacks = |assignment: &&Assignment| {
            self.members[assignment.member].is_none()
                || assignment.rebuilt_stripes < self.striping.stripes
        };
        self.missing_columns = self
            .membership
            .rows
            .iter()
            .map(|row| row.iter().filter(lacks).count())
            .max()
            .unwrap_or(0);
    }

    /// The member that a column of a stripe is assigned to, alive or not, unless it awaits the rebuild.
    fn assigned_member(&self, column: usize, lbn: Lbn) -> Option<usize> {
        let stripe = lbn.0 / self.striping.chunk;
        Some(self.membership.row(stripe)[column])
            .filter(|assignment| stripe < assignment.rebuilt_stripes)
            .map(|assignment| assignment.member)
    }

    fn holder(&self, column: usize, lbn: Lbn) -> Option<usize> {
        self.assigned_member(column, lbn)
            .filter(|&member| self.members[member].is_some())
    }

    /// The member that a sector belongs on, and its number there.
    pub fn home_of(&self, lbn: Lbn) -> (usize, Lbn) {
        let (column, span) = self.striping.locate(Span::new(lbn, 1));
        (
            self.membership.row(span.start.0 / self.striping.chunk)[column].member,
            span.start,
        )
    }

    /// The sectors of a chunk, and after how many stripes their placement repeats.
    pub fn chunk_and_period(&self) -> (u64, u64) {
        (self.striping.chunk, self.membership.rows.len() as u64)
    }

    pub fn restored_sectors(&self) -> u64 {
        self.membership.restored_sectors
    }

    pub fn is_degraded(&self) -> bool {
        self.missing_columns > 0
    }

    pub fn exceeds_redundancy(&self) -> bool {
        self.missing_columns > self.striping.parity()
    }

    /// Nothing is written beyond the redundancy, so that putting the files back brings all back.
    pub fn check_redundancy(&self) -> Result<()> {
        if !self.exceeds_redundancy() {
            return Ok(());
        }
        let needed = |member: &usize| {
            self.members[*member].is_none()
                && self
                    .membership
                    .assignments()
                    .any(|assignment| assignment.member == *member)
        };
        let names: Vec<String> = (0..self.members.len())
            .filter(needed)
            .map(member_file)
            .collect();
        let message = format!(
            "more members are missing, damaged or stale than the parity covers: {}; put them back",
            names.join(", ")
        );
        Err(Error::new(ErrorKind::DataLost, message))
    }

    /// The members' worth of spare space, once every dead member is replaced. Below zero, some cannot be.
    pub fn spares(&self) -> isize {
        self.members.iter().flatten().count() as isize - self.striping.columns as isize
    }

    pub fn state_of(&self, member: usize) -> MemberState {
        let least_rebuilt = self
            .membership
            .assignments()
            .filter(|assignment| assignment.member == member)
            .map(|assignment| assignment.rebuilt_stripes)
            .min();
        match least_rebuilt {
            _ if self.members[member].is_none() => MemberState::Failed,
            None => MemberState::Spare,
            Some(stripes) if stripes < self.striping.stripes => MemberState::Rebuilding,
            Some(_) => MemberState::Active,
        }
    }

    /// Fails unless it can take `count` more members.
    pub fn check_room_for(&self, count: usize) -> Result<()> {
        match MAX_FILES - self.members.len() {
            room if (1..=room).contains(&count) => self.check_redundancy(),
            room => Err(Error::invalid_option(format!(
                "--spare-members {count} is out of range; choose from 1 to {room}"
            ))),
        }
    }

    pub fn add_spare(&mut self, member: M) -> Result<()> {
        self.members.push(Some(member));
        self.generations.push(0);
        self.membership.files += 1;
        self.save_membership()
    }

    /// As if the host had gone down and come up again.
    #[cfg(test)]
    pub fn pretend_reboot(nvram: &mut Nvram) {
        let membership: Membership = nvram.state().unwrap();
        nvram
            .set_state(&Membership {
                boot: membership.boot.map(|_| "another".into()),
                ..membership
            })
            .unwrap();
    }
}
