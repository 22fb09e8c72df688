//! The record of which blocks hold file data. It lives in the tree, so it commits with the extents.
//! The tree's own blocks are not in it: a walk of the branches finds them.

use super::Fs;
use crate::{
    device::BlockDevice,
    fs::{
        error::FsResult,
        format::{
            block::{Block, BlockRange},
            key::{Ino, ItemKind, Key},
        },
    },
};

pub(in crate::fs) const BLOCKS_PER_CHUNK: u64 = 1024;

/// One item of the bitmap. One without a set bit is left out.
pub(in crate::fs) type BitmapChunk = [u8; BLOCKS_PER_CHUNK as usize / 8];

pub(in crate::fs) fn chunk_key(nth: u64) -> Key {
    ItemKind::BITMAP.key(Ino::NONE, nth)
}

/// A block's byte in its piece, and its bit in that byte.
pub(in crate::fs) fn bit_of(block: Block) -> (usize, u8) {
    (
        (block.0 % BLOCKS_PER_CHUNK / 8) as usize,
        1 << (block.0 % 8),
    )
}

fn blocks_of(nth: u64) -> BlockRange {
    BlockRange::new(Block(nth * BLOCKS_PER_CHUNK), BLOCKS_PER_CHUNK)
}

impl<D: BlockDevice + 'static> Fs<D> {
    pub(in crate::fs) fn mark(&mut self, run: BlockRange, used: bool) -> FsResult<()> {
        for nth in run.start.0 / BLOCKS_PER_CHUNK..run.end().0.div_ceil(BLOCKS_PER_CHUNK) {
            let key = chunk_key(nth);
            let mut piece = self
                .first_item(key..=key, |_, value| BitmapChunk::try_from(value).ok())?
                .unwrap_or([0; _]);
            for (byte, bit) in blocks_of(nth).overlap(run).each().map(bit_of) {
                piece[byte] = if used {
                    piece[byte] | bit
                } else {
                    piece[byte] & !bit
                };
            }
            if piece == [0; _] {
                self.remove(key)
            } else {
                self.put(key, &piece)
            }?;
        }
        Ok(())
    }

    /// The blocks whose bits are set.
    pub(in crate::fs) fn data_runs(&mut self) -> FsResult<Vec<BlockRange>> {
        let range = chunk_key(0)..=chunk_key(self.io.blocks() / BLOCKS_PER_CHUNK);
        let pieces = self.scan_items(range, usize::MAX, |key, value| {
            Some((key.offset, BitmapChunk::try_from(value).ok()?))
        })?;
        let mut runs: Vec<BlockRange> = Vec::new();
        for (nth, piece) in pieces {
            for block in blocks_of(nth)
                .each()
                .filter(|&block| piece[bit_of(block).0] & bit_of(block).1 != 0)
            {
                match runs.last_mut() {
                    Some(run) if run.end() == block => run.blocks += 1,
                    _ => runs.push(BlockRange::one(block)),
                }
            }
        }
        Ok(runs)
    }
}
