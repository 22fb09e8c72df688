//! The copy-on-write B+ tree that holds all metadata.
//!
//! A changed node lives in memory until it is written to new blocks, so the stored tree under a
//! committed root never changes.

mod node;
mod store;
#[cfg(test)]
mod tests;
mod walk;

use std::ops::{ControlFlow, RangeInclusive};

use self::{
    node::{CAPACITY, ChildLink, Node},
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
pub(super) use walk::{Visit, WalkDepth};

pub(super) struct Tree {
    root: ChildLink,
    store: NodeStore,
}

/// A state of the tree to go back to, as long as nothing has been written since.
pub(super) struct Savepoint {
    root: ChildLink,
    dirty: usize,
    retired: usize,
}

impl Tree {
    pub fn empty() -> Self {
        let mut store = NodeStore::new();
        Self {
            root: store.adopt(Node::default()),
            store,
        }
    }

    pub fn at(root: Pointer) -> Self {
        Self {
            root: ChildLink::Stored(root),
            store: NodeStore::new(),
        }
    }

    pub fn dirty_nodes(&self) -> usize {
        self.store.dirty
    }

    pub fn retired_blocks(&self) -> usize {
        self.store.retired.len()
    }

    pub fn take_retired(&mut self) -> Vec<Block> {
        std::mem::take(&mut self.store.retired)
    }

    pub fn drop_cache(&mut self) {
        self.store.cache.clear();
    }

    pub fn savepoint(&self) -> Savepoint {
        Savepoint {
            root: self.root.clone(),
            dirty: self.store.dirty,
            retired: self.store.retired.len(),
        }
    }

    pub fn roll_back(&mut self, savepoint: Savepoint) {
        (self.root, self.store.dirty) = (savepoint.root, savepoint.dirty);
        self.store.retired.truncate(savepoint.retired);
    }

    /// Stores every dirty node, and returns the root.
    pub fn write(&mut self, io: &mut BlockIo, allocator: &mut Allocator) -> FsResult<Pointer> {
        self.store.write(io, allocator, &mut self.root)
    }

    /// Shows `visit` the items in `range` in order, until it breaks with a result.
    pub fn scan<T>(
        &mut self,
        io: &mut BlockIo,
        range: RangeInclusive<Key>,
        mut visit: impl FnMut(Key, &[u8]) -> ControlFlow<T>,
    ) -> FsResult<Option<T>> {
        scan(
            &mut self.store,
            io,
            (&self.root, Bounds::ROOT),
            &range,
            &mut visit,
        )
    }

    pub fn put(&mut self, io: &mut BlockIo, key: Key, value: &[u8]) -> FsResult<()> {
        debug_assert!(value.len() <= MAX_VALUE_BYTES);
        if let Some(right) = put(
            &mut self.store,
            io,
            (&mut self.root, Bounds::ROOT),
            key,
            value,
        )? {
            let (level, separator) = (right.level + 1, right.keys[0]);
            let children = [
                (Key::MIN, self.root.clone()),
                (separator, self.store.adopt(right)),
            ];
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

    fn remove_at(&mut self, io: &mut BlockIo, key: Key, level: u8) -> FsResult<()> {
        remove(
            &mut self.store,
            io,
            (&mut self.root, Bounds::ROOT),
            key,
            level,
        )?;
        while let ChildLink::Dirty(root) = &self.root
            && root.level > 0
        {
            // A child that cannot be read stays a child, where it can be pruned.
            let new_root = match &root.children[..] {
                [] => self.store.adopt(Node::default()),
                [only]
                    if self
                        .store
                        .load(io, only, root.bounds_of(0, Bounds::ROOT))
                        .is_ok() =>
                {
                    only.clone()
                }
                _ => break,
            };
            self.store.retire(&self.root);
            self.root = new_root;
        }
        Ok(())
    }
}

fn scan<T>(
    store: &mut NodeStore,
    io: &mut BlockIo,
    (link, bounds): (&ChildLink, Bounds),
    range: &RangeInclusive<Key>,
    visit: &mut impl FnMut(Key, &[u8]) -> ControlFlow<T>,
) -> FsResult<Option<T>> {
    let node = store.load(io, link, bounds)?;
    let first = match node.level {
        0 => node.keys.partition_point(|key| key < range.start()),
        _ => node.route(*range.start()),
    };
    for index in (first..node.keys.len()).take_while(|&index| node.keys[index] <= *range.end()) {
        let found = match node.children.get(index) {
            None => visit(node.keys[index], node.value(index)).break_value(),
            Some(child) => scan(
                store,
                io,
                (child, node.bounds_of(index, bounds)),
                range,
                visit,
            )?,
        };
        if found.is_some() {
            return Ok(found);
        }
    }
    Ok(None)
}

/// Returns the right part of the node if it had to be split.
fn put(
    store: &mut NodeStore,
    io: &mut BlockIo,
    (link, bounds): (&mut ChildLink, Bounds),
    key: Key,
    value: &[u8],
) -> FsResult<Option<Node>> {
    let node = store.edit(io, link, bounds)?;
    let mut index = node.route(key);
    if node.level == 0 {
        index = node.put(key, value);
    } else {
        node.keys[index] = node.keys[index].min(key);
        let bounds = node.bounds_of(index, bounds);
        if let Some(right) = put(store, io, (&mut node.children[index], bounds), key, value)? {
            index += 1;
            node.keys.insert(index, right.keys[0]);
            node.children.insert(index, store.adopt(right));
        }
    }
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
    (link, bounds): (&mut ChildLink, Bounds),
    key: Key,
    level: u8,
) -> FsResult<usize> {
    let node = store.edit(io, link, bounds)?;
    if node.level <= level {
        if let Ok(index) = node.keys.binary_search(&key) {
            node.remove(index);
        }
        return Ok(node.bytes());
    }
    let index = node.route(key);
    let child_bounds = node.bounds_of(index, bounds);
    let left = remove(
        store,
        io,
        (&mut node.children[index], child_bounds),
        key,
        level,
    )?;
    if left == 0 {
        store.retire(&node.children[index]);
        node.remove(index);
    } else if left < CAPACITY / 4 && node.keys.len() > 1 {
        // Merging only saves space, so a neighbor that cannot be read is no reason to fail.
        let _ = merge(store, io, node, bounds, index.saturating_sub(1));
    }
    Ok(node.bytes())
}

/// Joins the child at `index` and the next one, if that leaves room to spare.
fn merge(
    store: &mut NodeStore,
    io: &mut BlockIo,
    parent: &mut Node,
    bounds: Bounds,
    index: usize,
) -> FsResult<()> {
    let left_bounds = parent.bounds_of(index, bounds);
    let left_bytes = store
        .load(io, &parent.children[index], left_bounds)?
        .bytes();
    let right = store.load(
        io,
        &parent.children[index + 1],
        parent.bounds_of(index + 1, bounds),
    )?;
    if left_bytes + right.bytes() <= CAPACITY * 7 / 8 {
        store
            .edit(io, &mut parent.children[index], left_bounds)?
            .append(&right);
        store.retire(&parent.children[index + 1]);
        parent.remove(index + 1);
    }
    Ok(())
}
