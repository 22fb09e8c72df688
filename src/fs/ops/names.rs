//! Making, linking, removing and renaming files.

use rustc_hash::FxHashSet;

use super::xattrs::blocks_for;
use crate::{
    device::BlockDevice,
    fs::{
        alloc::reserve::Purpose,
        core::Fs,
        error::{FsError, FsResult},
        format::{
            dir_entry::DirEntry,
            inode::{FileKind, Inode, Owner},
            key::{Ino, ItemKind, MAX_TARGET_BYTES, orphan_key},
        },
    },
};

const MAX_LINKS: u32 = 65_000;

/// A name in a directory.
pub(crate) type Name<'a> = (Ino, &'a [u8]);

/// A file that is about to be made.
#[derive(Debug, Clone, Copy)]
pub(crate) struct NewFile<'a> {
    pub kind: FileKind,
    pub permissions: u32,
    /// Applies unless the directory has a default ACL.
    pub umask: u32,
    pub owner: Owner,
    pub device: u32,
    /// A symbolic link's.
    pub target: &'a [u8],
}

impl NewFile<'_> {
    pub fn new(kind: FileKind, permissions: u32, owner: Owner) -> Self {
        Self {
            kind,
            permissions: permissions & 0o7777,
            umask: 0,
            owner,
            device: 0,
            target: &[],
        }
    }
}

/// What a rename does when the new name exists.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum RenameMode {
    Replace,
    NoReplace,
    Exchange,
}

impl<D: BlockDevice + 'static> Fs<D> {
    /// Makes a file in `directory`. One without a name must be pinned.
    pub(in crate::fs) fn create(
        &mut self,
        directory: Ino,
        name: Option<&[u8]>,
        new: NewFile<'_>,
    ) -> FsResult<Inode> {
        if new.target.len() > MAX_TARGET_BYTES {
            return Err(FsError::NameTooLong);
        }
        let (mut inode, xattrs) = self.new_inode(directory, new)?;
        self.reserve_space(
            1 + blocks_for(xattrs.len() + new.target.len()),
            Purpose::Grow,
        )?;
        self.atomically(|fs| {
            match name {
                Some(name) => fs.add_entry(directory, name, &inode)?,
                None => inode.links = fs.list_orphan(inode.ino).map(|()| 0)?,
            }
            fs.insert_inode(&inode)?;
            fs.set_blob(ItemKind::XATTRS, inode.ino, &xattrs)?;
            fs.set_blob(ItemKind::TARGET, inode.ino, new.target)?;
            if matches!(new.kind, FileKind::Regular | FileKind::Directory) {
                let choice = fs.zone_choice(directory)?;
                fs.set_zone_choice(inode.ino, choice)?;
            }
            Ok(inode)
        })
    }

    /// The inode of a new file and its extended attributes, with what they inherit. Nothing is stored.
    fn new_inode(&mut self, directory: Ino, new: NewFile<'_>) -> FsResult<(Inode, Vec<u8>)> {
        let parent = self.directory(directory)?;
        parent.check_may_append()?;
        let mut inode = Inode::new(self.next_ino(), new.kind, new.permissions, new.owner);
        inode.flags = parent.inherited_flags(new.kind);
        inode.device = new.device;
        inode.size = new.target.len() as u64;
        inode.parent = directory;
        if parent.permissions & libc::S_ISGID != 0 {
            inode.owner.gid = parent.owner.gid;
            inode.permissions |= if inode.is_directory() {
                libc::S_ISGID
            } else {
                0
            };
        }
        let xattrs = self.inherit(directory, &mut inode, new.umask)?;
        if inode.ino <= Ino::ROOT
            || self.has_item(
                ItemKind(0).key(inode.ino, 0)..=ItemKind(u8::MAX).key(inode.ino, u64::MAX),
            )?
        {
            return Err(FsError::damaged(format!(
                "the next inode number, {}, is in use",
                inode.ino.0
            )));
        }
        Ok((inode, xattrs))
    }

    pub fn target(&mut self, ino: Ino) -> FsResult<Vec<u8>> {
        let inode = Some(self.inode(ino)?)
            .filter(|inode| inode.kind == FileKind::Symlink)
            .ok_or(FsError::Invalid)?;
        let target = Some(self.blob(ItemKind::TARGET, ino)?)
            .filter(|target| target.len() as u64 == inode.size);
        target
            .ok_or_else(|| FsError::damaged(format!("the target of link {} is incomplete", ino.0)))
    }

    pub(in crate::fs) fn link(&mut self, ino: Ino, (directory, name): Name<'_>) -> FsResult<Inode> {
        self.reserve_space(1, Purpose::Grow)?;
        self.atomically(|fs| {
            let mut inode = fs.inode(ino)?;
            inode.check_may_change()?;
            fs.inode(directory)?.check_may_append()?;
            match inode.links {
                _ if inode.is_directory() => return Err(FsError::NotPermitted),
                MAX_LINKS.. => return Err(FsError::TooManyLinks),
                0 => fs.remove_item(orphan_key(ino))?,
                _ => {}
            }
            inode.links += 1;
            inode.mark_changed();
            fs.add_entry(directory, name, &inode)?;
            fs.store_inode(&inode)
        })?;
        self.attributes(ino)
    }

    /// `unlink`, or with `is_directory`, `rmdir`.
    pub(in crate::fs) fn unlink(
        &mut self,
        (directory, name): Name<'_>,
        is_directory: bool,
    ) -> FsResult<()> {
        self.reserve_space(0, Purpose::Delete)?;
        let entry = self.entry(directory, name)?.ok_or(FsError::NotFound)?;
        self.atomically(|fs| fs.drop_name(directory, &entry, is_directory))?;
        self.reap_or_defer(entry.ino);
        Ok(())
    }

    fn check_may_remove(&mut self, directory: Ino, entry: &DirEntry) -> FsResult<()> {
        self.inode(directory)?.check_may_change()?;
        self.inode(entry.ino)?.check_may_change()
    }

    fn drop_name(&mut self, directory: Ino, entry: &DirEntry, is_directory: bool) -> FsResult<()> {
        self.check_may_remove(directory, entry)?;
        let mut inode = self.inode(entry.ino)?;
        inode.links = match (inode.is_directory(), is_directory) {
            (true, false) => return Err(FsError::IsDirectory),
            (false, true) => return Err(FsError::NotDirectory),
            (true, true) if self.has_item(ItemKind::ENTRY.from(entry.ino, 0))? => {
                return Err(FsError::NotEmpty);
            }
            (true, true) => 0,
            (false, false) => inode.links.saturating_sub(1),
        };
        inode.mark_changed();
        self.remove_entry(directory, entry)?;
        self.store_inode(&inode)?;
        if inode.links == 0 {
            self.list_orphan(inode.ino)
        } else {
            Ok(())
        }
    }

    #[cfg(any(test, feature = "internals"))]
    pub(in crate::fs) fn rename(
        &mut self,
        from: Name<'_>,
        to: Name<'_>,
        mode: RenameMode,
    ) -> FsResult<()> {
        self.rename_and_whiteout(from, to, mode, None)
    }

    /// With an owner for it, leaves a whiteout under the old name: the character device 0:0, by which
    /// overlayfs hides a file of a lower layer.
    pub(in crate::fs) fn rename_and_whiteout(
        &mut self,
        from: Name<'_>,
        to: Name<'_>,
        rename_mode: RenameMode,
        whiteout: Option<Owner>,
    ) -> FsResult<()> {
        self.reserve_space(0, Purpose::Modify)?;
        let moved = self.entry(from.0, from.1)?.ok_or(FsError::NotFound)?;
        let other = self.entry(to.0, to.1)?;
        match (&other, rename_mode) {
            (None, RenameMode::Exchange) => return Err(FsError::NotFound),
            (Some(_), RenameMode::NoReplace) => return Err(FsError::Exists),
            (Some(other), _) if other.ino == moved.ino => return Ok(()),
            (Some(other), RenameMode::Exchange) => self.refuse_loop(other, from.0)?,
            _ => {}
        }
        self.refuse_loop(&moved, to.0)?;
        self.check_may_remove(from.0, &moved)?;
        match &other {
            Some(other) => self.check_may_remove(to.0, other)?,
            None => self.inode(to.0)?.check_may_append()?,
        }
        self.atomically(|fs| {
            match &other {
                Some(other) if rename_mode == RenameMode::Exchange => {
                    fs.remove_entry(to.0, other)?;
                    fs.remove_entry(from.0, &moved)?;
                    fs.give_name(other.ino, from)?;
                }
                Some(other) => {
                    fs.drop_name(to.0, other, moved.kind == FileKind::Directory)?;
                    fs.remove_entry(from.0, &moved)?;
                }
                None => fs.remove_entry(from.0, &moved)?,
            }
            if let Some(owner) = whiteout {
                let (inode, _) =
                    fs.new_inode(from.0, NewFile::new(FileKind::CharDevice, 0, owner))?;
                fs.add_entry(from.0, from.1, &inode)?;
                fs.insert_inode(&inode)?;
            }
            fs.give_name(moved.ino, to)
        })?;
        if let Some(other) = other {
            self.reap_or_defer(other.ino);
        }
        Ok(())
    }

    pub(in crate::fs) fn give_name(
        &mut self,
        ino: Ino,
        (directory, name): Name<'_>,
    ) -> FsResult<()> {
        let inode = self.update_inode(ino, |inode| {
            inode.parent = directory;
            inode.mark_changed();
        })?;
        self.add_entry(directory, name, &inode)
    }

    /// A directory cannot move to below itself.
    fn refuse_loop(&mut self, moved: &DirEntry, mut above: Ino) -> FsResult<()> {
        let mut seen = FxHashSet::default();
        while moved.kind == FileKind::Directory && above != Ino::ROOT && seen.insert(above) {
            if above == moved.ino {
                return Err(FsError::Invalid);
            }
            above = self.directory(above)?.parent;
        }
        Ok(())
    }
}
