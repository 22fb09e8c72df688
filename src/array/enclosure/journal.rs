//! An update of several members, as the journal in `controller.nvram` stores it.

use zerocopy::{
    FromBytes, Immutable, IntoBytes, KnownLayout,
    little_endian::{U16, U64},
};

use super::parity::Strip;
use crate::{
    error::Result,
    media::Nvram,
    model::{Lbn, Span},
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

/// The generation number that the members get, and then entries.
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

    pub fn set_generation(&mut self, generation: u64) {
        self.0[..size_of::<u64>()].copy_from_slice(&generation.to_le_bytes());
    }

    pub fn as_bytes(&self) -> &[u8] {
        &self.0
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
        let mut bytes = &strip.bytes[..];
        let sector_bytes = strip.bytes.len() / strip.unknown.len();
        for run in strip.unknown.chunk_by(|a, b| a == b) {
            let span = Span::new(start, run.len() as u64);
            let part = bytes
                .split_off(..run.len() * sector_bytes)
                .unwrap_or_default();
            if run[0] {
                self.add(Action::Lose, member, span, &[])
            } else {
                self.add(Action::Write, member, span, part)
            }
            start = span.end();
        }
    }

    pub fn entries(&self, sector_bytes: u64) -> impl Iterator<Item = (Action, usize, Span, &[u8])> {
        let mut rest = self.0.get(size_of::<u64>()..).unwrap_or_default();
        std::iter::from_fn(move || {
            let (entry, after) = Entry::ref_from_prefix(rest).ok()?;
            let action =
                *[Action::Write, Action::Lose, Action::Discard].get(usize::from(entry.action))?;
            let bytes = entry.sectors.get().checked_mul(sector_bytes)?;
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
