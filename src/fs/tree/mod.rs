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
    node::{CAPACITY, Link, Node},
    store::Store,
};
use super::{
    alloc::allocator::Space,
    block_io::Disk,
    error::Outcome,
    format::{block::Block, key::Key},
};

pub(super) use node::{Bounds, MAX_VALUE_BYTES, Pointer};
pub(super) use walk::{Depth, Sight};

pub(super) struct Tree {
    root: Link,
    store: Store,
}

/// A state of the tree to go back to, as long as nothing has been written since.
pub(super) struct Savepoint {
    root: Link,
    dirty: usize,
    retired: usize,
}

impl Tree {
    pub fn empty() -> Self {
        let mut store = Store::new();
        Self {
            root: store.adopt(Node::default()),
            store,
        }
    }

    pub fn at(root: Pointer) -> Self {
        Self {
            root: Link::Stored(root),
            store: Store::new(),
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
    pub fn write(&mut self, disk: &mut Disk, space: &mut Space) -> Outcome<Pointer> {
        self.store.write(disk, space, &mut self.root)
    }

    /// Shows `visit` the items in `range` in order, until it breaks with a result.
    pub fn scan<T>(
        &mut self,
        disk: &mut Disk,
        range: RangeInclusive<Key>,
        mut visit: impl FnMut(Key, &[u8]) -> ControlFlow<T>,
    ) -> Outcome<Option<T>> {
        scan(
            &mut self.store,
            disk,
            (&self.root, Bounds::ROOT),
            &range,
            &mut visit,
        )
    }

    pub fn put(&mut self, disk: &mut Disk, key: Key, value: &[u8]) -> Outcome<()> {
        debug_assert!(value.len() <= MAX_VALUE_BYTES);
        if let Some(right) = put(
            &mut self.store,
            disk,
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

    pub fn remove(&mut self, disk: &mut Disk, key: Key) -> Outcome<()> {
        self.remove_at(disk, key, 0)
    }

    /// Cuts off a subtree that cannot be read.
    pub fn prune(&mut self, disk: &mut Disk, gap: Bounds) -> Outcome<()> {
        gap.level
            .map_or(Ok(()), |level| self.remove_at(disk, gap.low, level + 1))
    }

    fn remove_at(&mut self, disk: &mut Disk, key: Key, level: u8) -> Outcome<()> {
        remove(
            &mut self.store,
            disk,
            (&mut self.root, Bounds::ROOT),
            key,
            level,
        )?;
        while let Link::Dirty(root) = &self.root
            && root.level > 0
        {
            // A child that cannot be read stays a child, where it can be pruned.
            let heir = match &root.children[..] {
                [] => self.store.adopt(Node::default()),
                [only]
                    if self
                        .store
                        .load(disk, only, root.bounds_of(0, Bounds::ROOT))
                        .is_ok() =>
                {
                    only.clone()
                }
                _ => break,
            };
            self.store.retire(&self.root);
            self.root = heir;
        }
        Ok(())
    }
}

fn scan<T>(
    store: &mut Store,
    disk: &mut Disk,
    (link, bounds): (&Link, Bounds),
    range: &RangeInclusive<Key>,
    visit: &mut impl FnMut(Key, &[u8]) -> ControlFlow<T>,
) -> Outcome<Option<T>> {
    let node = store.load(disk, link, bounds)?;
    let first = match node.level {
        0 => node.keys.partition_point(|key| key < range.start()),
        _ => node.route(*range.start()),
    };
    for index in (first..node.keys.len()).take_while(|&index| node.keys[index] <= *range.end()) {
        let found = match node.children.get(index) {
            None => visit(node.keys[index], node.value(index)).break_value(),
            Some(child) => scan(
                store,
                disk,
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
    store: &mut Store,
    disk: &mut Disk,
    (link, bounds): (&mut Link, Bounds),
    key: Key,
    value: &[u8],
) -> Outcome<Option<Node>> {
    let node = store.edit(disk, link, bounds)?;
    let mut index = node.route(key);
    if node.level == 0 {
        index = node.put(key, value);
    } else {
        node.keys[index] = node.keys[index].min(key);
        let bounds = node.bounds_of(index, bounds);
        if let Some(right) = put(store, disk, (&mut node.children[index], bounds), key, value)? {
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
    store: &mut Store,
    disk: &mut Disk,
    (link, bounds): (&mut Link, Bounds),
    key: Key,
    level: u8,
) -> Outcome<usize> {
    let node = store.edit(disk, link, bounds)?;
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
        disk,
        (&mut node.children[index], child_bounds),
        key,
        level,
    )?;
    if left == 0 {
        store.retire(&node.children[index]);
        node.remove(index);
    } else if left < CAPACITY / 4 && node.keys.len() > 1 {
        // Merging only saves space, so a neighbor that cannot be read is no reason to fail.
        let _ = merge(store, disk, node, bounds, index.saturating_sub(1));
    }
    Ok(node.bytes())
}

/// Joins the child at `index` and the next one, if that leaves room to spare.
fn merge(
    store: &mut Store,
    disk: &mut Disk,
    parent: &mut Node,
    bounds: Bounds,
    index: usize,
) -> Outcome<()> {
    let left_bounds = parent.bounds_of(index, bounds);
    let left_bytes = store
        .load(disk, &parent.children[index], left_bounds)?
        .bytes();
    let right = store.load(
        disk,
        &parent.children[index + 1],
        parent.bounds_of(index + 1, bounds),
    )?;
    if left_bytes + right.bytes() <= CAPACITY * 7 / 8 {
        store
            .edit(disk, &mut parent.children[index], left_bounds)?
            .append(&right);
        store.retire(&parent.children[index + 1]);
        parent.remove(index + 1);
    }
    Ok(())
}
