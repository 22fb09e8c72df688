//! Reading a directory's small files in one sweep, for a program that walks it.

use crate::{
    device::BlockDevice,
    fs::{
        block_cache::KeptFor,
        core::Fs,
        directory_reads::GroupedFile,
        error::{FsError, FsResult},
        format::{
            block::BLOCK_BYTES,
            dir_entry::DirEntry,
            extent::ExtentState,
            inode::{FileKind, Inode},
            key::{Ino, ItemKind},
        },
    },
};

/// A longer file's own transfer outweighs the seek to it.
const MAX_GROUPED_BYTES: u64 = 64 << 10;

impl<D: BlockDevice + 'static> Fs<D> {
    /// Comes before a buffered read of a file's start. Damage to its neighbors is left for their readers.
    pub(super) fn read_directory_ahead(&mut self, inode: &Inode) -> FsResult<()> {
        if inode.size > MAX_GROUPED_BYTES || self.write_buffer.has_any(inode.ino, 0..1) {
            return Ok(());
        }
        let ExtentState::Written(first) = self.extent_at(inode.ino, 0..1)?.state else {
            return Ok(());
        };
        if self.io.cache.has(first, KeptFor::Read) {
            self.directory_reads.note_hit();
            return Ok(());
        }
        if let Some(most) = self.directory_reads.note_miss(inode.parent, inode.ino) {
            match self.start_reading_ahead(inode, most) {
                Err(FsError::Damaged(_)) => {}
                started => started?,
            }
        }
        let runs = self.directory_reads.take_sweep(inode.parent, first);
        self.io.read_into_cache(runs, KeptFor::Read)
    }

    fn start_reading_ahead(&mut self, current: &Inode, most: usize) -> FsResult<()> {
        let directory = current.parent;
        let entries = ItemKind::ENTRY.from(directory, 0);
        let mut entries = self.scan_items(entries, most, DirEntry::decode)?;
        if !self
            .directory_reads
            .is_worth_reading(directory, entries.len())
        {
            return Ok(());
        }
        entries.retain(|entry| entry.kind == FileKind::Regular);
        entries.sort_unstable_by_key(|entry| entry.ino);
        let mut files = Vec::new();
        for entry in entries {
            self.note_name(entry.ino, entry.kind, (directory, &entry.name));
            files.push(self.grouped_file(entry.ino)?);
        }
        self.directory_reads.start(directory, files, current.ino);
        Ok(())
    }

    /// A file that is not small has no runs.
    fn grouped_file(&mut self, ino: Ino) -> FsResult<GroupedFile> {
        let size = self.inode(ino)?.size;
        let mut indexes = 0..size.div_ceil(BLOCK_BYTES);
        let mut runs = Vec::new();
        while size <= MAX_GROUPED_BYTES && !indexes.is_empty() {
            let extent = self.extent_at(ino, indexes.clone())?;
            if let ExtentState::Written(_) = extent.state {
                runs.extend(extent.run());
            }
            indexes.start = extent.end();
        }
        Ok(GroupedFile { ino, runs })
    }
}
