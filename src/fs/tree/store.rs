//! Nodes on their way between the device and memory: two copies, a cache, and copy on write.

use std::{num::NonZeroUsize, sync::Arc};

use lru::LruCache;
use rustc_hash::FxBuildHasher;

use super::node::{Bounds, Link, Node, Pointer};
use crate::fs::{
    alloc::allocator::Space,
    block_io::Disk,
    error::{FsError, Outcome},
    format::block::{Block, Page, Run},
};

/// About 45 MB.
const CACHED_NODES: NonZeroUsize = NonZeroUsize::new(8192).unwrap();

/// A device that refuses this many pairs of blocks in a row has nothing left to write on.
const MAX_PLACES_TRIED: usize = 64;

pub(super) struct Store {
    pub cache: LruCache<Pointer, Arc<Node>, FxBuildHasher>,
    pub dirty: usize,
    /// The blocks of nodes that have changed since they were stored.
    pub retired: Vec<Block>,
}

/// Reads one copy of a node, if it is sound.
pub(super) fn read_copy(disk: &mut Disk, pointer: Pointer, block: Block) -> Outcome<Option<Page>> {
    let mut page = [0; _];
    let sound =
        disk.holds(Run::one(block)) && disk.read_copy(block, &mut page)? && pointer.matches(&page);
    Ok(sound.then_some(page))
}

/// Rewrites a damaged copy in place, which is safe because its content stays what it should be.
pub(super) fn mend_copy(disk: &mut Disk, block: Block, page: &Page) -> bool {
    disk.mends && disk.holds(Run::one(block)) && disk.write_copy(block, page) == Ok(true)
}

impl Store {
    pub fn new() -> Self {
        Self {
            cache: LruCache::with_hasher(CACHED_NODES, FxBuildHasher),
            dirty: 0,
            retired: Vec::new(),
        }
    }

    pub fn load(&mut self, disk: &mut Disk, link: &Link, bounds: Bounds) -> Outcome<Arc<Node>> {
        let pointer = match link {
            Link::Dirty(node) => return Ok(Arc::clone(node)),
            Link::Stored(pointer) => *pointer,
        };
        let [first, second] = pointer.copies();
        let damaged = |how| {
            FsError::damaged(format!(
                "the tree node in blocks {} and {} {how}",
                first.0, second.0
            ))
        };
        let node = self
            .cache
            .try_get_or_insert(pointer, || -> Outcome<Arc<Node>> {
                let page = match read_copy(disk, pointer, first)? {
                    Some(page) => page,
                    None => {
                        let page = read_copy(disk, pointer, second)?
                            .ok_or_else(|| damaged("has lost both copies"))?;
                        mend_copy(disk, first, &page);
                        page
                    }
                };
                Ok(Arc::new(
                    Node::decode(&page).ok_or_else(|| damaged("is malformed"))?,
                ))
            })?;
        bounds
            .admit(node)
            .then(|| Arc::clone(node))
            .ok_or_else(|| damaged("is out of place"))
    }

    pub fn edit<'a>(
        &mut self,
        disk: &mut Disk,
        link: &'a mut Link,
        bounds: Bounds,
    ) -> Outcome<&'a mut Node> {
        match link {
            Link::Dirty(node) => Ok(Arc::make_mut(node)),
            Link::Stored(_) => {
                let node = self.load(disk, link, bounds)?;
                self.retire(link);
                *link = self.adopt(node);
                self.edit(disk, link, bounds)
            }
        }
    }

    pub fn adopt(&mut self, node: impl Into<Arc<Node>>) -> Link {
        self.dirty += 1;
        Link::Dirty(node.into())
    }

    /// Notes that a node is leaving the tree.
    pub fn retire(&mut self, link: &Link) {
        match link {
            Link::Dirty(_) => self.dirty -= 1,
            Link::Stored(pointer) => {
                self.cache.pop(pointer);
                self.retired.extend(pointer.copies());
            }
        }
    }

    /// Stores the dirty nodes under `link`, children first. A failure can be retried.
    pub fn write(
        &mut self,
        disk: &mut Disk,
        space: &mut Space,
        link: &mut Link,
    ) -> Outcome<Pointer> {
        let node = match link {
            Link::Stored(pointer) => return Ok(*pointer),
            Link::Dirty(node) => node,
        };
        let children = Arc::make_mut(node).children.iter_mut();
        let pointers: Vec<Pointer> = children
            .map(|child| self.write(disk, space, child))
            .collect::<Outcome<_>>()?;
        let page = node.encode(&pointers);
        let pointer = Pointer::new(self.place(disk, space, &page)?, &page);
        self.cache.put(pointer, Arc::clone(node));
        self.dirty -= 1;
        *link = Link::Stored(pointer);
        Ok(pointer)
    }

    fn place(&mut self, disk: &mut Disk, space: &mut Space, page: &Page) -> Outcome<[Block; 2]> {
        for _ in 0..MAX_PLACES_TRIED {
            space.notice_bad_blocks(disk);
            let copies = space.allocate_pair(disk)?;
            let written = disk.write_copies(copies, page);
            if written == [Ok(true), Ok(true)] {
                return Ok(copies);
            }
            for block in copies {
                space.give(Run::one(block));
                disk.discard(Run::one(block))?;
            }
            written
                .into_iter()
                .try_for_each(|written| written.map(drop))?;
        }
        Err(FsError::Lost)
    }
}
