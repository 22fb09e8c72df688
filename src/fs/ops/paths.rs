//! From paths to inodes and back, for commands. A mount needs none of this: the kernel resolves paths.

use std::{
    ffi::OsStr,
    os::unix::ffi::OsStrExt,
    path::{Component, Path},
};

use rustc_hash::FxHashSet;

use crate::{
    device::BlockDevice,
    fs::{
        core::Fs,
        error::{FsError, FsResult},
        format::{
            dir_entry::DirEntry,
            inode::{FileKind, Inode},
            key::{Ino, ItemKind},
        },
    },
};

/// Deeper paths are shown by their end, which bounds the memory that a list of them takes.
const MAX_PATH_BYTES: usize = 4096;

fn join(directory: &[u8], name: &[u8]) -> Vec<u8> {
    let path = [directory, b"/", name].concat();
    match path.len().checked_sub(MAX_PATH_BYTES) {
        Some(excess @ 1..) => [b"...", &path[excess..]].concat(),
        _ => path,
    }
}

impl<D: BlockDevice + 'static> Fs<D> {
    /// Follows a path from the root, through symbolic links that stay inside. Returns the file,
    /// and its path from the root.
    pub fn resolve(&mut self, path: &Path) -> FsResult<(Inode, Vec<u8>)> {
        let mut trail = Vec::<(Inode, Vec<u8>)>::new();
        let mut rest = path.to_owned();
        let root = (self.inode(Ino::ROOT)?, Vec::new());
        for _ in 0..40 {
            let mut components = rest.components();
            let link = loop {
                let here = trail.last().unwrap_or(&root);
                match components.next() {
                    None => return Ok(here.clone()),
                    Some(Component::ParentDir) => _ = trail.pop(),
                    Some(Component::Normal(name)) => {
                        match self.lookup(here.0.ino, name.as_bytes())? {
                            inode if inode.kind == FileKind::Symlink => {
                                break self.target(inode.ino)?;
                            }
                            inode => trail.push((inode, join(&here.1, name.as_bytes()))),
                        }
                    }
                    Some(_) => {}
                }
            };
            if link.starts_with(b"/") {
                break;
            }
            rest = Path::new(OsStr::from_bytes(&link)).join(components.as_path());
        }
        Err(FsError::NotFound)
    }

    /// A file's path by the directory that it was last put in, if it is still there.
    pub fn path_of(&mut self, mut ino: Ino) -> Option<Vec<u8>> {
        let mut path = Vec::new();
        while ino != Ino::ROOT && path.len() < MAX_PATH_BYTES {
            let parent = self.inode(ino).ok()?.parent;
            let entries = self.scan_items(
                ItemKind::ENTRY.from(parent, 0),
                usize::MAX,
                DirEntry::decode,
            );
            let entry = entries.ok()?.into_iter().find(|entry| entry.ino == ino)?;
            ino = parent;
            path = [b"/", &entry.name[..], &path].concat();
        }
        Some(path)
    }

    /// The regular files at or below a path, sorted, and the directories that cannot be listed.
    pub fn files_below(
        &mut self,
        top: &Inode,
        path: Vec<u8>,
    ) -> FsResult<Vec<(Vec<u8>, Option<Ino>)>> {
        let mut found = Vec::new();
        let mut seen = FxHashSet::default();
        let mut pending = vec![(path, top.ino, top.kind)];
        while let Some((path, ino, kind)) = pending.pop() {
            if kind == FileKind::Regular {
                found.push((path, Some(ino)));
            } else if kind == FileKind::Directory && seen.insert(ino) {
                match self.scan_items(ItemKind::ENTRY.from(ino, 0), usize::MAX, DirEntry::decode) {
                    Ok(entries) => pending.extend(
                        entries
                            .iter()
                            .map(|e| (join(&path, &e.name), e.ino, e.kind)),
                    ),
                    Err(FsError::Damaged(_)) => found.push((join(&path, b""), None)),
                    Err(error) => return Err(error),
                }
            }
        }
        found.sort_unstable();
        Ok(found)
    }
}
