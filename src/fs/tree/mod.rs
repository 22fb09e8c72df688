//! The copy-on-write B+ tree that holds all metadata.
//!
//! A changed node lives in memory until it is written to new blocks, so the stored tree under a
//! committed root never changes.

mod dirty;
mod node;
mod relocate;
mod store;
#[cfg(test)]
mod tests;
mod walk;

use std::{
    ops::{ControlFlow, RangeInclusive},
    sync::Arc,
};

use self::{
    node::{CAPACITY, ChildLink, Node, NodeId},
    store::NodeStore,
};
use super::{
    alloc::allocator::Allocator,
    block_io::BlockIo,
    error::FsResult,
    format::{
        block::Block,
        key::{Key, MAX_VALUE_BYTES},
        pointer::Pointer,
    },
};

pub(super) use node::Bounds;
pub(super) use relocate::NodePath;
pub(super) use walk::{Visit, WalkDepth};

pub(super) struct Tree {
    root: ChildLink,
    store: NodeStore,
    /// The leaf of the last scan, until the tree changes. One operation tends to ask for it many times.
    last_leaf: Option<(Arc<Node>, Bounds)>,
}

/// A state of the tree to go back to. Nothing may be written until it is released or rolled back.
#[must_use]
pub(super) struct Savepoint {
    root: ChildLink,
    undo_log: usize,
    retired: usize,
}

impl Tree {
    pub fn empty() -> Self {
        let mut store = NodeStore::new();
        Self {
            root: store.adopt(Node::default()),
            store,
            last_leaf: None,
        }
    }

    pub fn at(root: Pointer) -> Self {
        Self {
            root: ChildLink::Stored(root),
            store: NodeStore::new(),
            last_leaf: None,
        }
    }

    pub fn dirty_nodes(&self) -> usize {
        self.store.dirty.len()
    }

    /// Whether some have to be written, to bound memory.
    pub fn has_too_many_dirty_nodes(&self) -> bool {
        self.store.has_too_many_dirty_nodes()
    }

    /// The blocks of the nodes that have changed since they were stored.
    pub fn retired(&self) -> &[Block] {
        &self.store.retired
    }

    pub fn take_retired(&mut self) -> Vec<Block> {
        std::mem::take(&mut self.store.retired)
    }

    pub fn drop_cache(&mut self) {
        self.last_leaf = None;
        self.store.cache.clear();
    }

    pub fn savepoint(&mut self) -> Savepoint {
        Savepoint {
            root: self.root,
            undo_log: self.store.dirty.begin_savepoint(),
            retired: self.store.retired.len(),
        }
    }

    /// Keeps the changes since the savepoint.
    pub fn release(&mut self, _: Savepoint) {
        self.store.dirty.end_savepoint();
    }

    pub fn roll_back(&mut self, savepoint: Savepoint) {
        self.root = savepoint.root;
        self.last_leaf = None;
        self.store.dirty.undo_to(savepoint.undo_log);
        self.store.retired.truncate(savepoint.retired);
        self.release(savepoint);
    }

    /// Stores every dirty node, and returns the root.
    pub fn write(&mut self, io: &mut BlockIo, allocator: &mut Allocator) -> FsResult<Pointer> {
        let root = self.store.write(io, allocator, self.root)?;
        self.root = ChildLink::Stored(root);
        Ok(root)
    }

    /// Stores the `count` leaves that have been dirty for longest. If it has no more, it stores every node.
    pub fn write_oldest(
        &mut self,
        io: &mut BlockIo,
        allocator: &mut Allocator,
        count: usize,
    ) -> FsResult<()> {
        match (self.root, self.store.dirty.last_of_oldest_leaves(count)) {
            (ChildLink::Dirty(root), Some(last)) => {
                self.store.write_leaves(io, allocator, root, last)
            }
            _ => self.write(io, allocator).map(drop),
        }
    }

    /// Shows `visit` the items in `range` in order, until it breaks with a result.
    pub fn scan<T>(
        &mut self,
        io: &mut BlockIo,
        range: RangeInclusive<Key>,
        mut visit: impl FnMut(Key, &[u8]) -> ControlFlow<T>,
    ) -> FsResult<Option<T>> {
        let (mut start, end) = range.into_inner();
        if let Some((leaf, bounds)) = &self.last_leaf
            && bounds.contains(start)
        {
            match (scan_leaf(leaf, &(start..=end), &mut visit), bounds.high) {
                (None, Some(high)) if high <= end => start = high,
                (found, _) => return Ok(found),
            }
        }
        self.scan_below(io, (self.root, Bounds::ROOT), &(start..=end), &mut visit)
    }

    fn scan_below<T>(
        &mut self,
        io: &mut BlockIo,
        (link, bounds): (ChildLink, Bounds),
        range: &RangeInclusive<Key>,
        visit: &mut impl FnMut(Key, &[u8]) -> ControlFlow<T>,
    ) -> FsResult<Option<T>> {
        let node = self.store.load(io, link, bounds)?;
        if node.level == 0 {
            let found = scan_leaf(&node, range, visit);
            self.last_leaf = Some((node, bounds));
            return Ok(found);
        }
        let indexes = node.route(*range.start())..node.keys.len();
        for index in indexes.take_while(|&index| node.keys[index] <= *range.end()) {
            self.store.read_ahead(io, &node, index)?;
            let child = (node.children[index], node.bounds_of(index, bounds));
            if let Some(found) = self.scan_below(io, child, range, visit)? {
                return Ok(Some(found));
            }
        }
        Ok(None)
    }

    pub fn put(&mut self, io: &mut BlockIo, key: Key, value: &[u8]) -> FsResult<()> {
        debug_assert!(value.len() <= MAX_VALUE_BYTES);
        let root = self.edit_root(io)?;
        if let Some(right) = put(&mut self.store, io, root, key, value)? {
            let level = right.level + 1;
            let separator = right.keys[0];
            let children = [(Key::MIN, self.root), (separator, self.store.adopt(right))];
            self.root = self.store.adopt(Node::branch(level, children));
        }
        Ok(())
    }

    pub fn remove(&mut self, io: &mut BlockIo, key: Key) -> FsResult<()> {
        self.remove_at(io, key, 0)
    }

    /// Cuts off a subtree that cannot be read.
    pub fn prune(&mut self, io: &mut BlockIo, gap: Bounds) -> FsResult<()> {
        gap.level
            .map_or(Ok(()), |level| self.remove_at(io, gap.low, level + 1))
    }

    fn edit_root(&mut self, io: &mut BlockIo) -> FsResult<(NodeId, Bounds)> {
        self.last_leaf = None;
        let id = self.store.edit(io, self.root, Bounds::ROOT)?;
        self.root = ChildLink::Dirty(id);
        Ok((id, Bounds::ROOT))
    }

    fn remove_at(&mut self, io: &mut BlockIo, key: Key, level: u8) -> FsResult<()> {
        let root = self.edit_root(io)?;
        remove(&mut self.store, io, root, key, level)?;
        while let ChildLink::Dirty(id) = self.root
            && let root = self.store.dirty.get(id)
            && root.level > 0
        {
            let new_root = match root.children[..] {
                [] => self.store.adopt(Node::default()),
                [only] => {
                    // A child that cannot be read stays a child, where it can be pruned.
                    let bounds = root.bounds_of(0, Bounds::ROOT);
                    if self.store.load(io, only, bounds).is_err() {
                        break;
                    }
                    only
                }
                _ => break,
            };
            self.store.retire(self.root);
            self.root = new_root;
        }
        Ok(())
    }
}

fn scan_leaf<T>(
    leaf: &Node,
    range: &RangeInclusive<Key>,
    visit: &mut impl FnMut(Key, &[u8]) -> ControlFlow<T>,
) -> Option<T> {
    (leaf.keys.partition_point(|key| key < range.start())..leaf.keys.len())
        .take_while(|&index| leaf.keys[index] <= *range.end())
        .find_map(|index| visit(leaf.keys[index], leaf.value(index)).break_value())
}

/// Returns the right part of the node if it had to be split.
fn put(
    store: &mut NodeStore,
    io: &mut BlockIo,
    (id, bounds): (NodeId, Bounds),
    key: Key,
    value: &[u8],
) -> FsResult<Option<Node>> {
    let node = store.dirty.get(id);
    let index = if node.level == 0 {
        store.dirty.get_mut(id).put(key, value)
    } else {
        let index = node.route(key);
        if key < node.keys[index] {
            store.dirty.get_mut(id).keys[index] = key;
        }
        let child = store.edit_child(io, (id, bounds), index)?;
        let Some(right) = put(store, io, child, key, value)? else {
            return Ok(None);
        };
        let separator = right.keys[0];
        let right = store.adopt(right);
        let node = store.dirty.get_mut(id);
        node.keys.insert(index + 1, separator);
        node.children.insert(index + 1, right);
        index + 1
    };
    let node = store.dirty.get_mut(id);
    // New files and growing files add at the end, and leave nearly full nodes behind.
    let kept = if index + 1 == node.keys.len() {
        CAPACITY * 7 / 8
    } else {
        node.bytes() / 2
    };
    Ok((node.bytes() > CAPACITY).then(|| node.split(kept)))
}

/// Removes the item or the child with `key` from the node at `level`. Returns this node's new size.
fn remove(
    store: &mut NodeStore,
    io: &mut BlockIo,
    (id, bounds): (NodeId, Bounds),
    key: Key,
    level: u8,
) -> FsResult<usize> {
    let node = store.dirty.get(id);
    if node.level <= level {
        if let Ok(index) = node.keys.binary_search(&key) {
            store.dirty.get_mut(id).remove(index);
        }
        return Ok(store.dirty.get(id).bytes());
    }
    let index = node.route(key);
    let has_neighbors = node.keys.len() > 1;
    let child = store.edit_child(io, (id, bounds), index)?;
    let left = remove(store, io, child, key, level)?;
    if left == 0 {
        store.dirty.remove(child.0);
        store.dirty.get_mut(id).remove(index);
    } else if left < CAPACITY / 4 && has_neighbors {
        // Merging only saves space, so a neighbor that cannot be read is no reason to fail.
        let _ = merge(store, io, (id, bounds), index.saturating_sub(1));
    }
    Ok(store.dirty.get(id).bytes())
}

/// Joins the child at `index` and the next one, if that leaves room to spare.
fn merge(
    store: &mut NodeStore,
    io: &mut BlockIo,
    (id, bounds): (NodeId, Bounds),
    index: usize,
) -> FsResult<()> {
    let parent = store.dirty.get(id);
    let [left, right] =
        [index, index + 1].map(|nth| (parent.children[nth], parent.bounds_of(nth, bounds)));
    let left_bytes = store.load(io, left.0, left.1)?.bytes();
    let right_node = store.load(io, right.0, right.1)?;
    if left_bytes + right_node.bytes() <= CAPACITY * 7 / 8 {
        let (left, _) = store.edit_child(io, (id, bounds), index)?;
        store.dirty.get_mut(left).append(&right_node);
        store.retire(right.0);
        store.dirty.get_mut(id).remove(index + 1);
    }
    Ok(())
}
