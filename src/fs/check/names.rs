//! The checks across files: every name leads to a file, every file has a name, and the counts agree.

use std::collections::{BTreeMap, BTreeSet};

use super::{
    finding::{Fix, Stage},
    scan::{Scan, rewrite},
};
use crate::fs::format::{
    inode::{FileKind, Inode},
    key::{Ino, Key, orphan_key},
    superblock::Counters,
};

/// What the directory entries say about one inode.
#[derive(Default, Clone, Copy)]
struct NameCounts {
    names: u32,
    subdirectories: u32,
    has_entries: bool,
    /// Its last name's entry.
    entry: Option<Key>,
}

impl Scan {
    pub(super) fn check_names(&mut self, blocks: &BTreeMap<Ino, u64>) {
        let named = self.count_names();
        self.break_loops(&named);
        let inodes = std::mem::take(&mut self.inodes);
        for inode in inodes.values() {
            let named = named.get(&inode.ino).copied().unwrap_or_default();
            self.check_inode(inode, named, blocks.get(&inode.ino).copied().unwrap_or(0));
        }
        for ino in std::mem::take(&mut self.orphans)
            .into_iter()
            .filter(|ino| !inodes.contains_key(ino))
        {
            self.find(
                Stage::Names,
                format!("the deleted inode {} is missing", ino.0),
                [Fix::Remove(orphan_key(ino))],
            );
        }
        let next_ino = self
            .counters
            .next_ino
            .max(inodes.keys().last().map_or(0, |last| last.0 + 1));
        let counters = Counters {
            next_ino,
            inodes: inodes.len() as u64,
        };
        if counters != self.counters {
            // lost+found needs an inode number that is really free.
            let stage = if next_ino > self.counters.next_ino {
                Stage::Items
            } else {
                Stage::Counts
            };
            self.find(
                stage,
                "the superblock miscounts the inodes".to_owned(),
                [Fix::Recount(counters)],
            );
        }
        self.inodes = inodes;
    }

    fn count_names(&mut self) -> BTreeMap<Ino, NameCounts> {
        let mut named = BTreeMap::<Ino, NameCounts>::new();
        for link in std::mem::take(&mut self.links) {
            let is_directory = link.kind == FileKind::Directory;
            let fault = match self.inodes.get(&link.ino) {
                None => "which is missing",
                Some(inode) if inode.kind != link.kind => "which is of another kind",
                Some(_) if is_directory && named.get(&link.ino).is_some_and(|n| n.names > 0) => {
                    "a directory that has a name already"
                }
                Some(_) => {
                    let child = named.entry(link.ino).or_default();
                    child.names += 1;
                    child.entry = Some(link.key);
                    let parent = named.entry(link.key.ino).or_default();
                    parent.subdirectories += u32::from(is_directory);
                    parent.has_entries = true;
                    continue;
                }
            };
            let description = format!(
                "directory {} names inode {}, {fault}",
                link.key.ino.0, link.ino.0
            );
            self.find(Stage::Items, description, [Fix::Remove(link.key)]);
        }
        named
    }

    /// Directories that contain each other have names, and still cannot be reached from the root.
    fn break_loops(&mut self, named: &BTreeMap<Ino, NameCounts>) {
        let mut visited = BTreeSet::new();
        for &start in named.keys() {
            let mut trail = BTreeSet::new();
            let mut ino = start;
            while let Some(entry) = named.get(&ino).and_then(|named| named.entry) {
                if !visited.insert(ino) {
                    if trail.contains(&ino) {
                        self.find(
                            Stage::Items,
                            format!("directory {} lies inside itself", ino.0),
                            [Fix::Remove(entry)],
                        );
                    }
                    break;
                }
                trail.insert(ino);
                ino = entry.ino;
            }
        }
    }

    fn check_inode(&mut self, inode: &Inode, named: NameCounts, blocks: u64) {
        let ino = inode.ino;
        let is_deleted = ino != Ino::ROOT
            && named.names == 0
            && !named.has_entries
            && inode.links == 0
            && self.orphans.contains(&ino);
        if named.names == 0 && ino != Ino::ROOT && !is_deleted {
            return self.find(
                Stage::Names,
                format!("inode {} has no name", ino.0),
                [Fix::Reconnect(ino)],
            );
        }
        let mut right = Inode {
            links: named.names,
            blocks,
            ..*inode
        };
        if inode.is_directory() && !is_deleted {
            right.links = named.subdirectories.saturating_add(2);
            right.parent = named.entry.map_or(Ino::ROOT, |entry| entry.ino);
        }
        let figures = [
            ("link count", inode.links.into(), right.links.into()),
            ("block count", inode.blocks, right.blocks),
            ("parent", inode.parent.0, right.parent.0),
        ];
        // A directory that counts no links takes no entries, so it cannot wait until after adoptions.
        let stage = if inode.is_directory() && inode.links == 0 {
            Stage::Items
        } else {
            Stage::Counts
        };
        for (what, has, should) in figures.into_iter().filter(|figure| figure.1 != figure.2) {
            self.find(
                stage,
                format!(
                    "the {what} of inode {} is {has}, and should be {should}",
                    ino.0
                ),
                [rewrite(&right)],
            );
        }
    }
}
