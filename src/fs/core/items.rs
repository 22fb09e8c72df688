//! Items in and out of the tree: single values, inodes, and byte strings that take several items.

use std::ops::{ControlFlow, RangeInclusive};

use super::Fs;
use crate::{
    device::BlockDevice,
    fs::{
        error::{FsError, FsResult},
        format::{
            inode::{FileKind, Inode},
            key::{Ino, ItemKind, Key, MAX_BLOB_BYTES, MAX_VALUE_BYTES, inode_key},
        },
        tree::{Visit, WalkDepth},
    },
};

pub(in crate::fs) fn malformed(key: Key) -> FsError {
    FsError::damaged(format!(
        "item {}/{} of inode {} is malformed",
        key.kind.0, key.offset, key.ino.0
    ))
}

impl<D: BlockDevice + 'static> Fs<D> {
    /// The first item in `range`, as `decode` sees it.
    pub(in crate::fs) fn first_item<T>(
        &mut self,
        range: RangeInclusive<Key>,
        decode: impl Fn(Key, &[u8]) -> Option<T>,
    ) -> FsResult<Option<T>> {
        let visit = |key, value: &[u8]| {
            ControlFlow::Break(decode(key, value).ok_or_else(|| malformed(key)))
        };
        self.tree.scan(&mut self.io, range, visit)?.transpose()
    }

    /// The first `most` items in `range`.
    pub(in crate::fs) fn scan_items<T>(
        &mut self,
        range: RangeInclusive<Key>,
        most: usize,
        decode: impl Fn(Key, &[u8]) -> Option<T>,
    ) -> FsResult<Vec<T>> {
        let mut items = Vec::new();
        let stop = self.tree.scan(&mut self.io, range, |key, value| {
            let Some(item) = decode(key, value) else {
                return ControlFlow::Break(Err(malformed(key)));
            };
            items.push(item);
            if items.len() < most {
                ControlFlow::Continue(())
            } else {
                ControlFlow::Break(Ok(()))
            }
        })?;
        stop.transpose().map(|_| items)
    }

    /// Visits the whole tree, and goes on past damage.
    pub(in crate::fs) fn walk_tree(
        &mut self,
        depth: WalkDepth,
        visit: &mut dyn FnMut(Visit<'_>),
    ) -> FsResult<()> {
        self.tree.walk(&mut self.io, depth, visit)
    }

    pub(in crate::fs) fn dirty_nodes(&self) -> usize {
        self.tree.dirty_nodes()
    }

    pub(in crate::fs) fn has_item(&mut self, range: RangeInclusive<Key>) -> FsResult<bool> {
        Ok(self.first_item(range, |_, _| Some(()))?.is_some())
    }

    pub(in crate::fs) fn put_item(&mut self, key: Key, value: &[u8]) -> FsResult<()> {
        self.commit_state.note_change();
        self.tree.put(&mut self.io, key, value)?;
        self.log.note_change(key, false);
        Ok(())
    }

    pub(in crate::fs) fn remove_item(&mut self, key: Key) -> FsResult<()> {
        self.commit_state.note_change();
        self.tree.remove(&mut self.io, key)?;
        self.log.note_change(key, false);
        Ok(())
    }

    pub(in crate::fs) fn inode(&mut self, ino: Ino) -> FsResult<Inode> {
        let key = inode_key(ino);
        let inode = self.first_item(key..=key, |_, value| Inode::decode(ino, value))?;
        inode.ok_or_else(|| FsError::damaged(format!("inode {} is missing", ino.0)))
    }

    pub(in crate::fs) fn regular_file(&mut self, ino: Ino) -> FsResult<Inode> {
        let inode = self.inode(ino)?;
        match inode.kind {
            FileKind::Regular => Ok(inode),
            FileKind::Directory => Err(FsError::IsDirectory),
            _ => Err(FsError::Invalid),
        }
    }

    pub(in crate::fs) fn store_inode(&mut self, inode: &Inode) -> FsResult<()> {
        self.put_item(inode_key(inode.ino), &inode.encode())
    }

    /// The number that the next new inode gets.
    pub fn next_ino(&self) -> Ino {
        Ino(self.counters.next_ino)
    }

    /// Stores a new inode, whose number is [`Self::next_ino`].
    pub(in crate::fs) fn insert_inode(&mut self, inode: &Inode) -> FsResult<()> {
        self.counters.next_ino += 1;
        self.counters.inodes += 1;
        self.store_inode(inode)
    }

    pub(in crate::fs) fn remove_inode(&mut self, ino: Ino) -> FsResult<()> {
        self.counters.inodes = self.counters.inodes.saturating_sub(1);
        self.remove_item(inode_key(ino))
    }

    /// Stores an inode that differs in its times alone, which `fdatasync` need not commit.
    pub(in crate::fs) fn store_inode_times(&mut self, inode: &Inode) -> FsResult<()> {
        let key = inode_key(inode.ino);
        self.tree.put(&mut self.io, key, &inode.encode())?;
        self.log.note_change(key, true);
        Ok(())
    }

    pub(in crate::fs) fn update_inode(
        &mut self,
        ino: Ino,
        change: impl FnOnce(&mut Inode),
    ) -> FsResult<Inode> {
        let mut inode = self.inode(ino)?;
        change(&mut inode);
        self.store_inode(&inode).map(|()| inode)
    }

    fn blob_pieces(&mut self, kind: ItemKind, ino: Ino) -> FsResult<Vec<(Key, Vec<u8>)>> {
        let most = MAX_BLOB_BYTES.div_ceil(MAX_VALUE_BYTES);
        self.scan_items(kind.from(ino, 0), most, |key, value| {
            Some((key, value.to_vec()))
        })
    }

    pub(in crate::fs) fn blob(&mut self, kind: ItemKind, ino: Ino) -> FsResult<Vec<u8>> {
        let mut blob = Vec::new();
        for (nth, (key, piece)) in (0..).zip(self.blob_pieces(kind, ino)?) {
            blob.extend(
                Some(piece)
                    .filter(|_| key.offset == nth)
                    .ok_or_else(|| malformed(key))?,
            );
        }
        Ok(blob)
    }

    /// An empty blob takes no item.
    pub(in crate::fs) fn set_blob(
        &mut self,
        kind: ItemKind,
        ino: Ino,
        blob: &[u8],
    ) -> FsResult<()> {
        let kept = blob.len().div_ceil(MAX_VALUE_BYTES) as u64;
        for (key, _) in self
            .blob_pieces(kind, ino)?
            .into_iter()
            .filter(|old| old.0.offset >= kept)
        {
            self.remove_item(key)?;
        }
        (0..)
            .zip(blob.chunks(MAX_VALUE_BYTES))
            .try_for_each(|(nth, piece)| self.put_item(kind.key(ino, nth), piece))
    }
}
