//! Nodes on their way between the device and memory: two copies, a cache, and copy on write.

use std::{num::NonZeroUsize, sync::Arc};

use lru::LruCache;
use rustc_hash::FxBuildHasher;

use super::node::{Bounds, ChildLink, Node};
use crate::fs::{
    alloc::allocator::Allocator,
    block_io::BlockIo,
    error::{FsError, FsResult},
    format::{
        block::{Block, BlockRange, Page},
        pointer::Pointer,
    },
};

/// About 45 MB.
const CACHED_NODES: NonZeroUsize = NonZeroUsize::new(8192).unwrap();

/// A device that refuses this many pairs of blocks in a row has nothing left to write on.
const MAX_ALLOCATION_TRIES: usize = 64;

pub(super) struct NodeStore {
    pub cache: LruCache<Pointer, Arc<Node>, FxBuildHasher>,
    pub dirty: usize,
    /// The blocks of nodes that have changed since they were stored.
    pub retired: Vec<Block>,
}

/// Reads one copy of a node, if it is sound.
pub(super) fn read_copy(
    io: &mut BlockIo,
    pointer: Pointer,
    block: Block,
) -> FsResult<Option<Page>> {
    let mut page = [0; _];
    let sound = io.holds(BlockRange::one(block))
        && io.read_copy(block, &mut page)?
        && pointer.matches(&page);
    Ok(sound.then_some(page))
}

/// Rewrites a damaged copy in place, which is safe because its content stays what it should be.
pub(super) fn repair_copy(io: &mut BlockIo, block: Block, page: &Page) -> bool {
    io.repairs_copies()
        && io.holds(BlockRange::one(block))
        && io.write_copy(block, page) == Ok(true)
}

impl NodeStore {
    pub fn new() -> Self {
        Self {
            cache: LruCache::with_hasher(CACHED_NODES, FxBuildHasher),
            dirty: 0,
            retired: Vec::new(),
        }
    }

    pub fn load(
        &mut self,
        io: &mut BlockIo,
        link: &ChildLink,
        bounds: Bounds,
    ) -> FsResult<Arc<Node>> {
        let pointer = match link {
            ChildLink::Dirty(node) => return Ok(Arc::clone(node)),
            ChildLink::Stored(pointer) => *pointer,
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
            .try_get_or_insert(pointer, || -> FsResult<Arc<Node>> {
                let page = match read_copy(io, pointer, first)? {
                    Some(page) => page,
                    None => {
                        let page = read_copy(io, pointer, second)?
                            .ok_or_else(|| damaged("has lost both copies"))?;
                        repair_copy(io, first, &page);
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
        io: &mut BlockIo,
        link: &'a mut ChildLink,
        bounds: Bounds,
    ) -> FsResult<&'a mut Node> {
        match link {
            ChildLink::Dirty(node) => Ok(Arc::make_mut(node)),
            ChildLink::Stored(_) => {
                let node = self.load(io, link, bounds)?;
                self.retire(link);
                *link = self.adopt(node);
                self.edit(io, link, bounds)
            }
        }
    }

    pub fn adopt(&mut self, node: impl Into<Arc<Node>>) -> ChildLink {
        self.dirty += 1;
        ChildLink::Dirty(node.into())
    }

    /// Notes that a node is leaving the tree.
    pub fn retire(&mut self, link: &ChildLink) {
        match link {
            ChildLink::Dirty(_) => self.dirty -= 1,
            ChildLink::Stored(pointer) => {
                self.cache.pop(pointer);
                self.retired.extend(pointer.copies());
            }
        }
    }

    /// Stores the dirty nodes under `link`, children first. A failure can be retried.
    pub fn write(
        &mut self,
        io: &mut BlockIo,
        allocator: &mut Allocator,
        link: &mut ChildLink,
    ) -> FsResult<Pointer> {
        let node = match link {
            ChildLink::Stored(pointer) => return Ok(*pointer),
            ChildLink::Dirty(node) => node,
        };
        let children = Arc::make_mut(node).children.iter_mut();
        let pointers: Vec<Pointer> = children
            .map(|child| self.write(io, allocator, child))
            .collect::<FsResult<_>>()?;
        let page = node.encode(&pointers);
        let pointer = Pointer::new(self.place(io, allocator, &page)?, &page);
        self.cache.put(pointer, Arc::clone(node));
        self.dirty -= 1;
        *link = ChildLink::Stored(pointer);
        Ok(pointer)
    }

    fn place(
        &mut self,
        io: &mut BlockIo,
        allocator: &mut Allocator,
        page: &Page,
    ) -> FsResult<[Block; 2]> {
        for _ in 0..MAX_ALLOCATION_TRIES {
            allocator.notice_bad_blocks(io);
            let copies = allocator.allocate_pair(io)?;
            let written = io.write_copies(copies, page);
            if written == [Ok(true), Ok(true)] {
                return Ok(copies);
            }
            for block in copies {
                allocator.release(BlockRange::one(block));
                io.discard(BlockRange::one(block))?;
            }
            written
                .into_iter()
                .try_for_each(|written| written.map(drop))?;
        }
        Err(FsError::Lost)
    }
}
