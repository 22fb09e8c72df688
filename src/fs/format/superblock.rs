//! The superblock: the root of the tree as of one commit.

use zerocopy::{
    FromBytes, Immutable, IntoBytes, KnownLayout,
    little_endian::{U32, U64},
};

use super::{block::Page, pointer::Pointer};

const MAGIC: [u8; 8] = *b"memsfsSB";

/// Counters beyond this can only come from damage, and could overflow.
const MAX_COUNTER: u64 = 1 << 62;

/// The counters that the superblock keeps.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(in crate::fs) struct Counters {
    pub next_ino: u64,
    pub inodes: u64,
}

impl Counters {
    pub fn are_sound(self) -> bool {
        self.next_ino.max(self.inodes) < MAX_COUNTER
    }
}

/// It fits the smallest sector, so it is written all or nothing.
#[derive(Debug, Clone, Copy, FromBytes, IntoBytes, KnownLayout, Immutable)]
#[repr(C)]
pub(in crate::fs) struct Superblock {
    magic: [u8; 8],
    pub sequence: U64,
    pub root: Pointer,
    next_ino: U64,
    inodes: U64,
    checksum: U32,
}

impl Superblock {
    pub fn new(sequence: u64, root: Pointer, counters: Counters) -> Self {
        let Counters { next_ino, inodes } = counters;
        let sequence = sequence.into();
        let next_ino = next_ino.into();
        let inodes = inodes.into();
        let unsealed = Self {
            magic: MAGIC,
            sequence,
            root,
            next_ino,
            inodes,
            checksum: U32::ZERO,
        };
        Self {
            checksum: unsealed.expected_checksum().into(),
            ..unsealed
        }
    }

    fn expected_checksum(&self) -> u32 {
        crc32c::crc32c(&self.as_bytes()[..size_of::<Self>() - size_of::<U32>()])
    }

    pub fn is_sound(&self) -> bool {
        self.magic == MAGIC
            && (cfg!(fuzzing) || self.checksum.get() == self.expected_checksum())
            && self.sequence.get() < MAX_COUNTER
            && self.counters().are_sound()
    }

    pub fn counters(&self) -> Counters {
        Counters {
            next_ino: self.next_ino.get(),
            inodes: self.inodes.get(),
        }
    }

    pub fn page(&self) -> Page {
        let mut page = [0; _];
        page[..size_of::<Self>()].copy_from_slice(self.as_bytes());
        page
    }
}
