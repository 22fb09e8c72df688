//! Reservation windows: free blocks after the end of a growing file, which other files leave alone so
//! that it can go on growing in one extent. They exist only in memory, and still count as free.

use std::collections::VecDeque;

use crate::fs::format::block::{Block, BlockRange};

/// Past this many, the window that was used longest ago is given up.
const MAX_WINDOWS: usize = 256;

#[derive(Default)]
pub(super) struct Windows {
    /// The one that was used last comes last.
    runs: VecDeque<BlockRange>,
    blocks: u64,
}

impl Windows {
    pub fn runs(&self) -> impl Iterator<Item = BlockRange> {
        self.runs.iter().copied()
    }

    pub fn blocks(&self) -> u64 {
        self.blocks
    }

    /// Returns the window that has to make way for it, if any.
    pub fn insert(&mut self, window: BlockRange) -> Option<BlockRange> {
        self.runs.extend((window.blocks > 0).then_some(window));
        self.blocks += window.blocks;
        (self.runs.len() > MAX_WINDOWS).then(|| self.remove(0))?
    }

    pub fn take_at(&mut self, start: Block) -> Option<BlockRange> {
        self.remove(self.runs.iter().rposition(|window| window.start == start)?)
    }

    fn remove(&mut self, nth: usize) -> Option<BlockRange> {
        self.runs
            .remove(nth)
            .inspect(|window| self.blocks -= window.blocks)
    }
}
