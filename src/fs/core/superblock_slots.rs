//! Reading and writing the two superblock slots, each kept twice. The newest readable superblock is
//! the filesystem.

use zerocopy::FromBytes;

use crate::fs::{
    block_io::BlockIo,
    error::{FsError, FsResult},
    format::{
        block::{Block, BlockRange},
        superblock::Superblock,
    },
};

impl Superblock {
    /// One copy, if it is sound.
    pub fn read(io: &mut BlockIo, block: Block) -> FsResult<Option<Self>> {
        let mut bytes = [0; size_of::<Self>()];
        let read = io.holds(BlockRange::one(block)) && io.read_copy(block, &mut bytes)?;
        Ok(Self::read_from_bytes(&bytes)
            .ok()
            .filter(|superblock| read && superblock.is_sound()))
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
                if io.repairs_copies()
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
