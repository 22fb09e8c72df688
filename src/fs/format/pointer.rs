//! The pointer to a tree node, as its parent or the superblock stores it.

use zerocopy::{
    FromBytes, Immutable, IntoBytes, KnownLayout,
    little_endian::{U32, U64},
};

use super::block::{Block, Page};

/// Where a node's two copies are, and what they must hold.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, FromBytes, IntoBytes, KnownLayout, Immutable)]
#[repr(C)]
pub(in crate::fs) struct Pointer {
    copies: [U64; 2],
    checksum: U32,
}

impl Pointer {
    pub fn new(copies: [Block; 2], page: &Page) -> Self {
        Self {
            copies: copies.map(|block| block.0.into()),
            checksum: crc32c::crc32c(page).into(),
        }
    }

    pub fn copies(self) -> [Block; 2] {
        self.copies.map(|block| Block(block.get()))
    }

    pub fn matches(self, page: &Page) -> bool {
        // A fuzzer could never get past a checksum.
        cfg!(fuzzing) || self.checksum.get() == crc32c::crc32c(page)
    }
}
