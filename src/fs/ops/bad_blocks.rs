//! Moving a file's block off a place that the device can no longer keep. The allocator gives out no
//! such place.

use crate::{
    device::BlockDevice,
    fs::{
        block_io::survived,
        core::{Fs, space::Purpose, write_back::Outlook},
        error::Outcome,
        format::{
            block::{BLOCK_BYTES, Page},
            extent::{Content, Extent},
            key::Ino,
        },
    },
};

impl<D: BlockDevice + 'static> Fs<D> {
    /// Cuts an extent short: before its first bad block, or after it if it starts with one. Says
    /// whether it does.
    pub(in crate::fs) fn cut_at_bad_block(&mut self, extent: &mut Extent) -> bool {
        self.space.notice_bad_blocks(&mut self.disk);
        let Some(good) = extent.run().map(|run| self.space.good_blocks(run)) else {
            return false;
        };
        extent.blocks = good.max(1);
        good == 0
    }

    /// Writes `data` at `skip` bytes into the one block of `old`, and gives that block a new place.
    /// False, with nothing changed, if the rest of the block cannot be read.
    pub(in crate::fs) fn move_bad_block(
        &mut self,
        ino: Ino,
        old: Extent,
        skip: usize,
        data: &[u8],
    ) -> Outcome<bool> {
        let (size, mut page): (u64, Page) = (self.inode(ino)?.size, [0; _]);
        let used = size
            .saturating_sub(old.first * BLOCK_BYTES)
            .min(BLOCK_BYTES) as usize;
        if let Content::Written(block) = old.content {
            for kept in [0..skip.min(used), skip + data.len()..used] {
                if !kept.is_empty()
                    && !survived(self.disk.read(block, kept.start as u64, &mut page[kept]))?
                {
                    return Ok(false);
                }
            }
            self.disk.plan.then();
        }
        page[skip..][..data.len()].copy_from_slice(data);
        self.make_room(1, Purpose::Grow)?;
        let outlook = Outlook {
            size,
            growing: false,
        };
        self.provide(ino, old.first..old.end(), outlook, |fs, run| {
            fs.write_new(run, &page)
        })
        .map(|_| true)
    }
}
