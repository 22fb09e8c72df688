//! The two superblock slots, each kept twice. The newest readable one is the filesystem.

use zerocopy::{
    FromBytes, Immutable, IntoBytes, KnownLayout,
    little_endian::{U32, U64},
};

use super::block::{Block, BlockRange, Page};
use crate::fs::{
    block_io::BlockIo,
    error::{FsError, FsResult},
    tree::Pointer,
};

const MAGIC: [u8; 8] = *b"memsfsSB";

/// Counters beyond this can only come from damage, and could overflow.
const MAX_COUNTER: u64 = 1 << 62;

/// It fits the smallest sector, so it is written all or nothing.
#[derive(Debug, Clone, Copy, FromBytes, IntoBytes, KnownLayout, Immutable)]
#[repr(C)]
pub(in crate::fs) struct Superblock {
    magic: [u8; 8],
    pub sequence: U64,
    pub root: Pointer,
    pub next_ino: U64,
    pub inodes: U64,
    checksum: U32,
}

impl Superblock {
    pub fn new(sequence: u64, root: Pointer, next_ino: u64, inodes: u64) -> Self {
        let (sequence, next_ino, inodes) = (sequence.into(), next_ino.into(), inodes.into());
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

    fn is_sound(&self) -> bool {
        self.magic == MAGIC
            && (cfg!(fuzzing) || self.checksum.get() == self.expected_checksum())
            && [self.sequence, self.next_ino, self.inodes]
                .iter()
                .all(|counter| counter.get() < MAX_COUNTER)
    }

    /// One copy, if it is sound.
    pub fn read(io: &mut BlockIo, block: Block) -> FsResult<Option<Self>> {
        let mut bytes = [0; size_of::<Self>()];
        let read = io.holds(BlockRange::one(block)) && io.read_copy(block, &mut bytes)?;
        Ok(Self::read_from_bytes(&bytes)
            .ok()
            .filter(|superblock| read && superblock.is_sound()))
    }

    fn page(&self) -> Page {
        let mut page = [0; _];
        page[..size_of::<Self>()].copy_from_slice(self.as_bytes());
        page
    }

    /// Writes both copies of a slot. One that holds is enough.
    pub fn write(&self, io: &mut BlockIo, copies: [Block; 2]) -> FsResult<()> {
        let [first, second] = io.write_copies(copies, &self.page());
        (first? | second?).then_some(()).ok_or(FsError::Lost)
    }

    /// The newest superblock, and its slot.
    pub fn newest(io: &mut BlockIo, slots: [[Block; 2]; 2]) -> FsResult<(Self, usize)> {
        let mut found = Vec::new();
        for (slot, copies) in slots.into_iter().enumerate() {
            for block in copies {
                found.extend(Self::read(io, block)?.map(|superblock| (superblock, slot)));
            }
        }
        let newest = found.into_iter().max_by_key(|found| found.0.sequence.get());
        newest.ok_or_else(|| FsError::damaged("all four copies of the superblock are lost"))
    }

    /// Rewrites the blocks that have lost sectors: from the slot's other copy, or else as the newest.
    pub fn repair(io: &mut BlockIo, slots: [[Block; 2]; 2]) -> FsResult<()> {
        let (newest, _) = Self::newest(io, slots)?;
        for copies in slots {
            let sound = Self::read(io, copies[0])?
                .or(Self::read(io, copies[1])?)
                .unwrap_or(newest);
            for block in copies {
                if io.repairs_copies
                    && io.holds(BlockRange::one(block))
                    && !io.read_copy(block, &mut sound.page())?
                {
                    io.write_copy(block, &sound.page())?;
                }
            }
        }
        Ok(())
    }
}
