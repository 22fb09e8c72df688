//! A walk of the whole tree that goes on past damage, and leaves the cache as it is.

use std::sync::Arc;

use super::{
    Tree,
    node::{Bounds, ChildLink, Node},
    store::{is_placed, read_copy, repair_copy},
};
use crate::fs::{
    block_io::BlockIo,
    error::FsResult,
    format::{block::Block, key::Key, pointer::Pointer},
};

/// How much a walk reads.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(in crate::fs) enum WalkDepth {
    /// Enough to see where every node is.
    Branches,
    Items,
    /// Both copies of every node, from the medium.
    Copies,
}

/// What a walk comes across, in the order of the keys.
pub(in crate::fs) enum Visit<'a> {
    /// A block that holds a copy of a node.
    Block(Block),
    DamagedCopy {
        block: Block,
        repaired: bool,
    },
    /// A node that cannot be read, and with it everything below.
    Unreadable(Bounds),
    Item(Key, &'a [u8]),
}

impl Tree {
    pub fn walk(
        &self,
        io: &mut BlockIo,
        depth: WalkDepth,
        visit: &mut dyn FnMut(Visit<'_>),
    ) -> FsResult<()> {
        self.walk_from(io, (self.root, Bounds::ROOT), depth, visit)
    }

    fn walk_from(
        &self,
        io: &mut BlockIo,
        (link, bounds): (ChildLink, Bounds),
        depth: WalkDepth,
        visit: &mut dyn FnMut(Visit<'_>),
    ) -> FsResult<()> {
        let node = match link {
            ChildLink::Dirty(id) => Arc::clone(self.store.dirty.get(id)),
            ChildLink::Stored(pointer) => {
                let copies = pointer.copies();
                let node = match (is_placed(io, pointer), depth, bounds.level) {
                    (false, ..) => None,
                    (true, WalkDepth::Branches, Some(0)) => {
                        copies
                            .into_iter()
                            .for_each(|block| visit(Visit::Block(block)));
                        return Ok(());
                    }
                    _ => self.fetch(io, pointer, depth, visit)?,
                };
                let Some(node) = node.filter(|node| bounds.admit(node)) else {
                    visit(Visit::Unreadable(bounds));
                    return Ok(());
                };
                copies
                    .into_iter()
                    .for_each(|block| visit(Visit::Block(block)));
                node
            }
        };
        for (index, &key) in node.keys.iter().enumerate() {
            match node.children.get(index) {
                Some(&child) => {
                    self.walk_from(io, (child, node.bounds_of(index, bounds)), depth, visit)?
                }
                None => visit(Visit::Item(key, node.value(index))),
            }
        }
        Ok(())
    }

    fn fetch(
        &self,
        io: &mut BlockIo,
        pointer: Pointer,
        depth: WalkDepth,
        visit: &mut dyn FnMut(Visit<'_>),
    ) -> FsResult<Option<Arc<Node>>> {
        if let Some(node) = self
            .store
            .cache
            .peek(&pointer)
            .filter(|_| depth != WalkDepth::Copies)
        {
            return Ok(Some(Arc::clone(node)));
        }
        let mut sound = None;
        let mut damaged = None;
        for block in pointer.copies() {
            if sound.is_none() || depth == WalkDepth::Copies {
                match read_copy(io, pointer, block)? {
                    Some(page) => sound = Some(page),
                    None => damaged = Some(block),
                }
            }
        }
        if let Some((page, block)) = sound.as_ref().zip(damaged) {
            visit(Visit::DamagedCopy {
                block,
                repaired: repair_copy(io, block, page),
            });
        }
        Ok(sound.and_then(|page| Node::decode(&page)).map(Arc::new))
    }
}
