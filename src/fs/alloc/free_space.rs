//! The free blocks of one zone, handed out as near to one point as they fit.

use std::collections::{BTreeMap, BTreeSet};

use crate::fs::format::block::{Block, BlockRange};

/// How many runs of a size that may be too short are looked at, in each direction.
const TRIES_PER_CLASS: usize = 8;

/// Tells the blocks that the sled reads in one row from those that take two.
#[derive(Debug, Clone, Copy)]
pub(in crate::fs) struct RowGeometry {
    pub sectors_per_row: u64,
    pub sectors_per_block: u64,
}

impl RowGeometry {
    /// Whether a block lies in two rows. If blocks are longer than rows, none counts as that.
    fn straddle(self, block: Block) -> bool {
        let offset = block.0 * self.sectors_per_block % self.sectors_per_row;
        self.sectors_per_block <= self.sectors_per_row
            && offset + self.sectors_per_block > self.sectors_per_row
    }
}

pub(in crate::fs) struct FreeSpace {
    origin: Block,
    rows: RowGeometry,
    /// Lengths by start. No two runs touch.
    runs: BTreeMap<Block, u64>,
    /// Starts by size: class `n` has the runs of `n` binary digits, and class 0 the lone blocks
    /// that straddle two rows.
    classes: Vec<BTreeSet<Block>>,
    free: u64,
}

fn digits(blocks: u64) -> usize {
    (u64::BITS - blocks.leading_zeros()) as usize
}

impl FreeSpace {
    pub fn new(origin: Block, rows: RowGeometry) -> Self {
        let classes = vec![BTreeSet::new(); digits(u64::MAX) + 1];
        Self {
            origin,
            rows,
            runs: BTreeMap::new(),
            classes,
            free: 0,
        }
    }

    pub fn free_blocks(&self) -> u64 {
        self.free
    }

    pub fn count_runs(&self) -> u64 {
        self.runs.len() as u64
    }

    pub fn runs(&self) -> impl Iterator<Item = BlockRange> {
        self.runs
            .iter()
            .map(|(&start, &blocks)| BlockRange::new(start, blocks))
    }

    fn class(&mut self, run: BlockRange) -> &mut BTreeSet<Block> {
        let straddles = run.blocks == 1 && self.rows.straddle(run.start);
        &mut self.classes[if straddles { 0 } else { digits(run.blocks) }]
    }

    fn insert(&mut self, run: BlockRange) {
        if run.blocks > 0 {
            self.runs.insert(run.start, run.blocks);
            self.class(run).insert(run.start);
            self.free += run.blocks;
        }
    }

    fn remove(&mut self, run: BlockRange) {
        self.runs.remove(&run.start);
        self.class(run).remove(&run.start);
        self.free -= run.blocks;
    }

    fn last_before(&self, end: Block) -> Option<BlockRange> {
        self.runs
            .range(..end)
            .next_back()
            .map(|(&start, &blocks)| BlockRange::new(start, blocks))
    }

    /// Adds blocks. Those that are here already do no harm.
    pub fn release(&mut self, mut run: BlockRange) {
        while let Some(other) = self
            .last_before(run.end() + 1)
            .filter(|other| other.end() >= run.start)
        {
            self.remove(other);
            run = BlockRange::between(run.start.min(other.start), run.end().max(other.end()));
        }
        self.insert(run);
    }

    /// Removes whichever of these blocks are here.
    pub fn claim(&mut self, run: BlockRange) {
        while let Some(other) = self
            .last_before(run.end())
            .filter(|other| other.overlap(run).blocks > 0)
        {
            self.remove(other);
            self.insert(BlockRange::between(other.start, run.start));
            self.insert(BlockRange::between(run.end(), other.end()));
        }
    }

    /// Up to `blocks` blocks that start exactly at `start`.
    pub fn find_at(&self, start: Block, blocks: u64) -> Option<BlockRange> {
        let found = self
            .last_before(start + 1)?
            .overlap(BlockRange::new(start, blocks));
        (found.blocks > 0).then_some(found)
    }

    /// The `blocks` consecutive blocks nearest to the origin.
    pub fn find(&self, blocks: u64) -> Option<BlockRange> {
        let classes = self.classes[digits(blocks)..]
            .iter()
            .filter(|class| !class.is_empty());
        let candidates = classes.flat_map(|class| {
            let fit = |start: &Block| self.fit(BlockRange::new(*start, self.runs[start]), blocks);
            let below = class
                .range(..self.origin)
                .rev()
                .take(TRIES_PER_CLASS)
                .find_map(fit);
            below.into_iter().chain(
                class
                    .range(self.origin..)
                    .take(TRIES_PER_CLASS)
                    .find_map(fit),
            )
        });
        candidates.min_by_key(|run| self.distance(*run))
    }

    /// As many blocks as one of the longest runs has, up to `blocks`.
    pub fn find_most(&self, blocks: u64) -> Option<BlockRange> {
        let class = self.classes.iter().rfind(|class| !class.is_empty())?;
        let nearest = class
            .range(..self.origin)
            .next_back()
            .into_iter()
            .chain(class.range(self.origin..).next());
        let run = nearest
            .map(|start| BlockRange::new(*start, self.runs[start]))
            .min_by_key(|run| self.distance(*run))?;
        self.fit(run, blocks.min(run.blocks))
    }

    fn distance(&self, run: BlockRange) -> u64 {
        run.start
            .0
            .saturating_sub(self.origin.0)
            .max(self.origin.0.saturating_sub(run.end().0))
    }

    /// The part of a free run that is nearest to the origin. A single block keeps to one row.
    fn fit(&self, free: BlockRange, blocks: u64) -> Option<BlockRange> {
        let last = free.start + free.blocks.checked_sub(blocks)?;
        let start = self.origin.clamp(free.start, last);
        if blocks > 1 {
            return Some(BlockRange::new(start, blocks));
        }
        let around = (0..=4).flat_map(|step| [start + step, Block(start.0.saturating_sub(step))]);
        let mut around = around.filter(|block| (free.start..=last).contains(block));
        Some(BlockRange::one(
            around
                .find(|&block| !self.rows.straddle(block))
                .unwrap_or(start),
        ))
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    const G2: RowGeometry = RowGeometry {
        sectors_per_row: 20,
        sectors_per_block: 8,
    };

    #[test]
    fn single_blocks_go_outward_and_those_that_straddle_rows_go_last() {
        let mut free_space = FreeSpace::new(Block(5), G2);
        free_space.release(BlockRange::new(Block(0), 10));
        let next = || {
            free_space
                .find(1)
                .or(free_space.find_most(1))
                .inspect(|run| free_space.claim(*run))
        };
        let order: Vec<u64> = std::iter::from_fn(next).map(|run| run.start.0).collect();
        assert_eq!(order, [5, 4, 3, 6, 1, 8, 0, 9, 2, 7]);
    }

    proptest! {
        #[test]
        fn free_space_is_a_set_of_blocks(steps in prop::collection::vec((any::<bool>(), 0..200u64, 1..30u64), 1..80)) {
            let (mut free_space, mut set) = (FreeSpace::new(Block(100), G2), BTreeSet::new());
            for (give, start, blocks) in steps {
                let run = BlockRange::new(Block(start), blocks);
                if give {
                    free_space.release(run);
                    set.extend(run.each());
                } else {
                    free_space.claim(run);
                    set.retain(|block| !(run.start..run.end()).contains(block));
                }
                prop_assert!(free_space.runs().flat_map(BlockRange::each).eq(set.iter().copied()));
                prop_assert_eq!(free_space.free_blocks(), set.len() as u64);
                prop_assert_eq!(free_space.find_most(blocks).is_some(), !set.is_empty());
                for found in [free_space.find(blocks), free_space.find_most(blocks), free_space.find_at(run.start, 5)] {
                    prop_assert!(found.into_iter().flat_map(BlockRange::each).all(|block| set.contains(&block)));
                }
            }
        }
    }
}
