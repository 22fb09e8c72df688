//! Nodes on their way between the device and memory: two copies, a cache, and copy on write.

use std::{collections::VecDeque, sync::Arc};

use lru::LruCache;
use rustc_hash::{FxBuildHasher, FxHashMap, FxHashSet};

use super::{
    dirty::DirtyNodes,
    node::{Bounds, ChildLink, Node, NodeId},
};
use crate::fs::{
    alloc::allocator::Allocator,
    block_io::BlockIo,
    error::{FsError, FsResult},
    format::{
        block::{Block, BlockRange, Page},
        key::Key,
        pointer::Pointer,
    },
    read_ahead_credit::ReadAheadCredit,
};

/// The cached and the dirty nodes together, about 90 MB.
const MAX_NODES: usize = 16_384;

/// Dirty nodes cannot be dropped, and what is left for the cache must still hold the branches.
const MIN_CACHED_NODES: usize = MAX_NODES / 4;

/// A device that refuses this many pairs of blocks in a row has nothing left to write on.
const MAX_ALLOCATION_TRIES: usize = 64;

/// A leaf costs about four times as much on its own as in one sweep with its siblings. So they are read ahead once
/// a quarter of them have been read lately, which leaves three for each of those.
const LEAVES_PER_MISS: usize = 3;
const REMEMBERED_MISSES: usize = 64;

pub(super) struct NodeStore {
    pub cache: LruCache<Pointer, Arc<Node>, FxBuildHasher>,
    pub dirty: DirtyNodes,
    /// The blocks of nodes that have changed since they were stored.
    pub retired: Vec<Block>,
    /// For each of the last leaves that were not cached, the first key of its parent.
    misses: VecDeque<Key>,
    /// The leaves that were last read ahead, and that nobody has asked for yet.
    unused: FxHashSet<Pointer>,
    credit: ReadAheadCredit,
}

/// Whether a pointer names two different blocks of the device. Only such a node may be used, because changing it frees both.
pub(super) fn is_placed(io: &BlockIo, pointer: Pointer) -> bool {
    let [first, second] = pointer.copies();
    first != second && first.max(second).0 < io.blocks()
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
            cache: LruCache::unbounded_with_hasher(FxBuildHasher),
            dirty: DirtyNodes::default(),
            retired: Vec::new(),
            misses: VecDeque::new(),
            unused: FxHashSet::default(),
            credit: ReadAheadCredit::default(),
        }
    }

    pub fn has_too_many_dirty_nodes(&self) -> bool {
        self.dirty.len() > MAX_NODES - MIN_CACHED_NODES
    }

    fn trim_cache(&mut self) {
        let room = MIN_CACHED_NODES.max(MAX_NODES.saturating_sub(self.dirty.len()));
        while self.cache.len() > room {
            self.cache.pop_lru();
        }
    }

    /// Comes before a child is loaded. A leaf whose first copy is damaged is left for [`Self::load`].
    pub fn read_ahead(&mut self, io: &mut BlockIo, parent: &Node, index: usize) -> FsResult<()> {
        let uncached = |link: &ChildLink| match *link {
            ChildLink::Stored(pointer) if !self.cache.contains(&pointer) => {
                Some((pointer.copies()[0], pointer))
            }
            _ => None,
        };
        let (1, ChildLink::Stored(wanted)) = (parent.level, parent.children[index]) else {
            return Ok(());
        };
        if self.cache.contains(&wanted) {
            if self.unused.remove(&wanted) {
                self.credit.note_hit();
            }
            return Ok(());
        }
        self.misses.truncate(REMEMBERED_MISSES - 1);
        self.misses.push_front(parent.keys[0]);
        let earlier = self.misses.iter().skip(1);
        let paid = LEAVES_PER_MISS * earlier.filter(|&&key| key == parent.keys[0]).count();
        let leaves = parent.children.iter().filter_map(uncached);
        let leaves = FxHashMap::from_iter(leaves.take(paid + self.credit.get() + 1));
        if !self.credit.spend(leaves.len().saturating_sub(paid)) {
            return Ok(());
        }
        self.unused = leaves.values().copied().collect();
        let attribution = io.for_metadata(|io| io.plan.attribution);
        let blocks = leaves
            .keys()
            .map(|&block| (BlockRange::one(block), attribution));
        for (block, page) in io.read_together(blocks.collect())? {
            let pointer = leaves[&block];
            if let Some(node) = Node::decode(&page).filter(|_| pointer.matches(&page)) {
                self.cache.put(pointer, Arc::new(node));
            }
        }
        Ok(())
    }

    pub fn load(
        &mut self,
        io: &mut BlockIo,
        link: ChildLink,
        bounds: Bounds,
    ) -> FsResult<Arc<Node>> {
        self.trim_cache();
        let pointer = match link {
            ChildLink::Dirty(id) => return Ok(Arc::clone(self.dirty.get(id))),
            ChildLink::Stored(pointer) => pointer,
        };
        let [first, second] = pointer.copies();
        let damaged = |how| {
            FsError::damaged(format!(
                "the tree node in blocks {} and {} {how}",
                first.0, second.0
            ))
        };
        if !is_placed(io, pointer) {
            return Err(damaged("does not lie in two blocks of the device"));
        }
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

    /// Makes a node dirty. The caller puts the id in place of the link.
    pub fn edit(&mut self, io: &mut BlockIo, link: ChildLink, bounds: Bounds) -> FsResult<NodeId> {
        if let ChildLink::Dirty(id) = link {
            return Ok(id);
        }
        let node = self.load(io, link, bounds)?;
        self.retire(link);
        Ok(self.dirty.insert(node))
    }

    /// Makes a child of a dirty node dirty, and returns it with its bounds.
    pub fn edit_child(
        &mut self,
        io: &mut BlockIo,
        (parent, bounds): (NodeId, Bounds),
        index: usize,
    ) -> FsResult<(NodeId, Bounds)> {
        let node = self.dirty.get(parent);
        let link = node.children[index];
        let bounds = node.bounds_of(index, bounds);
        let child = self.edit(io, link, bounds)?;
        if let ChildLink::Stored(_) = link {
            self.dirty.get_mut(parent).children[index] = ChildLink::Dirty(child);
        }
        Ok((child, bounds))
    }

    pub fn adopt(&mut self, node: Node) -> ChildLink {
        self.trim_cache();
        ChildLink::Dirty(self.dirty.insert(node.into()))
    }

    /// Notes that a node is leaving the tree.
    pub fn retire(&mut self, link: ChildLink) {
        match link {
            ChildLink::Dirty(id) => self.dirty.remove(id),
            ChildLink::Stored(pointer) => {
                self.cache.pop(&pointer);
                self.retired.extend(pointer.copies());
            }
        }
    }

    /// Stores the dirty nodes under `link`, children first. A failure can be retried.
    pub fn write(
        &mut self,
        io: &mut BlockIo,
        allocator: &mut Allocator,
        link: ChildLink,
    ) -> FsResult<Pointer> {
        if let ChildLink::Dirty(id) = link {
            self.write_leaves(io, allocator, id, NodeId(u64::MAX))?;
        }
        self.write_node(io, allocator, link, None)
    }

    /// The same, in `copies` if those have been allocated for it.
    fn write_node(
        &mut self,
        io: &mut BlockIo,
        allocator: &mut Allocator,
        link: ChildLink,
        copies: Option<[Block; 2]>,
    ) -> FsResult<Pointer> {
        let id = match link {
            ChildLink::Stored(pointer) => return Ok(pointer),
            ChildLink::Dirty(id) => id,
        };
        let pointers: Vec<Pointer> = (0..self.dirty.get(id).children.len())
            .map(|index| self.write_child(io, allocator, (id, index), None))
            .collect::<FsResult<_>>()?;
        let node = Arc::clone(self.dirty.get(id));
        let page = node.encode(&pointers);
        let pointer = Pointer::new(Self::place(io, allocator, &page, copies)?, &page);
        self.cache.put(pointer, node);
        self.dirty.remove(id);
        Ok(pointer)
    }

    fn write_child(
        &mut self,
        io: &mut BlockIo,
        allocator: &mut Allocator,
        (parent, index): (NodeId, usize),
        copies: Option<[Block; 2]>,
    ) -> FsResult<Pointer> {
        let link = self.dirty.get(parent).children[index];
        let pointer = self.write_node(io, allocator, link, copies)?;
        self.dirty.get_mut(parent).children[index] = ChildLink::Stored(pointer);
        Ok(pointer)
    }

    /// Stores the dirty leaves below a node, as far as their ids go up to `last`.
    pub fn write_leaves(
        &mut self,
        io: &mut BlockIo,
        allocator: &mut Allocator,
        parent: NodeId,
        last: NodeId,
    ) -> FsResult<()> {
        let node = self.dirty.get(parent);
        let has_leaves = node.level == 1;
        let chosen = node
            .children
            .iter()
            .enumerate()
            .filter_map(|(index, link)| match *link {
                ChildLink::Dirty(child) if !has_leaves || child <= last => Some((index, child)),
                _ => None,
            });
        let chosen = Vec::from_iter(chosen);
        if !has_leaves {
            let mut branches = chosen.into_iter();
            return branches
                .try_for_each(|(_, child)| self.write_leaves(io, allocator, child, last));
        }
        allocator.notice_bad_blocks(io);
        let mut pairs = allocator.allocate_pairs(io, chosen.len()).into_iter();
        io.plan.sort();
        let written = chosen.into_iter().try_for_each(|(index, _)| {
            self.write_child(io, allocator, (parent, index), pairs.next())
                .map(drop)
        });
        for unused in pairs.flatten() {
            allocator.release(BlockRange::one(unused));
        }
        written
    }

    fn place(
        io: &mut BlockIo,
        allocator: &mut Allocator,
        page: &Page,
        mut allocated: Option<[Block; 2]>,
    ) -> FsResult<[Block; 2]> {
        for _ in 0..MAX_ALLOCATION_TRIES {
            allocator.notice_bad_blocks(io);
            let copies = match allocated.take() {
                Some(copies) => copies,
                None => allocator.allocate_pair(io)?,
            };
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
