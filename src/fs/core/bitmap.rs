//! Keeping the bitmap of data blocks. It lives in the tree, so it commits together with the extents.

use super::Fs;
use crate::{
    device::BlockDevice,
    fs::{
        error::FsResult,
        format::{
            bitmap::{BLOCKS_PER_CHUNK, BitmapChunk, blocks_of, chunk_key, is_used, set_used},
            block::BlockRange,
        },
    },
};

impl<D: BlockDevice + 'static> Fs<D> {
    pub(in crate::fs) fn mark_blocks(&mut self, run: BlockRange, used: bool) -> FsResult<()> {
        for nth in run.start.0 / BLOCKS_PER_CHUNK..run.end().0.div_ceil(BLOCKS_PER_CHUNK) {
            let key = chunk_key(nth);
            let mut chunk = self
                .first_item(key..=key, |_, value| BitmapChunk::try_from(value).ok())?
                .unwrap_or([0; _]);
            for block in blocks_of(nth).overlap(run).each() {
                set_used(&mut chunk, block, used);
            }
            if chunk == [0; _] {
                self.remove_item(key)
            } else {
                self.put_item(key, &chunk)
            }?;
        }
        Ok(())
    }

    /// The blocks whose bits are set.
    pub(super) fn data_runs(&mut self) -> FsResult<Vec<BlockRange>> {
        let range = chunk_key(0)..=chunk_key(self.io.blocks() / BLOCKS_PER_CHUNK);
        let chunks = self.scan_items(range, usize::MAX, |key, value| {
            Some((key.offset, BitmapChunk::try_from(value).ok()?))
        })?;
        let mut runs: Vec<BlockRange> = Vec::new();
        for (nth, chunk) in chunks {
            for block in blocks_of(nth)
                .each()
                .filter(|&block| is_used(&chunk, block))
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
