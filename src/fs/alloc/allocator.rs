//! The allocator: which free blocks a file or a tree node gets.

use std::ops::Range;

use rangemap::RangeSet;

use super::{
    free_space::FreeSpace,
    windows::Windows,
    zones::{Zone, Zones},
};
use crate::fs::{
    block_io::BlockIo,
    error::{FsError, FsResult},
    format::{
        block::{Block, BlockRange},
        parameters::Layout,
    },
};

/// Looking for a second copy's place ends after this many blocks that would fail with the first.
const MAX_PARTNER_TRIES: usize = 512;

/// A seek costs about as much as transferring so many blocks.
const MIN_BATCH_RUN_BLOCKS: u64 = 8;

/// The center is nearly full once less than a quarter of it is free.
const CROWDED_CENTER_SHARE: u64 = 4;

/// What a file asks for.
#[derive(Debug, Clone, Copy)]
pub(in crate::fs) struct AllocRequest {
    pub blocks: u64,
    /// The zone to try first.
    pub zone: Zone,
    /// Where the file's previous block ends.
    pub goal: Option<Block>,
    /// Free blocks to set aside after these, because the file is still growing.
    pub headroom: u64,
    /// Whether lying next to the last request matters more than lying in one piece.
    pub may_split: bool,
}

fn range(run: BlockRange) -> Range<u64> {
    run.start.0..run.end().0
}

fn run_of(range: &Range<u64>) -> BlockRange {
    BlockRange::between(Block(range.start), Block(range.end))
}

pub(in crate::fs) struct Allocator {
    layout: Layout,
    zones: Zones,
    /// By zone. `simple` keeps everything in the first.
    free_spaces: [FreeSpace; 3],
    /// The blocks that the device cannot keep, as of a version of its list.
    bad: RangeSet<u64>,
    bad_version: Option<u64>,
    bad_blocks: u64,
    /// Those of them that are free. They are in no zone's `FreeSpace`.
    withheld: RangeSet<u64>,
    windows: Windows,
}

impl Allocator {
    /// The space of an empty device.
    pub fn new(layout: Layout, io: &BlockIo) -> Self {
        let origin = Block(if layout == Layout::Simple {
            0
        } else {
            io.blocks() / 2
        });
        let free_spaces = std::array::from_fn(|_| FreeSpace::new(origin));
        let mut space = Self {
            layout,
            zones: Zones::new(layout, io),
            free_spaces,
            bad: RangeSet::new(),
            bad_version: None,
            bad_blocks: 0,
            withheld: RangeSet::new(),
            windows: Windows::default(),
        };
        space.release(BlockRange::new(Block(0), io.blocks()));
        space
    }

    pub fn zones(&self) -> &Zones {
        &self.zones
    }

    pub fn free_blocks(&self) -> u64 {
        self.free_spaces
            .iter()
            .map(FreeSpace::free_blocks)
            .sum::<u64>()
            + self.windows.blocks()
    }

    pub fn count_free_runs(&self) -> u64 {
        self.free_spaces.iter().map(FreeSpace::count_runs).sum()
    }

    /// In order, joined across zones, and with the bad ones.
    pub fn free_runs(&self) -> Vec<BlockRange> {
        let mut runs: Vec<BlockRange> = self.free_spaces.iter().flat_map(FreeSpace::runs).collect();
        runs.extend(self.withheld.iter().map(run_of).chain(self.windows.runs()));
        runs.sort_unstable_by_key(|run| run.start);
        runs.chunk_by(|a, b| a.end() == b.start)
            .map(|joined| BlockRange::between(joined[0].start, joined[joined.len() - 1].end()))
            .collect()
    }

    /// Whether these blocks are free, in one zone, and neither bad nor in a window.
    pub fn is_free(&self, run: BlockRange) -> bool {
        self.free_spaces
            .iter()
            .any(|space| space.find_at(run.start, run.blocks) == Some(run))
    }

    fn each_part(&mut self, run: BlockRange, apply: fn(&mut FreeSpace, BlockRange)) {
        if self.layout == Layout::Simple {
            return apply(&mut self.free_spaces[0], run);
        }
        for (part, zone) in self.zones.split(run) {
            apply(&mut self.free_spaces[zone as usize], part);
        }
    }

    pub fn release(&mut self, run: BlockRange) {
        if run.blocks == 0 || !self.bad.overlaps(&range(run)) {
            return self.each_part(run, FreeSpace::release);
        }
        self.withheld.insert(range(run));
        for good in Vec::from_iter(self.bad.gaps(&range(run))) {
            self.each_part(run_of(&good), FreeSpace::release);
            self.withheld.remove(good);
        }
    }

    pub fn claim(&mut self, run: BlockRange) {
        self.each_part(run, FreeSpace::claim);
        if run.blocks > 0 && !self.withheld.is_empty() {
            self.withheld.remove(range(run));
        }
    }

    /// Catches up with the blocks that the device lists as bad, and those that it has refused.
    pub fn notice_bad_blocks(&mut self, io: &mut BlockIo) {
        let version = Some(io.device.bad_sectors_version());
        let is_current = std::mem::replace(&mut self.bad_version, version) == version;
        let mut refused = io.take_refused();
        refused.retain(|block| !is_current || !self.bad.contains(&block.0));
        if is_current && refused.is_empty() {
            return;
        }
        let mut bad = if is_current {
            self.bad.clone()
        } else {
            let blocks = io
                .device
                .bad_sectors()
                .into_iter()
                .map(|span| io.blocks_under(span));
            RangeSet::from_iter(blocks.filter(|blocks| !blocks.is_empty()))
        };
        bad.extend(
            refused
                .into_iter()
                .map(|block| range(BlockRange::one(block))),
        );
        if bad != self.bad {
            let free = self.free_runs();
            self.windows = Windows::default();
            self.claim(BlockRange::new(Block(0), io.blocks()));
            self.bad = bad;
            free.into_iter().for_each(|run| self.release(run));
            self.bad_blocks = self.bad.iter().map(|range| range.end - range.start).sum();
        }
    }

    pub fn bad_blocks(&self) -> u64 {
        self.bad_blocks
    }

    /// Of blocks that are all bad.
    pub fn count_used_bad_blocks(&self, blocks: &Range<u64>) -> u64 {
        self.withheld
            .gaps(blocks)
            .map(|used| used.end - used.start)
            .sum()
    }

    /// How many blocks a run has before its first bad one.
    pub fn good_blocks(&self, run: BlockRange) -> u64 {
        let first_bad = self.bad.overlapping(range(run)).next();
        first_bad.map_or(run.blocks, |bad| bad.start.saturating_sub(run.start.0))
    }

    /// Whether a large file that lies here would be better off elsewhere.
    pub fn should_move_out(&self, run: BlockRange) -> bool {
        self.free_spaces[Zone::Outer as usize].free_blocks() >= run.blocks
            && self.zones.split(run).any(|part| part.1 != Zone::Outer)
    }

    /// Whether the center is nearly full, and has only gaps left that would cost a batch a seek for every few blocks.
    /// Those are better kept for the tree, and for files that come alone.
    pub fn is_center_crowded(&self) -> bool {
        let center = &self.free_spaces[Zone::Center as usize];
        let overflow = &self.free_spaces[Zone::Overflow as usize];
        let long_run = MIN_BATCH_RUN_BLOCKS.min(self.zones.longest_center_run());
        center.free_blocks() < self.zones.center_blocks() / CROWDED_CENTER_SHARE
            && !center.has_run_of_about(long_run)
            && overflow.has_run_of_about(MIN_BATCH_RUN_BLOCKS)
    }

    /// Says whether the zone has these blocks. Windows are only a preference, so they give way for them.
    pub fn make_room_in(&mut self, zone: Zone, blocks: u64) -> bool {
        if self.free_spaces[zone as usize].free_blocks() < blocks {
            self.release_windows_in(zone);
        }
        self.free_spaces[zone as usize].free_blocks() >= blocks
    }

    /// Lets the next `blocks` blocks of small files lie side by side. False if their zone has no such place.
    pub fn start_group(&mut self, blocks: u64, has_center: bool) -> bool {
        let zone = if has_center || self.layout == Layout::Simple {
            Zone::Center
        } else {
            Zone::Outer
        };
        self.free_spaces[zone as usize]
            .start_sweep(blocks, |one, next| self.zones.is_next(one, next))
    }

    /// Some or all of the requested blocks, from the best zone that has any.
    pub fn allocate(&mut self, request: AllocRequest) -> FsResult<BlockRange> {
        let window = request.goal.and_then(|goal| self.windows.take_at(goal));
        let found = window
            .or_else(|| self.claim_best(request))
            .ok_or(FsError::NoSpace)?;
        let run = BlockRange::new(found.start, found.blocks.min(request.blocks));
        if let Some(given_up) = self
            .windows
            .insert(BlockRange::between(run.end(), found.end()))
        {
            self.release(given_up);
        }
        Ok(run)
    }

    /// Takes blocks out of the free space, with the headroom if it fits.
    fn claim_best(&mut self, request: AllocRequest) -> Option<BlockRange> {
        let order = match request.zone {
            Zone::Outer if self.layout != Layout::Simple => {
                [Zone::Outer, Zone::Overflow, Zone::Center]
            }
            Zone::Overflow => [Zone::Overflow, Zone::Center, Zone::Outer],
            _ => [Zone::Center, Zone::Overflow, Zone::Outer],
        };
        for zone in order {
            self.make_room_in(zone, request.blocks);
            let free = &mut self.free_spaces[zone as usize];
            let wanted = request.blocks + request.headroom;
            let found = (request.goal.and_then(|goal| free.find_at(goal, wanted)))
                .or_else(|| (request.headroom > 0).then(|| free.find(wanted, request.goal))?)
                .or_else(|| {
                    let longest = (request.zone == Zone::Outer && request.headroom > 0)
                        .then(|| free.find_most(wanted, request.goal))??;
                    (longest.blocks > request.blocks).then_some(longest)
                })
                .or_else(|| free.find_next(request.blocks, request.may_split))
                .or_else(|| free.find(request.blocks, request.goal))
                .or_else(|| free.find_most(request.blocks, request.goal));
            if let Some(run) = found {
                free.claim(run);
                return found;
            }
        }
        None
    }

    fn release_windows_in(&mut self, zone: Zone) {
        let is_in_zone = |window: &BlockRange| {
            self.layout == Layout::Simple || self.zones.split(*window).any(|part| part.1 == zone)
        };
        for window in Vec::from_iter(self.windows.runs().filter(is_in_zone)) {
            self.release_window(window.start);
        }
    }

    /// The file that ends here has stopped growing.
    pub fn release_window(&mut self, end: Block) {
        if let Some(window) = self.windows.take_at(end) {
            self.release(window);
        }
    }

    /// Two blocks that cannot fail together, side by side if the device allows it.
    pub fn allocate_pair(&mut self, io: &BlockIo) -> FsResult<[Block; 2]> {
        let request = |blocks| AllocRequest {
            blocks,
            zone: Zone::Center,
            goal: None,
            headroom: 0,
            may_split: false,
        };
        let run = self.allocate(request(2))?;
        let mut tried: Vec<Block> = run.each().skip(1).collect();
        while tried.len() < MAX_PARTNER_TRIES
            && tried
                .last()
                .is_none_or(|&partner| io.fail_together(run.start, partner))
            && let Ok(next) = self.allocate(request(1))
        {
            tried.push(next.start);
        }
        let Some(partner) = tried.pop() else {
            self.release(run);
            return Err(FsError::NoSpace);
        };
        for block in tried {
            self.each_part(BlockRange::one(block), FreeSpace::give_back);
        }
        Ok([run.start, partner])
    }

    /// Up to `count` pairs whose first blocks lie side by side, so that one sweep reads them without their copies.
    pub fn allocate_pairs(&mut self, io: &BlockIo, count: usize) -> Vec<[Block; 2]> {
        let pairs = Vec::from_iter((0..count).map_while(|_| self.allocate_pair(io).ok()));
        let (firsts, seconds) = pairs.as_flattened().split_at(pairs.len());
        let mut seconds = seconds.to_vec();
        for nth in 0..firsts.len() {
            let can_swap = |&other: &usize| {
                !io.fail_together(firsts[nth], seconds[other])
                    && (other >= nth || !io.fail_together(firsts[other], seconds[nth]))
            };
            let Some(other) = (nth..firsts.len()).chain(0..nth).find(can_swap) else {
                return pairs;
            };
            seconds.swap(nth, other);
        }
        Vec::from_iter(
            firsts
                .iter()
                .zip(seconds)
                .map(|(&first, second)| [first, second]),
        )
    }
}
