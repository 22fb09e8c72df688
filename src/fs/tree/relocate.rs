//! Finding the nodes that lie in certain blocks, and having them written anew.

use rangemap::RangeSet;

use super::{
    Tree,
    node::{Bounds, ChildLink},
};
use crate::fs::{block_io::BlockIo, error::FsResult, format::key::Key};

/// A key that leads to a node, and the node's level.
pub(in crate::fs) type NodePath = (Key, u8);

impl Tree {
    /// The stored nodes that have a copy in `blocks`.
    pub fn nodes_in(
        &mut self,
        io: &mut BlockIo,
        blocks: &RangeSet<u64>,
    ) -> FsResult<Vec<NodePath>> {
        let is_inside = |link: ChildLink| matches!(link, ChildLink::Stored(pointer) if pointer.copies().iter().any(|copy| blocks.contains(&copy.0)));
        let root_level = self.store.load(io, self.root, Bounds::ROOT)?.level;
        let mut found = Vec::from_iter(is_inside(self.root).then_some((Key::MIN, root_level)));
        let mut branches = vec![(self.root, Bounds::ROOT)];
        while let Some((link, bounds)) = branches.pop() {
            let node = self.store.load(io, link, bounds)?;
            for (index, &child) in node.children.iter().enumerate() {
                found.extend(is_inside(child).then(|| (node.keys[index], node.level - 1)));
                branches.extend((node.level > 1).then(|| (child, node.bounds_of(index, bounds))));
            }
        }
        Ok(found)
    }

    /// Makes a node dirty, so that the next commit gives it other blocks.
    pub fn make_dirty(&mut self, io: &mut BlockIo, (key, level): NodePath) -> FsResult<()> {
        let mut at = self.edit_root(io)?;
        while self.store.dirty.get(at.0).level > level {
            let index = self.store.dirty.get(at.0).route(key);
            at = self.store.edit_child(io, at, index)?;
        }
        Ok(())
    }
}
