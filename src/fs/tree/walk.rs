//! A tour of the whole tree that goes on past damage, and leaves the cache as it is.

use std::sync::Arc;

use super::{
    Tree,
    node::{Bounds, Link, Node, Pointer},
    store::{mend_copy, read_copy},
};
use crate::fs::{
    block_io::Disk,
    error::Outcome,
    format::{block::Block, key::Key},
};

/// How much a walk reads.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(in crate::fs) enum Depth {
    /// Enough to see where every node is.
    Branches,
    Items,
    /// Both copies of every node, from the medium.
    Copies,
}

/// What a walk comes across, in the order of the keys.
pub(in crate::fs) enum Sight<'a> {
    /// A block that holds a copy of a node.
    Block(Block),
    DamagedCopy {
        block: Block,
        mended: bool,
    },
    /// A node that cannot be read, and with it everything below.
    Gap(Bounds),
    Item(Key, &'a [u8]),
}

impl Tree {
    pub fn walk(
        &self,
        disk: &mut Disk,
        depth: Depth,
        see: &mut dyn FnMut(Sight<'_>),
    ) -> Outcome<()> {
        self.walk_from(disk, (&self.root, Bounds::ROOT), depth, see)
    }

    fn walk_from(
        &self,
        disk: &mut Disk,
        (link, bounds): (&Link, Bounds),
        depth: Depth,
        see: &mut dyn FnMut(Sight<'_>),
    ) -> Outcome<()> {
        let node = match *link {
            Link::Dirty(ref node) => Arc::clone(node),
            Link::Stored(pointer) => {
                let copies = pointer.copies();
                let placed =
                    copies[0] != copies[1] && copies.iter().all(|block| block.0 < disk.blocks());
                let node = match (placed, depth, bounds.level) {
                    (false, ..) => None,
                    (true, Depth::Branches, Some(0)) => {
                        copies
                            .into_iter()
                            .for_each(|block| see(Sight::Block(block)));
                        return Ok(());
                    }
                    _ => self.fetch(disk, pointer, depth, see)?,
                };
                let Some(node) = node.filter(|node| bounds.admit(node)) else {
                    see(Sight::Gap(bounds));
                    return Ok(());
                };
                copies
                    .into_iter()
                    .for_each(|block| see(Sight::Block(block)));
                node
            }
        };
        for (index, &key) in node.keys.iter().enumerate() {
            match node.children.get(index) {
                Some(child) => {
                    self.walk_from(disk, (child, node.bounds_of(index, bounds)), depth, see)?
                }
                None => see(Sight::Item(key, node.value(index))),
            }
        }
        Ok(())
    }

    fn fetch(
        &self,
        disk: &mut Disk,
        pointer: Pointer,
        depth: Depth,
        see: &mut dyn FnMut(Sight<'_>),
    ) -> Outcome<Option<Arc<Node>>> {
        if let Some(node) = self
            .store
            .cache
            .peek(&pointer)
            .filter(|_| depth != Depth::Copies)
        {
            return Ok(Some(Arc::clone(node)));
        }
        let (mut sound, mut damaged) = (None, None);
        for block in pointer.copies() {
            if sound.is_none() || depth == Depth::Copies {
                match read_copy(disk, pointer, block)? {
                    Some(page) => sound = Some(page),
                    None => damaged = Some(block),
                }
            }
        }
        if let Some((page, block)) = sound.as_ref().zip(damaged) {
            see(Sight::DamagedCopy {
                block,
                mended: mend_copy(disk, block, page),
            });
        }
        Ok(sound.and_then(|page| Node::decode(&page)).map(Arc::new))
    }
}
