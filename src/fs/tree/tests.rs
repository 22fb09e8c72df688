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

/// Makes random changes in savepoints that nest `depth` deep, and returns those that it did not roll back.
fn change(
    tree: &mut Tree,
    io: &mut BlockIo,
    random: &mut Pcg64Mcg,
    share_of_puts: f64,
    depth: u32,
) -> Vec<(Key, Option<Vec<u8>>)> {
    let savepoint = tree.savepoint();
    let mut changes = Vec::new();
    for _ in 0..3 {
        if depth > 0 && random.random_bool(0.3) {
            changes.extend(change(tree, io, random, share_of_puts, depth - 1));
            continue;
        }
        let key = ItemKind::ENTRY.key(Ino(random.random_range(0..80)), random.random_range(0..80));
        let value = vec![random.random(); MAX_VALUE_BYTES >> random.random_range(0..11)];
        let value = random.random_bool(share_of_puts).then_some(value);
        match &value {
            Some(value) => tree.put(io, key, value).unwrap(),
            None => tree.remove(io, key).unwrap(),
        }
        let found = tree.scan(io, key..=key, |_, value| ControlFlow::Break(value.to_vec()));
        assert_eq!(found.unwrap(), value);
        changes.push((key, value));
    }
    if random.random_bool(0.1) {
        tree.roll_back(savepoint);
        assert!(tree.last_leaf.is_none());
        return Vec::new();
    }
    tree.release(savepoint);
    changes
}

#[test]
fn the_tree_is_a_map_through_splits_merges_writes_and_rollbacks() {
    let io: &mut BlockIo = &mut BlockIo::new(MemoryDevice::new("g2", 20));
    let mut allocator = Allocator::new(Layout::Bipartite, io);
    let mut tree = Tree::empty();
    let mut map = BTreeMap::new();
    let all = allocator.free_blocks();
    let mut random = Pcg64Mcg::seed_from_u64(1);
    let mut most_blocks = 0;
    for share_of_puts in [
        0.9, 0.9, 0.9, 0.5, 0.1, 0.1, 0.6, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0,
    ] {
        for nth in 0..2000 {
            change(&mut tree, io, &mut random, share_of_puts, 2)
                .into_iter()
                .for_each(|(key, value)| match value {
                    Some(value) => _ = map.insert(key, value),
                    None => _ = map.remove(&key),
                });
            if nth % 500 == 0 {
                let dirty = tree.dirty_nodes();
                tree.write_oldest(io, &mut allocator, 5).unwrap();
                assert!([0, dirty.saturating_sub(5)].contains(&tree.dirty_nodes()));
            }
        }
        let root = tree.write(io, &mut allocator).unwrap();
        assert_eq!(tree.dirty_nodes(), 0);
        tree.take_retired()
            .into_iter()
            .for_each(|block| allocator.release(BlockRange::one(block)));
        tree = Tree::at(root);
        let mut items = Vec::new();
        let mut blocks = 0;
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
