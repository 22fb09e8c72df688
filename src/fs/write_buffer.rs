//! The write buffer: file data that has been written but has no blocks yet, which is what ext4 calls
//! delayed allocation. In the tree these blocks are holes.

use std::{
    collections::{BTreeMap, BTreeSet},
    ops::Range,
};

use super::format::{
    block::{BLOCK_BYTES, Page, indexes_of},
    extent::END_INDEX,
    key::Ino,
    parameters::MAX_SMALL_FILE_BYTES,
};

const MAX_BLOCKS_PER_FILE: u64 = MAX_SMALL_FILE_BYTES / BLOCK_BYTES;
const MAX_BLOCKS: u64 = 8192;

#[derive(Default)]
pub(super) struct WriteBuffer {
    /// By file, and then by the block's index in it. No file is here without a block.
    files: BTreeMap<Ino, BTreeMap<u64, Box<Page>>>,
    blocks: u64,
    /// While write-back fails, the buffer takes nothing more, so that writers get the error at once.
    is_stalled: bool,
    /// The files whose buffered data was lost, until an `fsync` has reported it.
    losses: BTreeSet<Ino>,
}

impl WriteBuffer {
    pub fn blocks(&self) -> u64 {
        self.blocks
    }

    pub fn blocks_of(&self, ino: Ino) -> u64 {
        self.files.get(&ino).map_or(0, |pages| pages.len() as u64)
    }

    pub fn files(&self) -> impl Iterator<Item = Ino> {
        self.files.keys().copied()
    }

    pub fn first_file(&self) -> Option<Ino> {
        self.files().next()
    }

    pub fn has_room(&self, ino: Ino, blocks: u64) -> bool {
        !self.is_stalled
            && self.blocks_of(ino) + blocks <= MAX_BLOCKS_PER_FILE
            && self.blocks + blocks <= MAX_BLOCKS
    }

    pub fn set_stalled(&mut self, is_stalled: bool) {
        self.is_stalled = is_stalled;
    }

    /// The rest of a block that was not buffered before is zeros.
    pub fn write(&mut self, ino: Ino, offset: u64, mut data: &[u8]) {
        let (mut index, mut skip) = (offset / BLOCK_BYTES, (offset % BLOCK_BYTES) as usize);
        while !data.is_empty() {
            let page = self
                .files
                .entry(ino)
                .or_default()
                .entry(index)
                .or_insert_with(|| {
                    self.blocks += 1;
                    Box::new([0; _])
                });
            let part;
            (part, data) = data.split_at(data.len().min(page.len() - skip));
            page[skip..][..part.len()].copy_from_slice(part);
            (index, skip) = (index + 1, 0);
        }
    }

    /// Copies the buffered bytes from `offset` on into `data`, and leaves the others as they are.
    pub fn read(&self, ino: Ino, offset: u64, data: &mut [u8]) {
        let end = offset + data.len() as u64;
        for (index, page) in self.pages(ino, indexes_of(offset..end)) {
            let start = index * BLOCK_BYTES;
            let (from, to) = (start.max(offset), end.min(start + BLOCK_BYTES));
            let source = &page[(from - start) as usize..(to - start) as usize];
            data[(from - offset) as usize..][..source.len()].copy_from_slice(source);
        }
    }

    /// The first buffered block among `indexes`.
    pub fn first_index(&self, ino: Ino, indexes: Range<u64>) -> Option<u64> {
        self.pages(ino, indexes).next().map(|(index, _)| index)
    }

    pub fn indexes(&self, ino: Ino) -> Vec<u64> {
        self.pages(ino, 0..END_INDEX)
            .map(|(index, _)| index)
            .collect()
    }

    /// The index of a file's first buffered block, and the bytes from there up to the first gap.
    pub fn first_run(&self, ino: Ino) -> Option<(u64, Vec<u8>)> {
        let first = self.first_index(ino, 0..END_INDEX)?;
        let run = self
            .pages(ino, first..END_INDEX)
            .zip(first..)
            .take_while(|((index, _), expected)| index == expected);
        Some((
            first,
            Vec::from_iter(run.map(|((_, page), _)| &page[..])).concat(),
        ))
    }

    pub fn remove(&mut self, ino: Ino, indexes: Range<u64>) {
        if let Some(pages) = self.files.get_mut(&ino).filter(|_| !indexes.is_empty()) {
            self.blocks -= pages.extract_if(indexes, |_, _| true).count() as u64;
            if pages.is_empty() {
                self.files.remove(&ino);
            }
        }
    }

    /// Drops all of a file's blocks, and remembers that they never reached the device.
    pub fn note_loss(&mut self, ino: Ino) {
        self.remove(ino, 0..END_INDEX);
        self.losses.insert(ino);
    }

    /// Whether the file has lost data since this was last asked.
    pub fn take_loss(&mut self, ino: Ino) -> bool {
        self.losses.remove(&ino)
    }

    pub fn files_with_loss(&self) -> impl Iterator<Item = Ino> {
        self.losses.iter().copied()
    }

    fn pages(&self, ino: Ino, indexes: Range<u64>) -> impl Iterator<Item = (u64, &Page)> {
        let pages = self.files.get(&ino).map(|pages| pages.range(indexes));
        pages
            .into_iter()
            .flatten()
            .map(|(&index, page)| (index, &**page))
    }
}
