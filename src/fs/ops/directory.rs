//! Looking names up, listing a directory, and adding and removing its entries.

use crate::{
    device::BlockDevice,
    fs::{
        core::Fs,
        error::{FsError, FsResult},
        format::{
            dir_entry::{DirEntry, check_name, positions_of},
            inode::{FileKind, Inode},
            key::{Ino, ItemKind},
        },
    },
};

impl<D: BlockDevice + 'static> Fs<D> {
    pub(in crate::fs) fn directory(&mut self, ino: Ino) -> FsResult<Inode> {
        Some(self.inode(ino)?)
            .filter(Inode::is_directory)
            .ok_or(FsError::NotDirectory)
    }

    fn entries_like(&mut self, directory: Ino, name: &[u8]) -> FsResult<Vec<DirEntry>> {
        check_name(name)?;
        let (first, last) = positions_of(name, self.parameters().salt).into_inner();
        self.scan_items(
            ItemKind::ENTRY.key(directory, first)..=ItemKind::ENTRY.key(directory, last),
            usize::MAX,
            DirEntry::decode,
        )
    }

    pub(in crate::fs) fn entry(
        &mut self,
        directory: Ino,
        name: &[u8],
    ) -> FsResult<Option<DirEntry>> {
        Ok(self
            .entries_like(directory, name)?
            .into_iter()
            .find(|entry| entry.name == name))
    }

    /// Adds a name, and keeps the directory's times and its count of subdirectories.
    pub(in crate::fs) fn add_entry(
        &mut self,
        directory: Ino,
        name: &[u8],
        inode: &Inode,
    ) -> FsResult<()> {
        let mut parent = self.directory(directory)?;
        let others = self.entries_like(directory, name)?;
        if parent.links == 0 {
            return Err(FsError::NotFound);
        }
        if others.iter().any(|entry| entry.name == name) {
            return Err(FsError::Exists);
        }
        let is_free = |position: &u64| others.iter().all(|entry| entry.position != *position);
        let position = positions_of(name, self.parameters().salt)
            .find(is_free)
            .ok_or(FsError::NoSpace)?;
        let entry = DirEntry {
            position,
            ino: inode.ino,
            kind: inode.kind,
            name: name.to_vec(),
        };
        parent.links = parent
            .links
            .checked_add(inode.is_directory().into())
            .ok_or(FsError::TooManyLinks)?;
        parent.mark_modified();
        self.put_item(entry.key(directory), &entry.encode())?;
        self.store_inode(&parent)?;
        self.note_name(inode.ino, inode.kind, (directory, name));
        Ok(())
    }

    pub(in crate::fs) fn remove_entry(&mut self, directory: Ino, entry: &DirEntry) -> FsResult<()> {
        self.remove_item(entry.key(directory))?;
        let change = |parent: &mut Inode| {
            if entry.kind == FileKind::Directory {
                parent.links = parent.links.max(3) - 1;
            }
            parent.mark_modified();
        };
        self.update_inode(directory, change).map(drop)
    }

    pub fn lookup(&mut self, directory: Ino, name: &[u8]) -> FsResult<Inode> {
        match self.entry(directory, name)? {
            Some(entry) => {
                self.note_name(entry.ino, entry.kind, (directory, name));
                self.attributes(entry.ino)
            }
            None => self.directory(directory).and(Err(FsError::NotFound)),
        }
    }

    pub fn exists(&mut self, ino: Ino) -> FsResult<bool> {
        self.has_item(ItemKind::INODE.from(ino, 0))
    }

    /// The inode with this number if it still exists, for a file handle that has outlived the caches.
    pub fn find_by_number(&mut self, ino: Ino) -> FsResult<Inode> {
        if ino == Ino::NONE || !self.exists(ino)? {
            return Err(FsError::NotFound);
        }
        let is_pinned = self.pins.contains_key(&ino);
        let is_reachable = |inode: &Inode| inode.links > 0 || is_pinned;
        Some(self.attributes(ino)?)
            .filter(is_reachable)
            .ok_or(FsError::NotFound)
    }

    /// Up to `most` entries after `position`, which is 0 at first. None means the end.
    pub fn list(&mut self, directory: Ino, position: u64, most: usize) -> FsResult<Vec<DirEntry>> {
        let parent = self.directory(directory)?.parent;
        let dots = [(1, directory, "."), (2, parent, "..")]
            .into_iter()
            .filter(|dot| dot.0 > position);
        let dots = dots.map(|(position, ino, name)| DirEntry {
            position,
            ino,
            kind: FileKind::Directory,
            name: name.into(),
        });
        let named = self.scan_items(
            ItemKind::ENTRY.from(directory, position.saturating_add(1)),
            most,
            DirEntry::decode,
        )?;
        Ok(dots.chain(named).take(most).collect())
    }
}
