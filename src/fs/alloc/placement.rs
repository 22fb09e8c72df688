//! The placement policy: what a file asks of the allocator, given its size and where its last block is.

use std::ops::Range;

use super::{allocator::AllocRequest, zones::Zone};
use crate::fs::format::{
    block::{BLOCK_BYTES, Block},
    extent::MAX_EXTENT_BLOCKS,
    zone_choice::ZoneChoice,
};

/// A large file that is growing gets 4 MiB of free blocks after it, and 64 MiB once it has outgrown those.
const HEADROOM_BLOCKS: Range<u64> = 1024..16_384;

/// What is known of a file when it needs blocks.
#[derive(Debug, Clone, Copy)]
pub(in crate::fs) struct PlacementHint {
    pub size: u64,
    pub growing: bool,
}

impl ZoneChoice {
    /// The zone for a file of this size.
    pub(in crate::fs) fn zone(self, size: u64, small_file_limit: u64) -> Zone {
        match self {
            Self::Center => Zone::Center,
            Self::Auto if size <= small_file_limit => Zone::Center,
            Self::Auto | Self::Outer => Zone::Outer,
        }
    }
}

impl PlacementHint {
    /// `goal` is where the file's previous block ends, if it has one.
    pub fn request(self, blocks: u64, goal: Option<Block>, zone: Zone) -> AllocRequest {
        let large = zone == Zone::Outer;
        let size = self.size / BLOCK_BYTES;
        let headroom = match (self.growing, large) {
            (true, true) if size < HEADROOM_BLOCKS.start => HEADROOM_BLOCKS.start,
            (true, true) => HEADROOM_BLOCKS.end,
            // Most small files are written once, so one gets headroom only when it is added to.
            (true, false) if goal.is_some() => size.min(HEADROOM_BLOCKS.end),
            _ => 0,
        };
        AllocRequest {
            blocks: blocks.min(MAX_EXTENT_BLOCKS),
            zone,
            goal,
            headroom,
            may_split: !large,
        }
    }
}
