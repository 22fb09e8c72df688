//! Giving blocks to a file's data, and moving a file that has outgrown the center zone.

use std::ops::Range;

use super::Fs;
use crate::{
    device::BlockDevice,
    fs::{
        alloc::{placement::PlacementHint, reserve::Purpose, zones::Zone},
        error::{FsError, FsResult},
        format::{
            block::{BLOCK_BYTES, BlockRange},
            extent::{Extent, ExtentState},
            inode::Inode,
            key::Ino,
            zone_choice::ZoneChoice,
        },
    },
    timing::AccessCause,
};

impl<D: BlockDevice + 'static> Fs<D> {
    /// Finds blocks for the start of `indexes`, or all of them.
    fn allocate(
        &mut self,
        ino: Ino,
        indexes: Range<u64>,
        hint: PlacementHint,
    ) -> FsResult<BlockRange> {
        let previous = indexes
            .start
            .checked_sub(1)
            .map(|before| self.extent_at(ino, before..indexes.start));
        let goal = previous
            .transpose()?
            .and_then(Extent::run)
            .map(BlockRange::end);
        let limit = self.parameters.small_file_limit;
        let choice = self.zone_choice(ino)?;
        let mut zone = choice.zone(hint.size, limit);
        if (choice, zone) == (ZoneChoice::Auto, Zone::Center)
            && self.write_buffer.is_in_batch(ino)
            && self.allocator.is_center_crowded()
        {
            zone = Zone::Overflow;
        }
        let blocks = indexes.end - indexes.start;
        self.allocator.allocate(hint.request(blocks, goal, zone))
    }

    /// Lets other files have the free blocks after a file's last one.
    pub(in crate::fs) fn release_window(&mut self, inode: &Inode) -> FsResult<()> {
        let last = self.next_extent(inode.ino, inode.size.saturating_sub(1) / BLOCK_BYTES)?;
        if let Some(run) = last.and_then(Extent::run) {
            self.allocator.release_window(run.end());
        }
        Ok(())
    }

    /// Gives new blocks to the start of `indexes`, which lie within one extent or hole. `fill` gets
    /// to write them and says what they hold. If the device refuses them, it gets others. Returns how
    /// many they were.
    pub(in crate::fs) fn map_new_blocks(
        &mut self,
        ino: Ino,
        indexes: Range<u64>,
        hint: PlacementHint,
        mut fill: impl FnMut(&mut Self, BlockRange) -> FsResult<ExtentState>,
    ) -> FsResult<u64> {
        loop {
            self.allocator.notice_bad_blocks(&mut self.io);
            let run = self.allocate(ino, indexes.clone(), hint)?;
            let mapped = self.atomically(|fs| {
                let state = fill(fs, run)?;
                fs.remap(
                    ino,
                    Extent::new(indexes.start..indexes.start + run.blocks, state),
                )
            });
            let Err(error) = mapped else {
                return Ok(run.blocks);
            };
            self.allocator.release(run);
            self.io.discard(run)?;
            if error != FsError::Lost || !self.io.has_refused() {
                return Err(error);
            }
        }
    }

    /// Writes as much of `data` as fits to new blocks.
    pub(in crate::fs) fn write_new(
        &mut self,
        run: BlockRange,
        data: &[u8],
    ) -> FsResult<ExtentState> {
        let data = &data[..(run.blocks * BLOCK_BYTES) as usize];
        self.io
            .write(run.start, data)
            .map(|()| ExtentState::Written(run.start))
    }

    /// Moves the start of an extent, or all of it. Sectors that are lost stay so.
    pub(in crate::fs) fn move_blocks(
        &mut self,
        ino: Ino,
        extent: Extent,
        hint: PlacementHint,
    ) -> FsResult<u64> {
        let copy = |fs: &mut Self, run: BlockRange| match extent.state {
            ExtentState::Written(old) => {
                fs.io.copy(BlockRange::new(old, run.blocks), run.start)?;
                Ok(ExtentState::Written(run.start))
            }
            _ => Ok(ExtentState::Unwritten(run.start)),
        };
        let attribution = self.io.plan.attribution.to(AccessCause::Data, ino.0);
        self.attributing(attribution, |fs| {
            fs.map_new_blocks(ino, extent.first..extent.end(), hint, copy)
        })
    }

    /// Moves a file that is growing past the limit out of the center. That is only a preference, so
    /// what cannot be moved stays.
    pub(in crate::fs) fn move_to_outer_zone(&mut self, ino: Ino, size: u64) {
        if self.zone_choice(ino) == Ok(ZoneChoice::Center) {
            return;
        }
        let mut index = 0;
        let end = self.parameters.small_file_limit.div_ceil(BLOCK_BYTES);
        while let Ok(Some(next)) = self.next_extent(ino, index)
            && next.first.max(index) < end
        {
            let extent = next.clip(index..end);
            index = extent.first + self.move_extent(ino, extent, size).unwrap_or(extent.blocks);
        }
    }

    fn move_extent(&mut self, ino: Ino, extent: Extent, size: u64) -> FsResult<u64> {
        let affordable = self
            .available_blocks(Purpose::Grow)
            .is_some_and(|available| available >= extent.blocks);
        let Some(old) = extent
            .run()
            .filter(|&run| affordable && self.allocator.should_move_out(run))
        else {
            return Ok(extent.blocks);
        };
        self.map_new_blocks(
            ino,
            extent.first..extent.end(),
            PlacementHint {
                size,
                growing: true,
            },
            |fs, run| {
                if extent.state == ExtentState::Unwritten(old.start) {
                    return Ok(ExtentState::Unwritten(run.start));
                }
                let mut data = vec![0; (run.blocks * BLOCK_BYTES) as usize];
                fs.io.read(old.start, 0, &mut data)?;
                fs.io.plan.then();
                fs.write_new(run, &data)
            },
        )
    }
}
