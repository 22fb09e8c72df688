//! Telling a program that walks a directory from one that reads a few of its files.
//!
//! A small file costs about four times as much on its own as in one sweep with its neighbors. So once a program has
//! read a quarter of a directory, it has spent what the whole would have cost, and the rest is read ahead.
//! Files that were read ahead and then asked for earn credit, with which the next directory starts sooner.

use std::{collections::BTreeMap, num::NonZeroUsize};

use lru::LruCache;
use rustc_hash::FxHashSet;

use super::{
    format::{
        block::{Block, BlockRange},
        key::Ino,
    },
    read_ahead_credit::ReadAheadCredit,
};

const WATCHED_DIRECTORIES: NonZeroUsize = NonZeroUsize::new(16).unwrap();

/// How many files a sweep reads for the price of one on its own.
const FILES_PER_MISS: usize = 4;

/// A larger directory is not read ahead, which bounds the memory.
const MAX_ENTRIES: usize = 16_384;

/// One read waits for no more than this.
const MAX_SWEEP_BLOCKS: u64 = 256;

/// A small file, and where its data is.
pub(super) struct GroupedFile {
    pub ino: Ino,
    pub runs: Vec<BlockRange>,
}

#[derive(Default)]
struct Walk {
    /// The files that have been read, or read ahead.
    seen: FxHashSet<Ino>,
    /// The directory has at least this many entries.
    entries: usize,
    /// The other files by their first block, once the directory is being read ahead.
    unread: Option<BTreeMap<Block, GroupedFile>>,
}

pub(super) struct DirectoryReads {
    walks: LruCache<Ino, Walk>,
    credit: ReadAheadCredit,
}

impl DirectoryReads {
    pub fn new() -> Self {
        Self {
            walks: LruCache::new(WATCHED_DIRECTORIES),
            credit: ReadAheadCredit::default(),
        }
    }

    pub fn note_hit(&mut self) {
        self.credit.note_hit();
    }

    /// Notes a read that the device has to serve. If the directory may now be worth reading ahead, returns
    /// how many of its entries to count for [`Self::is_worth_reading`].
    pub fn note_miss(&mut self, directory: Ino, file: Ino) -> Option<usize> {
        let walk = self.walks.get_or_insert_mut(directory, Walk::default);
        if walk.seen.contains(&file) || walk.seen.len() >= MAX_ENTRIES {
            *walk = Walk::default();
        }
        walk.seen.insert(file);
        let affordable = (walk.paid_entries() + self.credit.get()).min(MAX_ENTRIES);
        // Counting twice as far keeps the work linear.
        (walk.unread.is_none() && affordable >= walk.entries.max(2)).then_some(2 * affordable + 1)
    }

    /// Spends credit on the directory if it says yes.
    pub fn is_worth_reading(&mut self, directory: Ino, entries: usize) -> bool {
        let walk = self.walks.get_or_insert_mut(directory, Walk::default);
        walk.entries = entries;
        let price = entries.saturating_sub(walk.paid_entries());
        entries <= MAX_ENTRIES && self.credit.spend(price)
    }

    /// From now on, these files of the directory are read ahead. `current` is the one that is being read.
    pub fn start(&mut self, directory: Ino, files: Vec<GroupedFile>, current: Ino) {
        let walk = self.walks.get_or_insert_mut(directory, Walk::default);
        let unread = files
            .into_iter()
            .filter(|file| file.ino == current || !walk.seen.contains(&file.ino));
        let by_block = unread.filter_map(|file| Some((file.runs.first()?.start, file)));
        walk.unread = Some(by_block.collect());
    }

    /// The blocks to read together with the file that starts at `block`: its own, and those of its neighbors.
    pub fn take_sweep(&mut self, directory: Ino, block: Block) -> Vec<(BlockRange, Ino)> {
        let mut runs = Vec::new();
        let Some(Walk {
            seen,
            unread: Some(unread),
            ..
        }) = self.walks.get_mut(&directory)
        else {
            return runs;
        };
        let mut blocks = 0;
        while blocks < MAX_SWEEP_BLOCKS
            && let Some((&next, _)) = unread.range(block..).next().or(unread.last_key_value())
            && let Some(file) = unread.remove(&next)
        {
            seen.insert(file.ino);
            blocks += file.runs.iter().map(|run| run.blocks).sum::<u64>();
            runs.extend(file.runs.into_iter().map(|run| (run, file.ino)));
        }
        runs
    }
}

impl Walk {
    /// One file alone shows nothing.
    fn paid_entries(&self) -> usize {
        FILES_PER_MISS * self.seen.len().saturating_sub(1)
    }
}
