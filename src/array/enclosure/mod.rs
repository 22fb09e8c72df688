//! An enclosure: its members, which of them are alive, and what that leaves of its redundancy.

mod bad_sectors;
mod io;
mod journal;
mod membership;
mod parity;
mod rebuild;
mod shape;

use self::{
    journal::Update,
    membership::{Roster, Seat},
    parity::Parity,
    shape::{MAX_FILES, Striping},
};
use super::{
    directory::{boot_id, member_file},
    status::MemberState,
};
use crate::{
    device::{Member, first_stamp_after},
    error::{Error, ErrorKind, Result},
    media::Nvram,
    model::{Geometry, Lbn, Span},
    timing::Plan,
};
pub use shape::{Enclosure, Raid, Sparing};

pub(crate) struct RaidDevice<M> {
    pub members: Vec<Option<M>>,
    /// A simulation has none.
    pub nvram: Option<Nvram>,
    striping: Striping,
    parity: Parity,
    roster: Roster,
    stamps: Vec<u64>,
    /// The first stamp of this opening, and the last.
    first_stamp: u64,
    sequence: u64,
    /// The most columns that any stripe is without.
    shortfall: usize,
    /// Whether the host went down while the enclosure was written, and the parity cannot be trusted.
    is_suspect: bool,
    /// The sectors rebuilt since the roster was last saved.
    unsaved_sectors: u64,
}

/// When the host goes down, the members' stamps may be this far ahead of the controller's.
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
            Roster::new(shape, &striping),
            members.into_iter().map(Some).collect(),
            nvram,
        )?;
        device.save_roster().map(|()| device)
    }

    fn assemble(
        striping: Striping,
        roster: Roster,
        mut members: Vec<Option<M>>,
        nvram: Option<Nvram>,
    ) -> Result<Self> {
        members.resize_with(roster.files, || None);
        let stamps = (0..roster.files)
            .map(|member| nvram.as_ref().map_or(Ok(0), |nvram| nvram.stamp(member)))
            .collect::<Result<Vec<u64>>>()?;
        let (parity, is_suspect) = (
            Parity::new(&striping)?,
            roster.boot.as_ref().is_some_and(|boot| *boot != boot_id()),
        );
        let sequence = stamps.iter().copied().max().unwrap_or(0);
        Ok(Self {
            members,
            nvram,
            striping,
            parity,
            roster,
            stamps,
            first_stamp: sequence,
            sequence,
            shortfall: 0,
            is_suspect,
            unsaved_sectors: 0,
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
        let roster = Some(nvram.state::<Roster>()?)
            .filter(|roster| roster.fits(&striping))
            .ok_or_else(|| nvram.damaged())?;
        let interrupted = Update::journaled(&nvram)?;
        let mut device = Self::assemble(striping, roster, members, Some(nvram))?;
        let pending = interrupted.as_ref().map(Update::stamp);
        for index in 0..device.members.len() {
            match device.members[index]
                .as_ref()
                .map(M::stamp)
                .filter(|_| !device.roster.replaced.contains(&index))
            {
                Some(Ok(stamp)) if device.is_suspect && device.may_have_got(index, stamp) => {
                    device.set_stamp(index, stamp)?
                }
                Some(Ok(stamp)) if stamp == device.stamps[index] || Some(stamp) == pending => {
                    device.stamps[index] = stamp
                }
                Some(Ok(stamp)) if stamp > device.sequence => {
                    return Err(Error::bad_image(format!(
                        "{} is newer than {nvram}; put the current {nvram} back, or take the member out if it is from another copy of the enclosure",
                        member_file(index),
                        nvram = Nvram::FILE
                    )));
                }
                _ => device.members[index] = None,
            }
        }
        let stamps = device.stamps.iter().copied().chain(pending);
        device.sequence = first_stamp_after(stamps.fold(device.sequence, u64::max));
        device.first_stamp = device.sequence;
        device.take_stock();
        match (device.is_overwhelmed(), device.is_suspect) {
            (true, _) => {}
            (false, false) => interrupted
                .iter()
                .try_for_each(|update| device.apply(update, &mut Plan::default()).map(drop))?,
            (false, true) => device.resynchronize(accepts_risk)?,
        }
        Ok(device)
    }

    /// Whether a member can have had this stamp when the host went down.
    fn may_have_got(&self, member: usize, stamp: u64) -> bool {
        let first = self.roster.first_stamp;
        let last = self.sequence.max(first).saturating_add(UNFLUSHED_UPDATES);
        stamp == self.roster.floors.get(member).copied().unwrap_or(0)
            || (first..last).contains(&stamp)
    }

    fn is_writable(&self) -> bool {
        self.nvram.as_ref().is_none_or(Nvram::is_writable)
    }

    fn save_roster(&mut self) -> Result<()> {
        self.nvram
            .iter_mut()
            .try_for_each(|nvram| nvram.set_state(&self.roster))
    }

    fn set_stamp(&mut self, member: usize, stamp: u64) -> Result<()> {
        self.stamps[member] = stamp;
        self.nvram
            .iter_mut()
            .try_for_each(|nvram| nvram.set_stamp(member, stamp))
    }

    /// The journal outlives a kill, but is no safer from the host's loss of power than the members
    /// are. So the roster says, durably, during which boot they were being written.
    /// The stamps are no safer either, so it also says which of the `written` members are absent.
    fn note_writing(&mut self, written: impl Iterator<Item = usize>) -> Result<()> {
        let absent: Vec<usize> = written
            .filter(|member| {
                self.members[*member].is_none() && !self.roster.replaced.contains(member)
            })
            .collect();
        let has_begun = self.roster.boot.is_some() && self.roster.first_stamp == self.first_stamp;
        if has_begun && absent.is_empty() {
            return Ok(());
        }
        let before = self.roster.clone();
        if !has_begun {
            self.roster.boot.get_or_insert_with(boot_id);
            (self.roster.floors, self.roster.first_stamp) = (self.stamps.clone(), self.first_stamp);
        }
        self.roster.replaced.extend(absent);
        self.save_progress().inspect_err(|_| self.roster = before)
    }

    /// Comes after the last flush.
    pub fn close(&mut self) -> Result<()> {
        if self.is_writable() && !self.is_suspect && !self.is_overwhelmed() {
            self.roster.boot = None;
            self.save_roster()?;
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
        let is_current = |stamp: u64| {
            (stamp == self.stamps[index])
                .then_some(())
                .ok_or_else(|| Error::failed("its file was replaced by a copy"))
        };
        match member
            .stamp()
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
        self.take_stock();
    }

    fn take_stock(&mut self) {
        let lacks = |seat: &&Seat| self.members[seat.0].is_none() || seat.1 < self.striping.stripes;
        self.shortfall = self
            .roster
            .rows
            .iter()
            .map(|row| row.iter().filter(lacks).count())
            .max()
            .unwrap_or(0);
    }

    /// The member whose seat a column of a stripe is, alive or not, unless it awaits the rebuild.
    fn seat(&self, column: usize, lbn: Lbn) -> Option<usize> {
        let stripe = lbn.0 / self.striping.chunk;
        Some(self.roster.row(stripe)[column])
            .filter(|seat| stripe < seat.1)
            .map(|seat| seat.0)
    }

    fn holder(&self, column: usize, lbn: Lbn) -> Option<usize> {
        self.seat(column, lbn)
            .filter(|&member| self.members[member].is_some())
    }

    /// The member that a sector belongs on, and its number there.
    pub fn home_of(&self, lbn: Lbn) -> (usize, Lbn) {
        let (column, span) = self.striping.locate(Span::new(lbn, 1));
        (
            self.roster.row(span.start.0 / self.striping.chunk)[column].0,
            span.start,
        )
    }

    pub fn restored_sectors(&self) -> u64 {
        self.roster.restored_sectors
    }

    pub fn is_degraded(&self) -> bool {
        self.shortfall > 0
    }

    pub fn is_overwhelmed(&self) -> bool {
        self.shortfall > self.striping.parity()
    }

    /// Nothing is written beyond the redundancy, so that putting the files back brings all back.
    pub fn refuse_if_overwhelmed(&self) -> Result<()> {
        if !self.is_overwhelmed() {
            return Ok(());
        }
        let needed = |member: &usize| {
            self.members[*member].is_none()
                && self
                    .roster
                    .rows
                    .iter()
                    .flatten()
                    .any(|seat| seat.0 == *member)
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
            .roster
            .rows
            .iter()
            .flatten()
            .filter(|seat| seat.0 == member)
            .map(|seat| seat.1)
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
            room if (1..=room).contains(&count) => self.refuse_if_overwhelmed(),
            room => Err(Error::invalid(format!(
                "--spare-members {count} is out of range; choose from 1 to {room}"
            ))),
        }
    }

    pub fn add_spare(&mut self, member: M) -> Result<()> {
        self.members.push(Some(member));
        self.stamps.push(0);
        self.roster.files += 1;
        self.save_roster()
    }

    /// As if the host had gone down and come up again.
    #[cfg(test)]
    pub fn pretend_reboot(nvram: &mut Nvram) {
        let roster: Roster = nvram.state().unwrap();
        nvram
            .set_state(&Roster {
                boot: roster.boot.map(|_| "another".into()),
                ..roster
            })
            .unwrap();
    }
}
