//! What lies where: the files' extents, which files are damaged, and how full each subregion is.

use serde::{Deserialize, Serialize};

use crate::{
    device::BlockDevice,
    fs::{
        alloc::zones::{Zone, subregion_of},
        core::Fs,
        error::{FsError, FsResult},
        format::{
            block::{BLOCK_BYTES, BlockRange},
            extent::{Extent, ExtentState},
            inode::{FileKind, Inode},
            key::{Ino, ItemKind},
        },
        tree::{Visit, WalkDepth},
    },
    model::{GRID, Lbn, Span},
};

/// Consecutive bytes of a file that lie on consecutive sectors of one zone.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct FileExtent {
    /// Where it starts in the file, in bytes.
    pub offset: u64,
    /// Its first sector.
    pub lbn: u64,
    /// Its length.
    pub sectors: u64,
    /// The zone that it lies in.
    pub zone: Zone,
}

/// How many blocks of one subregion hold what.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Fill {
    /// All of its blocks.
    pub blocks: u64,
    /// Superblocks and tree nodes.
    pub metadata: u64,
    /// Files up to the small-file limit.
    pub small: u64,
    /// Larger files, or what is written of a raw device.
    pub large: u64,
}

/// A value for each subregion, by X and then by Y.
pub(crate) type Grid<T> = [[T; GRID as usize]; GRID as usize];

impl<D: BlockDevice + 'static> Fs<D> {
    fn all_extents(&mut self, ino: Ino) -> FsResult<Vec<Extent>> {
        let blocks = self.io.blocks();
        self.scan_items(ItemKind::EXTENT.from(ino, 0), usize::MAX, |key, value| {
            Extent::decode(key, value, blocks)
        })
    }

    pub fn exists(&mut self, ino: Ino) -> FsResult<bool> {
        self.has_item(ItemKind::INODE.from(ino, 0))
    }

    pub fn first_written_sector(&mut self, ino: Ino) -> FsResult<Option<Lbn>> {
        let written = self
            .all_extents(ino)?
            .into_iter()
            .find(|extent| matches!(extent.state, ExtentState::Written(_)));
        Ok(written
            .and_then(Extent::run)
            .map(|run| self.io.span(run).start))
    }

    /// Where a file's placed blocks lie.
    pub fn extents(&mut self, ino: Ino) -> FsResult<Vec<FileExtent>> {
        let (mut found, sector_bytes) = (Vec::<FileExtent>::new(), self.io.sector_bytes());
        for extent in self.all_extents(ino)? {
            let Some(run) = extent.run() else { continue };
            for (part, zone) in self.zones().split(run) {
                let offset = (extent.first + part.start.0 - run.start.0) * BLOCK_BYTES;
                let Span { start, sectors } = self.io.span(part);
                let goes_on = |last: &FileExtent| {
                    (
                        last.offset + last.sectors * sector_bytes,
                        last.lbn + last.sectors,
                        last.zone,
                    )
                };
                match found.last_mut() {
                    Some(last) if goes_on(last) == (offset, start.0, zone) => {
                        last.sectors += sectors
                    }
                    _ => found.push(FileExtent {
                        offset,
                        lbn: start.0,
                        sectors,
                        zone,
                    }),
                }
            }
        }
        Ok(found)
    }

    /// The paths that cannot be read in full, given the device's lost sectors in order.
    pub fn damaged_paths(&mut self, lost: &[Span]) -> FsResult<Vec<Vec<u8>>> {
        let root = Inode::new(Ino::ROOT, FileKind::Directory, 0, Default::default());
        let mut damaged = Vec::new();
        for (path, ino) in self.files_below(&root, Vec::new())? {
            match ino.map(|ino| self.is_whole(ino, lost)) {
                Some(Ok(true)) => {}
                None | Some(Ok(false) | Err(FsError::Damaged(_))) => damaged.push(path),
                Some(Err(error)) => return Err(error),
            }
        }
        Ok(damaged)
    }

    fn is_whole(&mut self, ino: Ino, lost: &[Span]) -> FsResult<bool> {
        let size = self.inode(ino)?.size;
        Ok(self.all_extents(ino)?.into_iter().all(|extent| {
            let bytes = size.saturating_sub(extent.first * BLOCK_BYTES);
            let ExtentState::Written(start) = extent.state else {
                return extent.state != ExtentState::Lost || bytes == 0;
            };
            let mut span = self.io.span(BlockRange::new(start, extent.blocks));
            span.sectors = span.sectors.min(bytes.div_ceil(self.io.sector_bytes()));
            let next = lost.get(lost.partition_point(|run| run.end() <= span.start));
            next.is_none_or(|run| run.overlap(span).sectors == 0)
        }))
    }

    /// Whether the device has subregions. A disk has none.
    pub fn has_subregions(&self) -> bool {
        self.io.device.subregion(Lbn(0)).is_some()
    }

    /// Counts what is readable of the tree, and says whether that is all of it.
    pub fn fill(&mut self) -> FsResult<(Grid<Fill>, bool)> {
        let (blocks, limit) = (self.io.blocks(), self.parameters().small_file_limit);
        let mut metadata = self.parameters().superblocks();
        let (mut data, mut is_large) = ([Vec::new(), Vec::new()], false);
        // Extents that overlap, which only damage can make, must not multiply the work.
        let (mut budget, mut is_whole) = (blocks, true);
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
