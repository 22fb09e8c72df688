//! The map from a file's blocks to the device's.

use std::ops::Range;

use zerocopy::{
    FromBytes, Immutable, IntoBytes, KnownLayout,
    little_endian::{U32, U64},
};

use super::{
    block::{BLOCK_BYTES, Block, Run},
    inode::MAX_FILE_BYTES,
    key::{Ino, Key, Kind},
};
use crate::{
    device::BlockDevice,
    fs::{core::Fs, error::Outcome},
};

/// No file has a block with this index.
pub(in crate::fs) const END_INDEX: u64 = MAX_FILE_BYTES.div_ceil(BLOCK_BYTES);

/// Keeps the part of the bitmap that one extent touches small.
pub(in crate::fs) const MAX_EXTENT_BLOCKS: u64 = 32_768;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(in crate::fs) enum Content {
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
    pub content: Content,
}

#[derive(FromBytes, IntoBytes, KnownLayout, Immutable)]
#[repr(C)]
struct ExtentRecord {
    state: u8,
    start: U64,
    blocks: U32,
}

impl Extent {
    pub fn new(indexes: Range<u64>, content: Content) -> Self {
        Self {
            first: indexes.start,
            blocks: indexes.end.saturating_sub(indexes.start),
            content,
        }
    }

    pub fn end(self) -> u64 {
        self.first + self.blocks
    }

    pub fn with(self, content: Content) -> Self {
        Self { content, ..self }
    }

    pub fn run(self) -> Option<Run> {
        match self.content {
            Content::Written(start) | Content::Unwritten(start) => {
                Some(Run::new(start, self.blocks))
            }
            Content::Hole | Content::Lost => None,
        }
    }

    fn content_at(self, index: u64) -> Content {
        match self.content {
            Content::Written(start) => Content::Written(start + (index - self.first)),
            Content::Unwritten(start) => Content::Unwritten(start + (index - self.first)),
            other => other,
        }
    }

    /// The part within `indexes`, which may be empty.
    pub fn clip(self, indexes: Range<u64>) -> Self {
        let first = indexes.start.max(self.first);
        Self::new(first..indexes.end.min(self.end()), self.content_at(first))
    }

    fn join(self, next: Self) -> Option<Self> {
        let continues = self.end() == next.first && self.content_at(next.first) == next.content;
        let joined = Self::new(self.first..next.end(), self.content);
        (continues && joined.blocks <= MAX_EXTENT_BLOCKS).then_some(joined)
    }

    /// By the last block, so that the first key at or after an index finds the extent that has it.
    pub fn key(self, ino: Ino) -> Key {
        Kind::EXTENT.key(ino, self.end() - 1)
    }

    pub fn encode(self) -> [u8; size_of::<ExtentRecord>()] {
        let (state, start) = match self.content {
            Content::Written(start) => (1, start),
            Content::Unwritten(start) => (2, start),
            Content::Lost | Content::Hole => (3, Block(0)),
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
        let content = match record.state {
            1 if placed => Content::Written(start),
            2 if placed => Content::Unwritten(start),
            3 => Content::Lost,
            _ => return None,
        };
        let end = key
            .offset
            .checked_add(1)
            .filter(|&end| end <= END_INDEX && blocks > 0)?;
        Some(Self::new(end.checked_sub(blocks)?..end, content))
    }
}

impl<D: BlockDevice + 'static> Fs<D> {
    /// The extent that has the block at `index`, or else the next one.
    pub(in crate::fs) fn next_extent(&mut self, ino: Ino, index: u64) -> Outcome<Option<Extent>> {
        let device_blocks = self.disk.blocks();
        self.first(Kind::EXTENT.from(ino, index), |key, value| {
            Extent::decode(key, value, device_blocks)
        })
    }

    /// The extent or the hole at the start of `indexes`, as far as they go.
    pub(in crate::fs) fn extent_at(&mut self, ino: Ino, indexes: Range<u64>) -> Outcome<Extent> {
        Ok(match self.next_extent(ino, indexes.start)? {
            Some(next) if next.first <= indexes.start => next.clip(indexes),
            Some(next) => Extent::new(indexes.start..indexes.end.min(next.first), Content::Hole),
            None => Extent::new(indexes, Content::Hole),
        })
    }

    /// Gives new content to blocks that lie within one extent or one hole, and settles the accounts.
    pub(in crate::fs) fn remap(&mut self, ino: Ino, new: Extent) -> Outcome<()> {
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
        if new.content != Content::Hole {
            self.insert_extent(ino, new)?;
        }
        if given_up == new.run() {
            return Ok(());
        }
        if let Some(run) = given_up {
            self.mark(run, false)?;
            self.ledger.free(run);
        }
        new.run().map_or(Ok(()), |run| self.mark(run, true))?;
        let [lost, gained] = [given_up, new.run()].map(|run| run.map_or(0, |run| run.blocks));
        self.update(ino, |inode| {
            inode.blocks = (inode.blocks + gained).saturating_sub(lost)
        })
        .map(drop)
    }

    fn insert_extent(&mut self, ino: Ino, mut new: Extent) -> Outcome<()> {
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
