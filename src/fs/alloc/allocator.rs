//! The allocator: which free blocks a file or a tree node gets.

use std::ops::Range;

use rangemap::RangeSet;

use super::{
    free_space::{Pool, Rows},
    zones::{Layout, Zone, Zones},
};
use crate::fs::{
    block_io::Disk,
    error::{FsError, Outcome},
    format::block::{Block, Run},
};

/// Looking for a second copy's place ends after this many blocks that would fail with the first.
const MAX_PARTNER_TRIES: usize = 512;

/// What a file asks for.
#[derive(Debug, Clone, Copy, Default)]
pub(in crate::fs) struct Wish {
    pub blocks: u64,
    pub large: bool,
    /// Where the file's previous block ends.
    pub goal: Option<Block>,
    /// Free blocks to leave after these, because the file is still growing. Left of the center the
    /// zone fills downward, so that without room every addition would start a new extent.
    pub room: u64,
}

fn range(run: Run) -> Range<u64> {
    run.start.0..run.end().0
}

fn run_of(range: &Range<u64>) -> Run {
    Run::between(Block(range.start), Block(range.end))
}

pub(in crate::fs) struct Space {
    layout: Layout,
    pub zones: Zones,
    /// By zone. `simple` keeps everything in the first.
    pools: [Pool; 3],
    /// The blocks that the device cannot keep, as of a version of its list.
    bad: RangeSet<u64>,
    bad_version: Option<u64>,
    bad_blocks: u64,
    /// Those of them that are free. They are in no pool.
    withheld: RangeSet<u64>,
}

impl Space {
    /// The space of an empty device.
    pub fn new(layout: Layout, disk: &Disk) -> Self {
        let rows = Rows {
            sectors_per_row: if layout == Layout::Simple {
                1
            } else {
                disk.device.sectors_per_row()
            },
            sectors_per_block: disk.span(Run::one(Block(0))).sectors,
        };
        let origin = Block(if layout == Layout::Simple {
            0
        } else {
            disk.blocks() / 2
        });
        let pools = std::array::from_fn(|_| Pool::new(origin, rows));
        let mut space = Self {
            layout,
            zones: Zones::new(layout, disk),
            pools,
            bad: RangeSet::new(),
            bad_version: None,
            bad_blocks: 0,
            withheld: RangeSet::new(),
        };
        space.give(Run::new(Block(0), disk.blocks()));
        space
    }

    pub fn free(&self) -> u64 {
        self.pools.iter().map(Pool::free).sum()
    }

    /// In order, joined across zones, and with the bad ones.
    pub fn free_runs(&self) -> Vec<Run> {
        let mut runs: Vec<Run> = self.pools.iter().flat_map(Pool::runs).collect();
        runs.extend(self.withheld.iter().map(run_of));
        runs.sort_unstable_by_key(|run| run.start);
        runs.chunk_by(|a, b| a.end() == b.start)
            .map(|joined| Run::between(joined[0].start, joined[joined.len() - 1].end()))
            .collect()
    }

    fn each_part(&mut self, run: Run, apply: fn(&mut Pool, Run)) {
        if self.layout == Layout::Simple {
            return apply(&mut self.pools[0], run);
        }
        for (part, zone) in self.zones.split(run) {
            apply(&mut self.pools[zone as usize], part);
        }
    }

    pub fn give(&mut self, run: Run) {
        if run.blocks == 0 || !self.bad.overlaps(&range(run)) {
            return self.each_part(run, Pool::give);
        }
        self.withheld.insert(range(run));
        for good in Vec::from_iter(self.bad.gaps(&range(run))) {
            self.each_part(run_of(&good), Pool::give);
            self.withheld.remove(good);
        }
    }

    pub fn take(&mut self, run: Run) {
        self.each_part(run, Pool::take);
        if run.blocks > 0 && !self.withheld.is_empty() {
            self.withheld.remove(range(run));
        }
    }

    /// Catches up with the blocks that the device lists as bad, and those that it has refused.
    pub fn notice_bad_blocks(&mut self, disk: &mut Disk) {
        let version = Some(disk.device.bad_sectors_version());
        let is_current = std::mem::replace(&mut self.bad_version, version) == version;
        disk.refused
            .retain(|block| !is_current || !self.bad.contains(&block.0));
        if is_current && disk.refused.is_empty() {
            return;
        }
        let mut bad = if is_current {
            self.bad.clone()
        } else {
            let per_block = disk.span(Run::one(Block(0))).sectors;
            let spans = disk.device.bad_sectors().into_iter();
            let blocks =
                spans.map(|span| span.start.0 / per_block..span.end().0.div_ceil(per_block));
            RangeSet::from_iter(blocks)
        };
        bad.extend(disk.refused.drain(..).map(|block| range(Run::one(block))));
        if bad != self.bad {
            let free = self.free_runs();
            self.take(Run::new(Block(0), disk.blocks()));
            self.bad = bad;
            free.into_iter().for_each(|run| self.give(run));
            self.bad_blocks = self.bad.iter().map(|range| range.end - range.start).sum();
        }
    }

    pub fn bad_blocks(&self) -> u64 {
        self.bad_blocks
    }

    /// How many blocks a run has before its first bad one.
    pub fn good_blocks(&self, run: Run) -> u64 {
        let first_bad = self.bad.overlapping(range(run)).next();
        first_bad.map_or(run.blocks, |bad| bad.start.saturating_sub(run.start.0))
    }

    /// Whether a large file that lies here would be better off elsewhere.
    pub fn should_move_out(&self, run: Run) -> bool {
        self.pools[Zone::Outer as usize].free() >= run.blocks
            && self.zones.split(run).any(|part| part.1 != Zone::Outer)
    }

    /// Some or all of the blocks wished for, from the best zone that has any.
    pub fn allocate(&mut self, wish: Wish) -> Outcome<Run> {
        let order = if wish.large { [2, 1, 0] } else { [0, 1, 2] };
        let pool = order.into_iter().find(|&zone| self.pools[zone].free() > 0);
        let pool = &mut self.pools[pool.ok_or(FsError::NoSpace)?];
        let found = (wish.goal.and_then(|goal| pool.find_at(goal, wish.blocks)))
            .or_else(|| pool.find(wish.blocks + wish.room))
            .or_else(|| pool.find(wish.blocks))
            .or_else(|| pool.find_most(wish.blocks))
            .ok_or(FsError::NoSpace)?;
        let run = Run::new(found.start, found.blocks.min(wish.blocks));
        pool.take(run);
        Ok(run)
    }

    /// Two blocks that cannot fail together, side by side if the device allows it.
    pub fn allocate_pair(&mut self, disk: &Disk) -> Outcome<[Block; 2]> {
        let wish = |blocks| Wish {
            blocks,
            ..Wish::default()
        };
        let run = self.allocate(wish(2))?;
        let mut tried: Vec<Block> = run.each().skip(1).collect();
        while tried.len() < MAX_PARTNER_TRIES
            && tried
                .last()
                .is_none_or(|&partner| disk.fail_together(run.start, partner))
            && let Ok(next) = self.allocate(wish(1))
        {
            tried.push(next.start);
        }
        let Some(partner) = tried.pop() else {
            self.give(run);
            return Err(FsError::NoSpace);
        };
        for block in tried {
            self.give(Run::one(block));
        }
        Ok([run.start, partner])
    }
}
