//! The free blocks of one zone. They are handed out near one point, and in the order in which the sled sweeps them.

use std::collections::{BTreeMap, BTreeSet};

use crate::fs::format::block::{Block, BlockRange};

/// How many runs of a size that may be too short are looked at, in each direction.
const TRIES_PER_CLASS: usize = 8;

/// So many blocks go out in rising order, before the nearest ones are looked for again. Taking the nearest each
/// time would put neighbors on alternate sides of the origin.
const SWEEP_BLOCKS: u64 = 1024;

/// A longer request that has to lie in one piece would leave too much of a sweep unused.
const MAX_UNSPLIT_BLOCKS: u64 = SWEEP_BLOCKS / 4;

/// Where the next request goes.
#[derive(Debug, Clone, Copy, Default)]
struct Sweep {
    next: Block,
    blocks_left: u64,
    /// It passes over shorter runs. A power of two.
    shortest_run: u64,
}

pub(in crate::fs) struct FreeSpace {
    origin: Block,
    sweep: Sweep,
    /// Lengths by start. No two runs touch.
    runs: BTreeMap<Block, u64>,
    /// Starts by size: class `n` has the runs of `n` binary digits.
    classes: Vec<BTreeSet<Block>>,
    free: u64,
}

fn digits(blocks: u64) -> usize {
    (u64::BITS - blocks.leading_zeros()) as usize
}

impl FreeSpace {
    pub fn new(origin: Block) -> Self {
        let classes = vec![BTreeSet::new(); digits(u64::MAX) + 1];
        Self {
            origin,
            sweep: Sweep::default(),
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

    /// Whether it has a run of `blocks`, rounded down to a power of two.
    pub fn has_run_of_about(&self, blocks: u64) -> bool {
        let classes = &self.classes[digits(blocks)..];
        classes.iter().any(|class| !class.is_empty())
    }

    pub fn runs(&self) -> impl Iterator<Item = BlockRange> {
        self.runs
            .iter()
            .map(|(&start, &blocks)| BlockRange::new(start, blocks))
    }

    fn class(&mut self, run: BlockRange) -> &mut BTreeSet<Block> {
        &mut self.classes[digits(run.blocks)]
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

    /// Adds blocks that were just claimed, for the next request to get.
    pub fn give_back(&mut self, run: BlockRange) {
        self.release(run);
        self.sweep.next = self.sweep.next.min(run.start);
        self.sweep.blocks_left += run.blocks;
    }

    /// Removes whichever of these blocks are here.
    pub fn claim(&mut self, run: BlockRange) {
        if (run.start..run.end()).contains(&self.sweep.next) {
            self.sweep.next = run.end();
            self.sweep.blocks_left = self.sweep.blocks_left.saturating_sub(run.blocks);
        }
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

    /// The blocks after those that it found last: all of them, or with `may_split` as many as lie together.
    pub fn find_next(&mut self, blocks: u64, may_split: bool) -> Option<BlockRange> {
        let least = if may_split { 1 } else { blocks };
        if least > MAX_UNSPLIT_BLOCKS {
            return None;
        }
        let found = self.ahead(blocks, least).or_else(|| {
            self.sweep = self.new_sweep(least)?;
            self.ahead(blocks, least)
        })?;
        self.sweep.next = found.start;
        Some(found)
    }

    /// Lets the next `blocks` blocks come from the nearest runs that follow each other by `is_next`, and have room
    /// for all of them or for a quarter of a sweep. False if there are none.
    pub fn start_sweep(
        &mut self,
        blocks: u64,
        is_next: impl Fn(BlockRange, BlockRange) -> bool,
    ) -> bool {
        let runs = Vec::from_iter(self.runs());
        let least = blocks.min(MAX_UNSPLIT_BLOCKS);
        let starts = runs
            .chunk_by(|&one, &next| is_next(one, next))
            .filter_map(|chain| self.nearest_start(chain, least, blocks));
        let Some(next) = starts.min_by_key(|start| start.0.abs_diff(self.origin.0)) else {
            return false;
        };
        self.sweep = Sweep {
            next,
            blocks_left: blocks,
            shortest_run: 1,
        };
        true
    }

    /// Where `blocks` blocks in a chain of runs start nearest to the origin. None if it has fewer than `least`.
    fn nearest_start(&self, chain: &[BlockRange], least: u64, blocks: u64) -> Option<Block> {
        let mut start = None;
        let mut after = 0;
        for run in chain.iter().rev() {
            let missing = blocks.saturating_sub(after);
            if missing == 0 && run.end() <= self.origin {
                break;
            }
            let latest = run.start + run.blocks.saturating_sub(missing.max(1));
            start = Some(self.origin.clamp(run.start, latest));
            after += run.blocks;
        }
        start.filter(|_| after >= least)
    }

    /// The next run of the sweep that has `least` blocks, cut to `blocks`.
    fn ahead(&self, blocks: u64, least: u64) -> Option<BlockRange> {
        let Sweep {
            next,
            blocks_left,
            shortest_run,
        } = self.sweep;
        if blocks_left == 0 {
            return None;
        }
        let here = self.find_at(next, blocks).filter(|run| run.blocks >= least);
        here.or_else(|| self.next_run(next, shortest_run.max(least.next_power_of_two()), blocks))
    }

    /// The first `shortest` free blocks in a row from `from` on, and those after them up to `most`.
    fn next_run(&self, from: Block, shortest: u64, most: u64) -> Option<BlockRange> {
        let here = self
            .find_at(from, shortest)
            .filter(|run| run.blocks == shortest);
        let classes = &self.classes[digits(shortest)..];
        let starts = classes
            .iter()
            .filter_map(|class| class.range(from..).next());
        self.find_at(here.map(|run| run.start).or(starts.min().copied())?, most)
    }

    /// A sweep over the longest runs that there are, on the side where it starts nearer to the origin.
    fn new_sweep(&self, least: u64) -> Option<Sweep> {
        let longest = self.classes.iter().rposition(|class| !class.is_empty())?;
        let shortest_run = SWEEP_BLOCKS.min(1 << (longest - 1));
        let above = self
            .next_run(self.origin, shortest_run, shortest_run)
            .map(|run| Sweep {
                next: run.start,
                blocks_left: SWEEP_BLOCKS,
                shortest_run,
            });
        let sweeps = self
            .sweep_below_origin(shortest_run)
            .into_iter()
            .chain(above);
        let nearest = sweeps.min_by_key(|sweep| sweep.next.0.abs_diff(self.origin.0));
        nearest.filter(|_| shortest_run >= least)
    }

    /// It starts as far down as it takes to end at the last run before the origin.
    fn sweep_below_origin(&self, shortest_run: u64) -> Option<Sweep> {
        let classes = &self.classes[digits(shortest_run)..];
        let mut next = self.origin;
        let mut blocks_left = 0;
        while blocks_left < SWEEP_BLOCKS
            && let Some(&start) = classes
                .iter()
                .filter_map(|class| class.range(..next).next_back())
                .max()
        {
            let end = next.min(start + self.runs[&start]);
            next = start.max(Block(end.0.saturating_sub(SWEEP_BLOCKS)));
            blocks_left += end.0 - next.0;
        }
        (blocks_left > 0).then_some(Sweep {
            next,
            blocks_left,
            shortest_run,
        })
    }

    /// The `blocks` consecutive blocks nearest to `goal`, or without one to the origin.
    pub fn find(&self, blocks: u64, goal: Option<Block>) -> Option<BlockRange> {
        let near = goal.unwrap_or(self.origin);
        let classes = self.classes[digits(blocks)..]
            .iter()
            .filter(|class| !class.is_empty());
        let candidates = classes.flat_map(|class| {
            let fit = |start: &Block| fit(BlockRange::new(*start, self.runs[start]), blocks, near);
            let mut below = class.range(..near).rev().take(TRIES_PER_CLASS);
            let mut above = class.range(near..).take(TRIES_PER_CLASS);
            below.find_map(fit).into_iter().chain(above.find_map(fit))
        });
        candidates.min_by_key(|run| distance(*run, near))
    }

    /// As many blocks as one of the longest runs has, up to `blocks`.
    pub fn find_most(&self, blocks: u64, goal: Option<Block>) -> Option<BlockRange> {
        let near = goal.unwrap_or(self.origin);
        let class = self.classes.iter().rfind(|class| !class.is_empty())?;
        let nearest = class
            .range(..near)
            .next_back()
            .into_iter()
            .chain(class.range(near..).next());
        let run = nearest
            .map(|start| BlockRange::new(*start, self.runs[start]))
            .min_by_key(|run| distance(*run, near))?;
        fit(run, blocks.min(run.blocks), near)
    }
}

fn distance(run: BlockRange, near: Block) -> u64 {
    let above = run.start.0.saturating_sub(near.0);
    above.max(near.0.saturating_sub(run.end().0))
}

/// The part of a free run that is nearest to `near`.
fn fit(free: BlockRange, blocks: u64, near: Block) -> Option<BlockRange> {
    let last = free.start + free.blocks.checked_sub(blocks)?;
    Some(BlockRange::new(near.clamp(free.start, last), blocks))
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn requests_rise_in_long_sweeps_on_either_side_and_short_runs_go_last() {
        let mut free_space = FreeSpace::new(Block(10_000));
        free_space.release(BlockRange::new(Block(10_010), 2));
        for start in (0..20_000).step_by(20) {
            free_space.release(BlockRange::new(Block(start), 8));
        }
        let next = || {
            free_space
                .find_next(3, true)
                .inspect(|run| free_space.claim(*run))
        };
        let order = Vec::from_iter(std::iter::from_fn(next).flat_map(BlockRange::each));
        let sweeps =
            Vec::from_iter(order.chunk_by(|&one, &next| one < next && next.0 <= one.0 + 13));
        let spans = sweeps.iter().map(|sweep| (sweep[0].0, sweep.len()));
        assert_eq!(
            Vec::from_iter(spans.take(3)),
            [(10_000, 1024), (7440, 1024), (12_560, 1024)]
        );
        assert_eq!(order[8000..], [Block(10_010), Block(10_011)]);
    }

    proptest! {
        #[test]
        fn free_space_is_a_set_of_blocks(steps in prop::collection::vec((any::<bool>(), 0..200u64, 1..30u64), 1..80)) {
            let mut free_space = FreeSpace::new(Block(100));
            let mut set = BTreeSet::new();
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
                prop_assert_eq!(free_space.find_most(blocks, None).is_some(), !set.is_empty());
                for found in [free_space.find_next(blocks, give), free_space.find(blocks, None), free_space.find(blocks, Some(run.start)), free_space.find_most(blocks, None), free_space.find_at(run.start, 5)] {
                    prop_assert!(found.into_iter().flat_map(BlockRange::each).all(|block| set.contains(&block)));
                }
            }
        }
    }
}
