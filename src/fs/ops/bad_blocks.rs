//! Moving a file's block off a place that the device can no longer keep. The allocator gives out no
//! such place.

use crate::{
    device::BlockDevice,
    fs::{
        alloc::{placement::PlacementHint, reserve::Purpose},
        block_io::false_if_lost,
        core::Fs,
        error::FsResult,
        format::{
            block::{BLOCK_BYTES, Page},
            extent::{Extent, ExtentState},
            key::Ino,
        },
    },
};

impl<D: BlockDevice + 'static> Fs<D> {
    /// Writes `data` at `skip` bytes into the one block of `old`, and gives that block a new place.
    /// False, with nothing changed, if the rest of the block cannot be read.
    pub(in crate::fs) fn move_bad_block(
        &mut self,
        ino: Ino,
        old: Extent,
        skip: usize,
        data: &[u8],
    ) -> FsResult<bool> {
        let size = self.inode(ino)?.size;
        let mut page: Page = [0; _];
        let used = size
            .saturating_sub(old.first * BLOCK_BYTES)
            .min(BLOCK_BYTES) as usize;
        if let ExtentState::Written(block) = old.state {
            for kept in [0..skip.min(used), skip + data.len()..used] {
                if !kept.is_empty()
                    && !false_if_lost(self.io.read(block, kept.start as u64, &mut page[kept]))?
                {
                    return Ok(false);
                }
            }
            self.io.plan.then();
        }
        page[skip..][..data.len()].copy_from_slice(data);
        self.reserve_space(1, Purpose::Grow)?;
        let hint = PlacementHint {
            size,
            growing: false,
        };
        self.map_new_blocks(ino, old.first..old.end(), hint, |fs, run| {
            fs.write_new(run, &page)
        })
        .map(|_| true)
    }
}
