//! What an enclosure is made of, and how its sectors are striped over its members.

use serde::{Deserialize, Serialize};

use crate::{
    error::{Error, Result},
    model::{Geometry, Lbn, Span},
    text::named,
};

pub(crate) const MAX_MEMBERS: usize = 64;

/// Members of all kinds over an enclosure's whole life, the dead ones too.
pub(super) const MAX_FILES: usize = 256;

const MIN_CHUNK_BYTES: u64 = 64 << 10;
const MAX_CHUNK_BYTES: u64 = 240 << 10;

/// The redundancy of an enclosure.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Raid {
    /// Every member holds everything.
    Mirror,
    /// One member's worth of rotating parity.
    Five,
    /// Two members' worth.
    Six,
}

named!(Raid, "RAID level", { Mirror => "1", Five => "5", Six => "6" });

/// Where an enclosure keeps its spare space.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Sparing {
    /// On members of its own, which are idle until they are needed.
    #[default]
    Dedicated,
    /// Spread over all members, which all work.
    Distributed,
}

named!(Sparing, "sparing", { Dedicated => "dedicated", Distributed => "distributed" });

/// Several sleds as one device that outlives its members.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[must_use]
pub struct Enclosure {
    pub(crate) raid: Raid,
    pub(crate) members: usize,
    pub(crate) spare_members: usize,
    pub(crate) sparing: Sparing,
}

impl Enclosure {
    /// `members` counts data and parity, without spares: at most 64.
    pub fn new(raid: Raid, members: usize) -> Self {
        Self {
            raid,
            members,
            spare_members: 0,
            sparing: Sparing::default(),
        }
    }

    /// Spares on top of the members: at most 64.
    pub fn spare_members(self, spare_members: usize) -> Self {
        Self {
            spare_members,
            ..self
        }
    }

    /// Where the spare space is kept.
    pub fn sparing(self, sparing: Sparing) -> Self {
        Self { sparing, ..self }
    }

    /// How many members it starts with, once they are known to be within the limits.
    pub(crate) fn files(&self) -> Result<usize> {
        let least = [2, 3, 4][self.raid as usize];
        if !(least..=MAX_MEMBERS).contains(&self.members) {
            return Err(Error::invalid_option(format!(
                "--members {} is out of range for RAID {}; choose from {least} to {MAX_MEMBERS}",
                self.members, self.raid
            )));
        }
        if self.spare_members > MAX_MEMBERS {
            return Err(Error::invalid_option(format!(
                "--spare-members {} is out of range; choose from 0 to {MAX_MEMBERS}",
                self.spare_members
            )));
        }
        Ok(self.members + self.spare_members)
    }
}

/// A stripe is one chunk from each column, data first, at the same sectors of their members. So a
/// sector in the middle of the enclosure lies in the middle of its member.
#[derive(Debug, Clone, Copy)]
pub(super) struct Striping {
    pub data: usize,
    pub columns: usize,
    pub chunk: u64,
    pub stripes: u64,
    pub member: Geometry,
}

impl Striping {
    pub fn new(shape: &Enclosure, member: Geometry) -> Result<Self> {
        shape.files()?;
        let data = [1, shape.members - 1, shape.members - 2][shape.raid as usize];
        // Whole blocks, and if it can be, whole rows.
        let block = 4096_u64.div_ceil(member.sector_bytes);
        let bytes = member.sector_bytes;
        let sizes = || {
            (block..)
                .step_by(block as usize)
                .skip_while(|chunk| chunk * bytes < MIN_CHUNK_BYTES)
        };
        let of_rows = sizes()
            .take_while(|chunk| chunk * bytes <= MAX_CHUNK_BYTES)
            .find(|chunk| chunk.is_multiple_of(member.sectors_per_row));
        let chunk = of_rows.or(sizes().next()).unwrap_or(block);
        match member.sectors() / chunk {
            0 => Err(Error::invalid(
                "a member must hold a chunk of 64 KiB or more; raise travel_um",
            )),
            stripes => Ok(Self {
                data,
                columns: shape.members,
                chunk,
                stripes,
                member,
            }),
        }
    }

    pub fn parity(&self) -> usize {
        self.columns - self.data
    }

    /// The data sectors of one stripe.
    pub fn width(&self) -> u64 {
        self.chunk * self.data as u64
    }

    pub fn bytes(&self, sectors: u64) -> usize {
        (sectors * self.member.sector_bytes) as usize
    }

    /// The column of a span within one chunk, and its sectors on the member.
    pub fn locate(&self, span: Span) -> (usize, Span) {
        let stripe = span.start.0 / self.width();
        let within = span.start.0 % self.width();
        (
            (within / self.chunk) as usize,
            Span::new(Lbn(stripe * self.chunk + within % self.chunk), span.sectors),
        )
    }

    pub fn logical(&self, column: usize, lbn: Lbn) -> Lbn {
        Lbn(lbn.0 / self.chunk * self.width() + column as u64 * self.chunk + lbn.0 % self.chunk)
    }

    /// A stripe's sectors on each member.
    pub fn band(&self, stripe: u64) -> Span {
        Span::new(Lbn(stripe * self.chunk), self.chunk)
    }
}
