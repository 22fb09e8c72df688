//! The write buffer: file data that has been written, and is not in its place on the device yet. A block
//! that is new gets its place only when it is written back, which is what ext4 calls delayed allocation.

use std::{
    collections::{BTreeMap, BTreeSet},
    ops::Range,
};

use super::format::{
    block::{BLOCK_BYTES, Page, indexes_of},
    extent::END_INDEX,
    key::Ino,
    log_record::{Backing, LogEntry},
    parameters::MAX_SMALL_FILE_BYTES,
};

/// Overwrites have no such limit: the more of them wait, the more lie side by side.
const MAX_NEW_BLOCKS_PER_FILE: u64 = MAX_SMALL_FILE_BYTES / BLOCK_BYTES;
pub(super) const MAX_BUFFERED_BLOCKS: u64 = 8192;

/// From this many blocks on, closed files are written as a batch.
const MIN_BATCH_BLOCKS: u64 = 32;

const WHOLE_PAGE: Range<usize> = 0..size_of::<Page>();

struct BufferedPage {
    bytes: Box<Page>,
    backing: Backing,
    /// The bytes that its place on the device may lack, and those that the intent log lacks.
    dirty: Range<usize>,
    unlogged: Range<usize>,
    is_logged: bool,
    /// Whether no one write has covered it. The kernel does not cache such a page, unless it had it before.
    is_piecemeal: bool,
}

/// What some pages add up to.
#[derive(Debug, Clone, Copy, Default)]
pub(super) struct Totals {
    pub blocks: u64,
    /// Those that have no place yet.
    pub new_blocks: u64,
    /// Those that can be written back without a change to the tree or to the intent log.
    pub overwrites: u64,
    pub unlogged_bytes: u64,
}

impl Totals {
    fn of(page: &BufferedPage) -> Self {
        Self {
            blocks: 1,
            new_blocks: (page.backing == Backing::Hole).into(),
            overwrites: (page.backing == Backing::Written && !page.is_logged).into(),
            unlogged_bytes: page.unlogged.len() as u64,
        }
    }

    fn replace(&mut self, old: Self, new: Self) {
        self.blocks = self.blocks + new.blocks - old.blocks;
        self.new_blocks = self.new_blocks + new.new_blocks - old.new_blocks;
        self.overwrites = self.overwrites + new.overwrites - old.overwrites;
        self.unlogged_bytes = self.unlogged_bytes + new.unlogged_bytes - old.unlogged_bytes;
    }
}

struct BufferedFile {
    /// By their index in the file.
    pages: BTreeMap<u64, BufferedPage>,
    totals: Totals,
    directory: Ino,
    /// Whether its writer is done with it, so that its size is known.
    is_closed: bool,
    /// The process that wrote last, or 0.
    writer: u32,
}

impl BufferedFile {
    fn closed_blocks(&self) -> u64 {
        u64::from(self.is_closed) * self.totals.blocks
    }
}

/// Which files a write-back takes.
#[derive(Debug, Clone, Copy)]
pub(super) enum Selection {
    All,
    Closed,
    /// Those with bytes that the intent log lacks.
    Unlogged,
}

/// Consecutive buffered blocks of a file.
pub(super) struct BufferedRun {
    pub first: u64,
    pub data: Vec<u8>,
    /// The part of `data` that has changed.
    pub dirty: Range<usize>,
    /// For each block, whether it was written in pieces.
    pub is_piecemeal: Vec<bool>,
}

#[derive(Default)]
pub(super) struct WriteBuffer {
    /// No file is here without a block.
    files: BTreeMap<Ino, BufferedFile>,
    totals: Totals,
    closed_blocks: u64,
    /// It stays set until the last of the closed files has left, so that a batch does not fall apart at its end.
    has_batch: bool,
    /// The pages that have left the buffer, and that a replay of the intent log would still bring back.
    outdated_in_log: Vec<(Ino, u64)>,
    /// While write-back fails, the buffer takes nothing more, so that writers get the error at once.
    is_stalled: bool,
    /// The files whose buffered data was lost, until an `fsync` has reported it.
    losses: BTreeSet<Ino>,
}

fn cover(range: &mut Range<usize>, more: &Range<usize>) {
    *range = match Range::is_empty(range) {
        true => more.clone(),
        false => range.start.min(more.start)..range.end.max(more.end),
    };
}

impl WriteBuffer {
    pub fn totals(&self) -> Totals {
        self.totals
    }

    pub fn totals_of(&self, ino: Ino) -> Totals {
        self.files
            .get(&ino)
            .map(|file| file.totals)
            .unwrap_or_default()
    }

    pub fn closed_blocks(&self) -> u64 {
        self.closed_blocks
    }

    /// Whether the file is one of many that will be written together.
    pub fn is_in_batch(&self, ino: Ino) -> bool {
        self.has_batch && self.is_closed(ino)
    }

    pub fn is_closed(&self, ino: Ino) -> bool {
        self.files.get(&ino).is_some_and(|file| file.is_closed)
    }

    /// In the order in which they should lie on the device: by directory, and then by age.
    pub fn files(&self, selection: Selection) -> Vec<Ino> {
        let selected = self.files.iter().filter(|(_, file)| match selection {
            Selection::All => true,
            Selection::Closed => file.is_closed,
            Selection::Unlogged => file.totals.unlogged_bytes > 0,
        });
        let mut files = Vec::from_iter(selected.map(|(&ino, file)| (file.directory, ino)));
        files.sort_unstable();
        files.into_iter().map(|(_, ino)| ino).collect()
    }

    pub fn has_room(&self, ino: Ino, blocks: u64) -> bool {
        !self.is_stalled
            && self.totals_of(ino).new_blocks + blocks <= MAX_NEW_BLOCKS_PER_FILE
            && self.totals.blocks + blocks <= MAX_BUFFERED_BLOCKS
    }

    pub fn is_stalled(&self) -> bool {
        self.is_stalled
    }

    pub fn set_stalled(&mut self, is_stalled: bool) {
        self.is_stalled = is_stalled;
    }

    /// Keeps the totals, and drops a file that is left without a block.
    fn change_file(&mut self, ino: Ino, change: impl FnOnce(&mut BufferedFile)) {
        let file = self.files.entry(ino).or_insert_with(|| BufferedFile {
            pages: BTreeMap::new(),
            totals: Totals::default(),
            directory: Ino::NONE,
            is_closed: false,
            writer: 0,
        });
        let before = file.totals;
        self.closed_blocks -= file.closed_blocks();
        change(file);
        self.closed_blocks += file.closed_blocks();
        self.has_batch = self.closed_blocks >= if self.has_batch { 1 } else { MIN_BATCH_BLOCKS };
        self.totals.replace(before, file.totals);
        if file.pages.is_empty() {
            self.files.remove(&ino);
        }
    }

    /// A block that is not buffered yet starts as zeros. So over a written block, the write must cover all that
    /// matters of it, or [`Self::load`] must come first.
    pub fn write(&mut self, ino: Ino, offset: u64, mut data: &[u8], backing: Backing) {
        let mut index = offset / BLOCK_BYTES;
        let mut skip = (offset % BLOCK_BYTES) as usize;
        self.change_file(ino, |file| {
            while !data.is_empty() {
                let part;
                (part, data) = data.split_at(data.len().min(size_of::<Page>() - skip));
                let bytes = skip..skip + part.len();
                let before = file.pages.get(&index).map(Totals::of);
                let page = file.pages.entry(index).or_insert_with(|| BufferedPage {
                    bytes: Box::new([0; _]),
                    backing,
                    dirty: WHOLE_PAGE,
                    unlogged: 0..0,
                    is_logged: false,
                    is_piecemeal: true,
                });
                page.is_piecemeal &= bytes != WHOLE_PAGE;
                page.bytes[bytes.clone()].copy_from_slice(part);
                cover(&mut page.dirty, &bytes);
                cover(&mut page.unlogged, &bytes);
                file.totals
                    .replace(before.unwrap_or_default(), Totals::of(page));
                index += 1;
                skip = 0;
            }
        });
    }

    /// Zeroes some bytes of a block that is buffered.
    pub fn zero(&mut self, ino: Ino, bytes: Range<u64>) {
        let zeros = vec![0; (bytes.end - bytes.start) as usize];
        self.write(ino, bytes.start, &zeros, Backing::Hole);
    }

    /// Takes a block that is not buffered as the device has it, for a write that changes a part of it.
    pub fn load(&mut self, ino: Ino, index: u64, bytes: Box<Page>) {
        let page = BufferedPage {
            bytes,
            backing: Backing::Written,
            dirty: 0..0,
            unlogged: WHOLE_PAGE,
            is_logged: false,
            is_piecemeal: true,
        };
        self.change_file(ino, |file| {
            file.totals.replace(Totals::default(), Totals::of(&page));
            file.pages.insert(index, page);
        });
    }

    /// Says whether a file's writer is done with it, and which directory it is in.
    pub fn describe(&mut self, ino: Ino, directory: Ino, is_closed: bool) {
        self.change_file(ino, |file| {
            file.directory = directory;
            file.is_closed = is_closed;
        });
    }

    pub fn note_writer(&mut self, ino: Ino, pid: u32) {
        if let Some(file) = self.files.get_mut(&ino).filter(|_| pid > 0) {
            file.writer = pid;
        }
    }

    pub fn writer(&self, ino: Ino) -> u32 {
        self.files.get(&ino).map_or(0, |file| file.writer)
    }

    /// Copies the buffered bytes from `offset` on into `data`, and leaves the others as they are.
    pub fn read(&self, ino: Ino, offset: u64, data: &mut [u8]) {
        let end = offset + data.len() as u64;
        for (index, page) in self.pages(ino, indexes_of(offset..end)) {
            let start = index * BLOCK_BYTES;
            let from = start.max(offset);
            let to = end.min(start + BLOCK_BYTES);
            let source = &page.bytes[(from - start) as usize..(to - start) as usize];
            data[(from - offset) as usize..][..source.len()].copy_from_slice(source);
        }
    }

    /// Whether a file has buffered blocks that the tree has a place for.
    pub fn has_placed_blocks(&self, ino: Ino) -> bool {
        let totals = self.totals_of(ino);
        totals.blocks > totals.new_blocks
    }

    pub fn has_any(&self, ino: Ino, indexes: Range<u64>) -> bool {
        self.pages(ino, indexes).next().is_some()
    }

    /// Whether the first of `indexes` is buffered, and the index up to which that stays so.
    pub fn look_at(&self, ino: Ino, indexes: Range<u64>) -> (bool, u64) {
        match self.pages(ino, indexes.clone()).next() {
            Some((first, _)) if first == indexes.start => {
                (true, first + self.run(ino, indexes).count() as u64)
            }
            Some((first, _)) => (false, first),
            None => (false, indexes.end),
        }
    }

    pub fn indexes(&self, ino: Ino) -> Vec<u64> {
        self.pages(ino, 0..END_INDEX)
            .map(|(index, _)| index)
            .collect()
    }

    /// From a file's first buffered block up to the first gap.
    pub fn first_run(&self, ino: Ino) -> Option<BufferedRun> {
        let (first, _) = self.pages(ino, 0..END_INDEX).next()?;
        let pages = Vec::from_iter(self.run(ino, first..END_INDEX));
        let before_last = (pages.len() - 1) * size_of::<Page>();
        Some(BufferedRun {
            first,
            data: Vec::from_iter(pages.iter().map(|page| &page.bytes[..])).concat(),
            dirty: pages.first()?.dirty.start..before_last + pages.last()?.dirty.end,
            is_piecemeal: pages.iter().map(|page| page.is_piecemeal).collect(),
        })
    }

    pub fn remove(&mut self, ino: Ino, indexes: Range<u64>) {
        if indexes.is_empty() || !self.files.contains_key(&ino) {
            return;
        }
        let mut logged = Vec::new();
        self.change_file(ino, |file| {
            for (index, page) in file.pages.extract_if(indexes, |_, _| true) {
                file.totals.replace(Totals::of(&page), Totals::default());
                logged.extend(page.is_logged.then_some((ino, index)));
            }
        });
        self.outdated_in_log.extend(logged);
    }

    /// Whether a replay of the intent log would bring back a page that has left the buffer.
    pub fn is_outdated_in_log(&self) -> bool {
        !self.outdated_in_log.is_empty()
    }

    /// Hands out what the intent log lacks, which counts as logged from now on.
    pub fn take_log_entries(&mut self, mut add: impl FnMut(LogEntry<'_>)) {
        for (ino, index) in self.outdated_in_log.drain(..) {
            add(LogEntry::Forget { ino, index });
        }
        for ino in self.files(Selection::Unlogged) {
            self.change_file(ino, |file| {
                for (&index, page) in &mut file.pages {
                    if page.unlogged.is_empty() {
                        continue;
                    }
                    add(LogEntry::Data {
                        ino,
                        offset: index * BLOCK_BYTES + page.unlogged.start as u64,
                        backing: page.backing,
                        bytes: &page.bytes[page.unlogged.clone()],
                    });
                    let before = Totals::of(page);
                    page.unlogged = 0..0;
                    page.is_logged = true;
                    file.totals.replace(before, Totals::of(page));
                }
            });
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

    /// The pages from the first of `indexes` up to the first gap.
    fn run(&self, ino: Ino, indexes: Range<u64>) -> impl Iterator<Item = &BufferedPage> {
        let expected = indexes.clone();
        let pages = self.pages(ino, indexes).zip(expected);
        pages.map_while(|((index, page), expected)| (index == expected).then_some(page))
    }

    fn pages(&self, ino: Ino, indexes: Range<u64>) -> impl Iterator<Item = (u64, &BufferedPage)> {
        let pages = self.files.get(&ino).map(|file| file.pages.range(indexes));
        pages
            .into_iter()
            .flatten()
            .map(|(&index, page)| (index, page))
    }
}
