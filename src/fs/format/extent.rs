//! Extents: consecutive blocks of a file, and where they are on the device.

use std::ops::Range;

use zerocopy::{
    FromBytes, Immutable, IntoBytes, KnownLayout,
    little_endian::{U32, U64},
};

use super::{
    block::{BLOCK_BYTES, Block, BlockRange},
    inode::MAX_FILE_BYTES,
    key::{Ino, ItemKind, Key},
};

/// No file has a block with this index.
pub(in crate::fs) const END_INDEX: u64 = MAX_FILE_BYTES.div_ceil(BLOCK_BYTES);

/// Keeps the part of the bitmap that one extent touches small.
pub(in crate::fs) const MAX_EXTENT_BLOCKS: u64 = 32_768;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(in crate::fs) enum ExtentState {
    /// Zeros. A hole is the absence of an item.
    Hole,
    Written(Block),
    /// Zeros that have their place already.
    Unwritten(Block),
    /// Nobody knows what was here, so it cannot be read until it is written again.
    Lost,
}

/// Consecutive blocks of a file with one kind of content.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(in crate::fs) struct Extent {
    pub first: u64,
    pub blocks: u64,
    pub state: ExtentState,
}

#[derive(FromBytes, IntoBytes, KnownLayout, Immutable)]
#[repr(C)]
struct ExtentRecord {
    state: u8,
    start: U64,
    blocks: U32,
}

impl Extent {
    pub fn new(indexes: Range<u64>, state: ExtentState) -> Self {
        Self {
            first: indexes.start,
            blocks: indexes.end.saturating_sub(indexes.start),
            state,
        }
    }

    pub fn end(self) -> u64 {
        self.first + self.blocks
    }

    pub fn with(self, state: ExtentState) -> Self {
        Self { state, ..self }
    }

    pub fn run(self) -> Option<BlockRange> {
        match self.state {
            ExtentState::Written(start) | ExtentState::Unwritten(start) => {
                Some(BlockRange::new(start, self.blocks))
            }
            ExtentState::Hole | ExtentState::Lost => None,
        }
    }

    fn state_at(self, index: u64) -> ExtentState {
        match self.state {
            ExtentState::Written(start) => ExtentState::Written(start + (index - self.first)),
            ExtentState::Unwritten(start) => ExtentState::Unwritten(start + (index - self.first)),
            other => other,
        }
    }

    /// The part within `indexes`, which may be empty.
    pub fn clip(self, indexes: Range<u64>) -> Self {
        let first = indexes.start.max(self.first);
        Self::new(first..indexes.end.min(self.end()), self.state_at(first))
    }

    pub fn join(self, next: Self) -> Option<Self> {
        let continues = self.end() == next.first && self.state_at(next.first) == next.state;
        let joined = Self::new(self.first..next.end(), self.state);
        (continues && joined.blocks <= MAX_EXTENT_BLOCKS).then_some(joined)
    }

    /// By the last block, so that the first key at or after an index finds the extent that has it.
    pub fn key(self, ino: Ino) -> Key {
        ItemKind::EXTENT.key(ino, self.end() - 1)
    }

    pub fn encode(self) -> [u8; size_of::<ExtentRecord>()] {
        let (state, start) = match self.state {
            ExtentState::Written(start) => (1, start),
            ExtentState::Unwritten(start) => (2, start),
            ExtentState::Lost | ExtentState::Hole => (3, Block(0)),
        };
        zerocopy::transmute!(ExtentRecord {
            state,
            start: start.0.into(),
            blocks: (self.blocks as u32).into()
        })
    }

    pub fn decode(key: Key, bytes: &[u8], device_blocks: u64) -> Option<Self> {
        let record = ExtentRecord::ref_from_bytes(bytes).ok()?;
        let start = Block(record.start.get());
        let blocks = u64::from(record.blocks.get());
        let placed = blocks <= MAX_EXTENT_BLOCKS && start.0.checked_add(blocks)? <= device_blocks;
        let state = match record.state {
            1 if placed => ExtentState::Written(start),
            2 if placed => ExtentState::Unwritten(start),
            3 => ExtentState::Lost,
            _ => return None,
        };
        let end = key
            .offset
            .checked_add(1)
            .filter(|&end| end <= END_INDEX && blocks > 0)?;
        Some(Self::new(end.checked_sub(blocks)?..end, state))
    }
}
