//! The tree against a map.

use std::collections::BTreeMap;

use rand::{RngExt, SeedableRng};
use rand_pcg::Pcg64Mcg;

use super::*;
use crate::fs::{
    alloc::zones::Layout,
    format::{
        block::Run,
        key::{Ino, Kind},
    },
    tests::memory::Memory,
};

#[test]
fn the_tree_is_a_map_through_splits_merges_writes_and_rollbacks() {
    let disk: &mut Disk = &mut Disk {
        plan: Default::default(),
        refused: Vec::new(),
        mends: false,
        device: Memory::new("g2", 20),
    };
    let (mut space, mut tree, mut map) = (
        Space::new(Layout::Bipartite, disk),
        Tree::empty(),
        BTreeMap::new(),
    );
    let (all, mut random, mut most_blocks) = (space.free(), Pcg64Mcg::seed_from_u64(1), 0);
    for share_of_puts in [
        0.9, 0.9, 0.9, 0.5, 0.1, 0.1, 0.6, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0,
    ] {
        for _ in 0..8000 {
            let key = Kind::ENTRY.key(Ino(random.random_range(0..80)), random.random_range(0..80));
            let value = vec![random.random(); MAX_VALUE_BYTES >> random.random_range(0..11)];
            let (savepoint, puts) = (tree.savepoint(), random.random_bool(share_of_puts));
            if puts {
                tree.put(disk, key, &value)
            } else {
                tree.remove(disk, key)
            }
            .unwrap();
            match (random.random_bool(0.1), puts) {
                (true, _) => tree.roll_back(savepoint),
                (false, true) => _ = map.insert(key, value),
                (false, false) => _ = map.remove(&key),
            }
        }
        let root = tree.write(disk, &mut space).unwrap();
        assert_eq!(tree.dirty_nodes(), 0);
        tree.take_retired()
            .into_iter()
            .for_each(|block| space.give(Run::one(block)));
        tree = Tree::at(root);
        let (mut items, mut blocks) = (Vec::new(), 0);
        let mut see = |sight: Sight<'_>| match sight {
            Sight::Item(key, value) => items.push((key, value.to_vec())),
            Sight::Block(_) => blocks += 1,
            _ => panic!("the tree is damaged"),
        };
        tree.walk(disk, Depth::Copies, &mut see).unwrap();
        assert!(items.into_iter().eq(map.clone()));
        assert_eq!(blocks, all - space.free());
        most_blocks = most_blocks.max(blocks);
        let range = Kind::ENTRY.from(Ino(40), 17);
        let first = tree
            .scan(disk, range.clone(), |key, _| ControlFlow::Break(key))
            .unwrap();
        assert_eq!(first.as_ref(), map.range(range).next().map(|item| item.0));
    }
    assert!(
        most_blocks > 400 && all - space.free() < 20,
        "{most_blocks} blocks did not shrink"
    );
}
