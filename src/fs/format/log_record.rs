//! The intent log as it is stored: where its frames are, and the records in them.

use zerocopy::{
    FromBytes, Immutable, IntoBytes, KnownLayout,
    little_endian::{U16, U32, U64},
};

use super::{
    block::{BLOCK_BYTES, Block, Page},
    inode::MAX_FILE_BYTES,
    key::{Ino, ItemKind, Key, MAX_VALUE_BYTES},
    superblock::Counters,
};

const MAGIC: [u8; 4] = *b"ilog";

pub(in crate::fs) const MAX_FRAMES: usize = 256;

/// What a frame holds of its record.
const PAYLOAD_BYTES: usize = size_of::<Page>() - size_of::<FrameHeader>();

/// The blocks that the log writes its frames to, each in two copies.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(in crate::fs) struct LogArea {
    /// Random, so that nothing that the blocks held before can pass for a frame.
    pub id: u64,
    pub frames: Vec<[Block; 2]>,
}

impl LogArea {
    pub fn blocks(&self) -> impl Iterator<Item = Block> {
        self.frames.iter().flatten().copied()
    }

    pub fn encode(&self) -> Vec<u8> {
        let numbers = [self.id]
            .into_iter()
            .chain(self.blocks().map(|block| block.0));
        numbers.flat_map(u64::to_le_bytes).collect()
    }

    pub fn decode(bytes: &[u8], device_blocks: u64) -> Option<Self> {
        let (id, rest) = U64::read_from_prefix(bytes).ok()?;
        let frames = <[[U64; 2]]>::ref_from_bytes(rest).ok()?;
        let area = Self {
            id: id.get(),
            frames: Vec::from_iter(
                frames
                    .iter()
                    .map(|pair| pair.map(|block| Block(block.get()))),
            ),
        };
        let is_inside = area.blocks().all(|block| block.0 < device_blocks);
        (is_inside && (1..=MAX_FRAMES).contains(&area.frames.len())).then_some(area)
    }
}

/// Which record a frame belongs to.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(in crate::fs) struct RecordId {
    pub log: u64,
    /// That of the superblock which the record follows.
    pub sequence: u64,
    pub first_frame: usize,
}

#[derive(FromBytes, IntoBytes, KnownLayout, Immutable)]
#[repr(C)]
struct FrameHeader {
    checksum: U32,
    magic: [u8; 4],
    log: U64,
    sequence: U64,
    index: U16,
    first_frame: U16,
    record_bytes: U32,
}

/// One block of a record.
pub(in crate::fs) struct Frame<'a> {
    pub record: RecordId,
    /// Its place in the log.
    pub index: usize,
    /// Of the whole record.
    pub record_bytes: usize,
    pub payload: &'a [u8],
}

fn checksum(page: &Page) -> u32 {
    crc32c::crc32c(&page[size_of::<U32>()..])
}

impl<'a> Frame<'a> {
    pub fn decode(page: &'a Page) -> Option<Self> {
        let (header, payload) = FrameHeader::ref_from_prefix(page).ok()?;
        let is_sound = cfg!(fuzzing) || header.checksum.get() == checksum(page);
        (header.magic == MAGIC && is_sound).then(|| Self {
            record: RecordId {
                log: header.log.get(),
                sequence: header.sequence.get(),
                first_frame: header.first_frame.get().into(),
            },
            index: header.index.get().into(),
            record_bytes: header.record_bytes.get() as usize,
            payload,
        })
    }

    fn encode(&self) -> Page {
        let header = FrameHeader {
            checksum: U32::ZERO,
            magic: MAGIC,
            log: self.record.log.into(),
            sequence: self.record.sequence.into(),
            index: (self.index as u16).into(),
            first_frame: (self.record.first_frame as u16).into(),
            record_bytes: (self.record_bytes as u32).into(),
        };
        let mut page = [0; _];
        page[..size_of::<FrameHeader>()].copy_from_slice(header.as_bytes());
        page[size_of::<FrameHeader>()..][..self.payload.len()].copy_from_slice(self.payload);
        let checksum = checksum(&page);
        page[..size_of::<U32>()].copy_from_slice(&checksum.to_le_bytes());
        page
    }
}

/// What the tree has for a block whose data waits in the write buffer.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(in crate::fs) enum Backing {
    Hole = 0,
    Written = 1,
    Unwritten = 2,
}

/// One change to the tree or to the write buffer.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(in crate::fs) enum LogEntry<'a> {
    Put(Key, &'a [u8]),
    Remove(Key),
    /// Bytes of one buffered block. One that no earlier entry has named starts as zeros.
    Data {
        ino: Ino,
        offset: u64,
        backing: Backing,
        bytes: &'a [u8],
    },
    /// A block has left the buffer.
    Forget {
        ino: Ino,
        index: u64,
    },
}

#[derive(FromBytes, IntoBytes, KnownLayout, Immutable)]
#[repr(C)]
struct EntryHeader {
    tag: u8,
    ino: U64,
    kind: u8,
    offset: U64,
    bytes: U16,
}

impl<'a> LogEntry<'a> {
    /// Also returns what follows it.
    fn decode(bytes: &'a [u8]) -> Option<(Self, &'a [u8])> {
        let (header, rest) = EntryHeader::ref_from_prefix(bytes).ok()?;
        let (bytes, rest) = rest.split_at_checked(header.bytes.get().into())?;
        let ino = Ino(header.ino.get());
        let offset = header.offset.get();
        let key = ItemKind(header.kind).key(ino, offset);
        let is_in_one_block = offset < MAX_FILE_BYTES
            && !bytes.is_empty()
            && offset % BLOCK_BYTES + bytes.len() as u64 <= BLOCK_BYTES;
        let entry = match header.tag {
            1 if bytes.len() <= MAX_VALUE_BYTES => Self::Put(key, bytes),
            2 => Self::Remove(key),
            3 if is_in_one_block => Self::Data {
                ino,
                offset,
                backing: *[Backing::Hole, Backing::Written, Backing::Unwritten]
                    .get(usize::from(header.kind))?,
                bytes,
            },
            4 if offset < MAX_FILE_BYTES => Self::Forget { ino, index: offset },
            _ => return None,
        };
        Some((entry, rest))
    }
}

/// All that has changed since the record before. It counts whole or not at all.
pub(in crate::fs) struct Record(Vec<u8>);

impl Record {
    pub fn new(counters: Counters) -> Self {
        let counters = [counters.next_ino, counters.inodes];
        Self(counters.into_iter().flat_map(u64::to_le_bytes).collect())
    }

    pub fn add(&mut self, entry: LogEntry<'_>) {
        let (tag, key, bytes) = match entry {
            LogEntry::Put(key, value) => (1, key, value),
            LogEntry::Remove(key) => (2, key, &[][..]),
            LogEntry::Data {
                ino,
                offset,
                backing,
                bytes,
            } => (3, ItemKind(backing as u8).key(ino, offset), bytes),
            LogEntry::Forget { ino, index } => (4, ItemKind(0).key(ino, index), &[][..]),
        };
        let header = EntryHeader {
            tag,
            ino: key.ino.0.into(),
            kind: key.kind.0,
            offset: key.offset.into(),
            bytes: (bytes.len() as u16).into(),
        };
        self.0.extend(header.as_bytes());
        self.0.extend(bytes);
    }

    pub fn frames(&self, record: RecordId) -> Vec<Page> {
        let frames = (record.first_frame..).zip(self.0.chunks(PAYLOAD_BYTES));
        let frames = frames.map(|(index, payload)| Frame {
            record,
            index,
            record_bytes: self.0.len(),
            payload,
        });
        frames.map(|frame| frame.encode()).collect()
    }

    pub fn decode(bytes: &[u8]) -> Option<(Counters, Vec<LogEntry<'_>>)> {
        let ([next_ino, inodes], mut rest) = <[U64; 2]>::read_from_prefix(bytes).ok()?;
        let counters = Counters {
            next_ino: next_ino.get(),
            inodes: inodes.get(),
        };
        let mut entries = Vec::new();
        while !rest.is_empty() {
            let entry;
            (entry, rest) = LogEntry::decode(rest)?;
            entries.push(entry);
        }
        counters.are_sound().then_some((counters, entries))
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #[test]
        fn whatever_decodes_stays_within_the_limits_of_the_tree_and_the_buffer(
            changes in prop::collection::vec((any::<prop::sample::Index>(), any::<u8>()), 0..4),
        ) {
            let mut record = Record::new(Counters { next_ino: 9, inodes: 3 });
            let key = ItemKind::INODE.key(Ino(2), 0);
            let data = LogEntry::Data { ino: Ino(2), offset: 8190, backing: Backing::Written, bytes: b"ab" };
            let entries = [LogEntry::Put(key, b"value"), LogEntry::Remove(key), data, LogEntry::Forget { ino: Ino(2), index: 1 }];
            entries.into_iter().for_each(|entry| record.add(entry));
            prop_assert_eq!(Record::decode(&record.0).unwrap().1, entries);
            for (at, byte) in changes {
                *at.get_mut(&mut record.0) = byte;
            }
            for entry in Record::decode(&record.0).into_iter().flat_map(|record| record.1) {
                if let LogEntry::Data { offset, bytes, .. } = entry {
                    prop_assert!(offset % 4096 + bytes.len() as u64 <= 4096 && offset < 1 << 63);
                }
            }
        }
    }
}
