//! The tree against a map.

use std::collections::BTreeMap;

use rand::{RngExt, SeedableRng};
use rand_pcg::Pcg64Mcg;

use super::*;
use crate::{
    device::memory::MemoryDevice,
    fs::format::{
        block::BlockRange,
        key::{Ino, ItemKind, MAX_VALUE_BYTES},
        parameters::Layout,
    },
};

#[test]
fn the_tree_is_a_map_through_splits_merges_writes_and_rollbacks() {
    let io: &mut BlockIo = &mut BlockIo::new(MemoryDevice::new("g2", 20));
    let (mut allocator, mut tree, mut map) = (
        Allocator::new(Layout::Bipartite, io),
        Tree::empty(),
        BTreeMap::new(),
    );
    let (all, mut random, mut most_blocks) =
        (allocator.free_blocks(), Pcg64Mcg::seed_from_u64(1), 0);
    for share_of_puts in [
        0.9, 0.9, 0.9, 0.5, 0.1, 0.1, 0.6, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0,
    ] {
        for _ in 0..8000 {
            let key =
                ItemKind::ENTRY.key(Ino(random.random_range(0..80)), random.random_range(0..80));
            let value = vec![random.random(); MAX_VALUE_BYTES >> random.random_range(0..11)];
            let (savepoint, puts) = (tree.savepoint(), random.random_bool(share_of_puts));
            if puts {
                tree.put(io, key, &value)
            } else {
                tree.remove(io, key)
            }
            .unwrap();
            match (random.random_bool(0.1), puts) {
                (true, _) => tree.roll_back(savepoint),
                (false, true) => _ = map.insert(key, value),
                (false, false) => _ = map.remove(&key),
            }
        }
        let root = tree.write(io, &mut allocator).unwrap();
        assert_eq!(tree.dirty_nodes(), 0);
        tree.take_retired()
            .into_iter()
            .for_each(|block| allocator.release(BlockRange::one(block)));
        tree = Tree::at(root);
        let (mut items, mut blocks) = (Vec::new(), 0);
        let mut visit = |visit: Visit<'_>| match visit {
            Visit::Item(key, value) => items.push((key, value.to_vec())),
            Visit::Block(_) => blocks += 1,
            _ => panic!("the tree is damaged"),
        };
        tree.walk(io, WalkDepth::Copies, &mut visit).unwrap();
        assert!(items.into_iter().eq(map.clone()));
        assert_eq!(blocks, all - allocator.free_blocks());
        most_blocks = most_blocks.max(blocks);
        let range = ItemKind::ENTRY.from(Ino(40), 17);
        let first = tree
            .scan(io, range.clone(), |key, _| ControlFlow::Break(key))
            .unwrap();
        assert_eq!(first.as_ref(), map.range(range).next().map(|item| item.0));
    }
    assert!(
        most_blocks > 400 && all - allocator.free_blocks() < 20,
        "{most_blocks} blocks did not shrink"
    );
}
