//! Changing several members all or nothing, which closes the write hole: an update goes to the
//! nonvolatile memory first, and is applied again if a kill interrupts it.

use zerocopy::{
    FromBytes, Immutable, IntoBytes, KnownLayout,
    little_endian::{U16, U64},
};

use super::{RaidDevice, parity::Strip};
use crate::{
    device::Member,
    error::Result,
    media::Nvram,
    model::{Lbn, Span},
    timing::Plan,
};

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Action {
    Write,
    Lose,
    Discard,
}

/// A write's bytes follow it.
#[derive(FromBytes, IntoBytes, KnownLayout, Immutable)]
#[repr(C)]
struct Entry {
    action: u8,
    member: U16,
    start: U64,
    sectors: U64,
}

/// The stamp that the members get, and then entries.
pub(super) struct Update(Vec<u8>);

impl Update {
    pub fn new() -> Self {
        Self(vec![0; size_of::<u64>()])
    }

    /// The one that a kill interrupted, if there is one.
    pub fn journaled(nvram: &Nvram) -> Result<Option<Self>> {
        Ok(Some(Self(nvram.journaled()?)).filter(|update| !update.0.is_empty()))
    }

    pub fn generation(&self) -> u64 {
        self.0
            .first_chunk()
            .map_or(0, |generation| u64::from_le_bytes(*generation))
    }

    pub fn add(&mut self, action: Action, member: usize, span: Span, bytes: &[u8]) {
        let entry = Entry {
            action: action as u8,
            member: (member as u16).into(),
            start: span.start.0.into(),
            sectors: span.sectors.into(),
        };
        self.0.extend(entry.as_bytes());
        self.0.extend(bytes);
    }

    /// Writes what is known of a strip, and loses the rest.
    pub fn add_strip(&mut self, member: usize, mut start: Lbn, strip: &Strip) {
        let (mut bytes, sector_bytes) = (&strip.bytes[..], strip.bytes.len() / strip.unknown.len());
        for run in strip.unknown.chunk_by(|a, b| a == b) {
            let (span, part) = (
                Span::new(start, run.len() as u64),
                bytes
                    .split_off(..run.len() * sector_bytes)
                    .unwrap_or_default(),
            );
            if run[0] {
                self.add(Action::Lose, member, span, &[])
            } else {
                self.add(Action::Write, member, span, part)
            }
            start = span.end();
        }
    }

    fn entries(&self, sector_bytes: u64) -> impl Iterator<Item = (Action, usize, Span, &[u8])> {
        let mut rest = self.0.get(size_of::<u64>()..).unwrap_or_default();
        std::iter::from_fn(move || {
            let (entry, after) = Entry::ref_from_prefix(rest).ok()?;
            let (action, bytes) = (
                *[Action::Write, Action::Lose, Action::Discard].get(usize::from(entry.action))?,
                entry.sectors.get().checked_mul(sector_bytes)?,
            );
            let data;
            (data, rest) = after.split_at_checked(if action == Action::Write {
                bytes as usize
            } else {
                0
            })?;
            Some((
                action,
                entry.member.get().into(),
                Span::new(Lbn(entry.start.get()), entry.sectors.get()),
                data,
            ))
        })
    }
}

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
        self.sequence += 1;
        update.0[..size_of::<u64>()].copy_from_slice(&self.sequence.to_le_bytes());
        self.nvram
            .iter_mut()
            .try_for_each(|nvram| nvram.journal(&update.0))?;
        self.apply(&update, plan)
    }

    /// A member that is absent gets its stamp only in the controller, so it is stale when it is back.
    pub(super) fn apply(&mut self, update: &Update, plan: &mut Plan) -> Result<Vec<(usize, Lbn)>> {
        let (generation, mut unheld) = (update.generation(), Vec::new());
        let (entries, files) = (
            || update.entries(self.striping.member.sector_bytes),
            self.members.len(),
        );
        let entries: Vec<_> = entries().filter(|entry| entry.1 < files).collect();
        for &(action, index, span, bytes) in &entries {
            let lost = self.on_member(index, plan, |member, plan| match action {
                Action::Write => member.write_reserved(span.start, bytes, plan),
                Action::Lose => member.mark_lost(span).map(|()| Vec::new()),
                Action::Discard => member.discard(span).map(|()| Vec::new()),
            })?;
            unheld.extend(lost.into_iter().flatten().map(|lbn| (index, lbn)));
        }
        for &(_, index, ..) in &entries {
            self.on_member(index, plan, |member, _| member.set_generation(generation))?;
            self.set_generation(index, generation)?;
        }
        self.nvram
            .iter_mut()
            .try_for_each(|nvram| nvram.journal(&[]))?;
        Ok(unheld)
    }
}
