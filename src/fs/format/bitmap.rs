//! The bitmap of the blocks that hold file data, in chunks that are items of the tree. The tree's own
//! blocks are not in it: a walk of the branches finds them.

use super::{
    block::{Block, BlockRange},
    key::{Ino, ItemKind, Key},
};

pub(in crate::fs) const BLOCKS_PER_CHUNK: u64 = 1024;

/// One item of the bitmap. One without a set bit is left out.
pub(in crate::fs) type BitmapChunk = [u8; BLOCKS_PER_CHUNK as usize / 8];

pub(in crate::fs) fn chunk_key(nth: u64) -> Key {
    ItemKind::BITMAP.key(Ino::NONE, nth)
}

/// A block's byte in its chunk, and its bit in that byte.
fn bit_of(block: Block) -> (usize, u8) {
    (
        (block.0 % BLOCKS_PER_CHUNK / 8) as usize,
        1 << (block.0 % 8),
    )
}

/// `chunk` must be the block's own.
pub(in crate::fs) fn is_used(chunk: &BitmapChunk, block: Block) -> bool {
    let (byte, bit) = bit_of(block);
    chunk[byte] & bit != 0
}

pub(in crate::fs) fn set_used(chunk: &mut BitmapChunk, block: Block, used: bool) {
    let (byte, bit) = bit_of(block);
    if used {
        chunk[byte] |= bit;
    } else {
        chunk[byte] &= !bit;
    }
}

pub(in crate::fs) fn blocks_of(nth: u64) -> BlockRange {
    BlockRange::new(Block(nth * BLOCKS_PER_CHUNK), BLOCKS_PER_CHUNK)
}
