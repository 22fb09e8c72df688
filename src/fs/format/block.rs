//! Block numbers, and runs of them.

use std::ops::{Add, Range};

pub(crate) const BLOCK_BYTES: u64 = 4096;

/// The contents of one block.
pub(in crate::fs) type Page = [u8; BLOCK_BYTES as usize];

/// A block of the device. A position in a file is a bare *index* instead.
#[derive(
    Debug,
    Clone,
    Copy,
    Default,
    PartialEq,
    Eq,
    PartialOrd,
    Ord,
    Hash,
    serde::Serialize,
    serde::Deserialize,
)]
pub(crate) struct Block(pub u64);

impl Add<u64> for Block {
    type Output = Block;

    fn add(self, blocks: u64) -> Block {
        Block(self.0 + blocks)
    }
}

/// Consecutive blocks.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(in crate::fs) struct BlockRange {
    pub start: Block,
    pub blocks: u64,
}

impl BlockRange {
    pub fn new(start: Block, blocks: u64) -> Self {
        Self { start, blocks }
    }

    pub fn one(block: Block) -> Self {
        Self::new(block, 1)
    }

    pub fn between(start: Block, end: Block) -> Self {
        Self::new(start, end.0.saturating_sub(start.0))
    }

    pub fn end(self) -> Block {
        self.start + self.blocks
    }

    pub fn overlap(self, other: BlockRange) -> BlockRange {
        BlockRange::between(self.start.max(other.start), self.end().min(other.end()))
    }

    pub fn each(self) -> impl Iterator<Item = Block> {
        (self.start.0..self.end().0).map(Block)
    }
}

/// The blocks that some bytes of a file touch.
pub(in crate::fs) fn indexes_of(bytes: Range<u64>) -> Range<u64> {
    bytes.start / BLOCK_BYTES..bytes.end.div_ceil(BLOCK_BYTES)
}
