//! Which sectors a file lies on, and which files have lost any.

use serde::{Deserialize, Serialize};

use crate::{
    device::BlockDevice,
    fs::{
        alloc::zones::Zone,
        core::Fs,
        error::{FsError, FsResult},
        format::{
            block::{BLOCK_BYTES, BlockRange},
            extent::{Extent, ExtentState},
            inode::{FileKind, Inode},
            key::{Ino, ItemKind},
        },
    },
    model::{Lbn, Span},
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

impl<D: BlockDevice + 'static> Fs<D> {
    pub(super) fn all_extents(&mut self, ino: Ino) -> FsResult<Vec<Extent>> {
        let blocks = self.io.blocks();
        self.scan_items(ItemKind::EXTENT.from(ino, 0), usize::MAX, |key, value| {
            Extent::decode(key, value, blocks)
        })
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
        let mut found = Vec::<FileExtent>::new();
        let sector_bytes = self.io.sector_bytes();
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

    /// The first path of the file that has this sector. Files whose metadata is lost are passed over.
    pub fn path_with_sector(&mut self, lbn: Lbn) -> FsResult<Option<Vec<u8>>> {
        let root = Inode::new(Ino::ROOT, FileKind::Directory, 0, Default::default());
        for (path, ino) in self.files_below(&root, Vec::new())? {
            let extents = ino.and_then(|ino| self.all_extents(ino).ok());
            let mut runs = extents.iter().flatten().filter_map(|extent| extent.run());
            if runs.any(|run| self.io.span(run).contains(lbn)) {
                return Ok(Some(path));
            }
        }
        Ok(None)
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
}
