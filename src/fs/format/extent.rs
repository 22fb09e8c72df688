//! The map from a file's blocks to the device's.

use std::ops::Range;

use zerocopy::{
    FromBytes, Immutable, IntoBytes, KnownLayout,
    little_endian::{U32, U64},
};

use super::{
    block::{BLOCK_BYTES, Block, BlockRange},
    inode::MAX_FILE_BYTES,
    key::{Ino, ItemKind, Key},
};
use crate::{
    device::BlockDevice,
    fs::{core::Fs, error::FsResult},
};

/// No file has a block with this index.
pub(in crate::fs) const END_INDEX: u64 = MAX_FILE_BYTES.div_ceil(BLOCK_BYTES);

/// Keeps the part of the bitmap that one extent touches small.
pub(in crate::fs) const MAX_EXTENT_BLOCKS: u64 = 32_768;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(in crate::fs) enum ExtentState {
    /// Zeros. A hole is the absence of an item.
    Hole,
    Written(Block),
    /// Zeros that have their place already.
    Unwritten(Block),
    /// Nobody knows what was here, so it cannot be read until it is written again.
    Lost,
}

/// Consecutive blocks of a file with one kind of content.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(in crate::fs) struct Extent {
    pub first: u64,
    pub blocks: u64,
    pub state: ExtentState,
}

#[derive(FromBytes, IntoBytes, KnownLayout, Immutable)]
#[repr(C)]
struct ExtentRecord {
    state: u8,
    start: U64,
    blocks: U32,
}

impl Extent {
    pub fn new(indexes: Range<u64>, state: ExtentState) -> Self {
        Self {
            first: indexes.start,
            blocks: indexes.end.saturating_sub(indexes.start),
            state,
        }
    }

    pub fn end(self) -> u64 {
        self.first + self.blocks
    }

    pub fn with(self, state: ExtentState) -> Self {
        Self { state, ..self }
    }

    pub fn run(self) -> Option<BlockRange> {
        match self.state {
            ExtentState::Written(start) | ExtentState::Unwritten(start) => {
                Some(BlockRange::new(start, self.blocks))
            }
            ExtentState::Hole | ExtentState::Lost => None,
        }
    }

    fn state_at(self, index: u64) -> ExtentState {
        match self.state {
            ExtentState::Written(start) => ExtentState::Written(start + (index - self.first)),
            ExtentState::Unwritten(start) => ExtentState::Unwritten(start + (index - self.first)),
            other => other,
        }
    }

    /// The part within `indexes`, which may be empty.
    pub fn clip(self, indexes: Range<u64>) -> Self {
        let first = indexes.start.max(self.first);
        Self::new(first..indexes.end.min(self.end()), self.state_at(first))
    }

    fn join(self, next: Self) -> Option<Self> {
        let continues = self.end() == next.first && self.state_at(next.first) == next.state;
        let joined = Self::new(self.first..next.end(), self.state);
        (continues && joined.blocks <= MAX_EXTENT_BLOCKS).then_some(joined)
    }

    /// By the last block, so that the first key at or after an index finds the extent that has it.
    pub fn key(self, ino: Ino) -> Key {
        ItemKind::EXTENT.key(ino, self.end() - 1)
    }

    pub fn encode(self) -> [u8; size_of::<ExtentRecord>()] {
        let (state, start) = match self.state {
            ExtentState::Written(start) => (1, start),
            ExtentState::Unwritten(start) => (2, start),
            ExtentState::Lost | ExtentState::Hole => (3, Block(0)),
        };
        zerocopy::transmute!(ExtentRecord {
            state,
            start: start.0.into(),
            blocks: (self.blocks as u32).into()
        })
    }

    pub fn decode(key: Key, bytes: &[u8], device_blocks: u64) -> Option<Self> {
        let record = ExtentRecord::ref_from_bytes(bytes).ok()?;
        let (start, blocks) = (Block(record.start.get()), u64::from(record.blocks.get()));
        let placed = blocks <= MAX_EXTENT_BLOCKS && start.0.checked_add(blocks)? <= device_blocks;
        let state = match record.state {
            1 if placed => ExtentState::Written(start),
            2 if placed => ExtentState::Unwritten(start),
            3 => ExtentState::Lost,
            _ => return None,
        };
        let end = key
            .offset
            .checked_add(1)
            .filter(|&end| end <= END_INDEX && blocks > 0)?;
        Some(Self::new(end.checked_sub(blocks)?..end, state))
    }
}

impl<D: BlockDevice + 'static> Fs<D> {
    /// The extent that has the block at `index`, or else the next one.
    pub(in crate::fs) fn next_extent(&mut self, ino: Ino, index: u64) -> FsResult<Option<Extent>> {
        let device_blocks = self.io.blocks();
        self.first_item(ItemKind::EXTENT.from(ino, index), |key, value| {
            Extent::decode(key, value, device_blocks)
        })
    }

    /// The extent or the hole at the start of `indexes`, as far as they go.
    pub(in crate::fs) fn extent_at(&mut self, ino: Ino, indexes: Range<u64>) -> FsResult<Extent> {
        Ok(match self.next_extent(ino, indexes.start)? {
            Some(next) if next.first <= indexes.start => next.clip(indexes),
            Some(next) => Extent::new(
                indexes.start..indexes.end.min(next.first),
                ExtentState::Hole,
            ),
            None => Extent::new(indexes, ExtentState::Hole),
        })
    }

    /// Gives new content to blocks that lie within one extent or one hole, and settles the accounts.
    pub(in crate::fs) fn remap(&mut self, ino: Ino, new: Extent) -> FsResult<()> {
        let mut given_up = None;
        if let Some(old) = self
            .next_extent(ino, new.first)?
            .filter(|old| old.first <= new.first)
        {
            given_up = old.clip(new.first..new.end()).run();
            let (head, tail) = (old.clip(0..new.first), old.clip(new.end()..END_INDEX));
            if tail.blocks == 0 {
                self.remove(old.key(ino))?;
            }
            for rest in [head, tail].into_iter().filter(|rest| rest.blocks > 0) {
                self.put(rest.key(ino), &rest.encode())?;
            }
        }
        if new.state != ExtentState::Hole {
            self.insert_extent(ino, new)?;
        }
        if given_up == new.run() {
            return Ok(());
        }
        if let Some(run) = given_up {
            self.mark(run, false)?;
            self.commit_state.free(run);
        }
        new.run().map_or(Ok(()), |run| self.mark(run, true))?;
        let [lost, gained] = [given_up, new.run()].map(|run| run.map_or(0, |run| run.blocks));
        self.update(ino, |inode| {
            inode.blocks = (inode.blocks + gained).saturating_sub(lost)
        })
        .map(drop)
    }

    fn insert_extent(&mut self, ino: Ino, mut new: Extent) -> FsResult<()> {
        if let Some(before) = new.first.checked_sub(1)
            && let Some(previous) = self.next_extent(ino, before)?
            && let Some(joined) = previous.join(new)
        {
            self.remove(previous.key(ino))?;
            new = joined;
        }
        let next = self.next_extent(ino, new.end())?;
        let new = next.and_then(|next| new.join(next)).unwrap_or(new);
        self.put(new.key(ino), &new.encode())
    }
}
