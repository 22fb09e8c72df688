//! How full each subregion is, and of what.

use serde::{Deserialize, Serialize};

use crate::{
    device::BlockDevice,
    fs::{
        alloc::zones::subregion_of,
        core::Fs,
        error::FsResult,
        format::{block::BlockRange, extent::Extent, inode::Inode, key::ItemKind},
        tree::{Visit, WalkDepth},
    },
    model::{GRID, Lbn},
};

/// How many blocks of one subregion hold what.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Fill {
    /// All of its blocks.
    pub blocks: u64,
    /// Superblocks, tree nodes and the intent log.
    pub metadata: u64,
    /// Files up to the small-file limit.
    pub small: u64,
    /// Larger files, or what is written of a raw device.
    pub large: u64,
}

/// A value for each subregion, by X and then by Y.
pub(crate) type Grid<T> = [[T; GRID as usize]; GRID as usize];

impl<D: BlockDevice + 'static> Fs<D> {
    /// Whether the device has subregions. A disk has none.
    pub fn has_subregions(&self) -> bool {
        self.io.device.subregion(Lbn(0)).is_some()
    }

    /// Counts what is readable of the tree, and says whether that is all of it.
    pub fn fill(&mut self) -> FsResult<(Grid<Fill>, bool)> {
        let blocks = self.io.blocks();
        let limit = self.parameters().small_file_limit;
        let mut metadata = self.parameters().superblocks();
        metadata.extend(self.log_blocks().into_iter().map(BlockRange::one));
        let mut data = [Vec::new(), Vec::new()];
        let mut is_large = false;
        // Extents that overlap, which only damage can make, must not multiply the work.
        let mut budget = blocks;
        let mut is_whole = true;
        self.walk_tree(WalkDepth::Items, &mut |visit| match visit {
            Visit::Unreadable(_) => is_whole = false,
            Visit::Block(block) => metadata.push(BlockRange::one(block)),
            Visit::Item(key, value) if key.kind == ItemKind::INODE => {
                is_large = Inode::decode(key.ino, value).is_some_and(|inode| inode.size > limit);
            }
            Visit::Item(key, value) if key.kind == ItemKind::EXTENT => {
                let run = Extent::decode(key, value, blocks)
                    .and_then(Extent::run)
                    .filter(|run| run.blocks <= budget);
                budget -= run.map_or(0, |run| run.blocks);
                data[usize::from(is_large)].extend(run);
            }
            _ => {}
        })?;
        let mut grid = Grid::<Fill>::default();
        let mut count = |runs: &[BlockRange], field: fn(&mut Fill) -> &mut u64| {
            let each = runs
                .iter()
                .filter(|run| self.io.holds(**run))
                .flat_map(|run| run.each());
            for subregion in each.filter_map(|block| subregion_of(block, &self.io)) {
                *field(&mut grid[subregion.x as usize][subregion.y as usize]) += 1;
            }
        };
        count(&[BlockRange::new(Default::default(), blocks)], |fill| {
            &mut fill.blocks
        });
        count(&metadata, |fill| &mut fill.metadata);
        count(&data[0], |fill| &mut fill.small);
        count(&data[1], |fill| &mut fill.large);
        Ok((grid, is_whole))
    }
}
