//! Copies of data blocks, as the device has them. The kernel caches what programs have read, so a copy here
//! serves one read at most, and only if it was kept for that. After it, it is only kept for an update.

use lru::LruCache;
use rustc_hash::FxBuildHasher;

use super::format::block::{Block, BlockRange, Page};

/// 32 MiB.
const CACHED_BLOCKS: usize = 8192;

/// An update is less certain to come than a read. So its blocks make way for the others, down to this many.
const MIN_UPDATE_BLOCKS: usize = CACHED_BLOCKS / 4;

/// Keeping all that passes of a longer file would only flush the cache.
pub(super) const MAX_KEPT_FILE_BYTES: u64 = 16 << 20;

/// Why a block is kept.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum KeptFor {
    /// It has been read ahead.
    Read,
    /// A read of this block alone. The kernel keeps no page that was written in pieces, and asks for each again.
    Reread,
    /// A write to a part of it, which would have to read it first.
    Update,
}

pub(super) struct BlockCache {
    for_reads: LruCache<Block, (Box<Page>, KeptFor), FxBuildHasher>,
    for_updates: LruCache<Block, Box<Page>, FxBuildHasher>,
}

impl BlockCache {
    pub fn new() -> Self {
        Self {
            for_reads: LruCache::unbounded_with_hasher(FxBuildHasher),
            for_updates: LruCache::unbounded_with_hasher(FxBuildHasher),
        }
    }

    pub fn insert(&mut self, block: Block, page: &Page, kept_for: KeptFor) {
        let spare = self.take(block).or_else(|| self.evict_if_full());
        let mut copy = spare.unwrap_or_else(|| Box::new([0; _]));
        *copy = *page;
        if kept_for == KeptFor::Update {
            self.for_updates.put(block, copy);
        } else {
            self.for_reads.put(block, (copy, kept_for));
        }
    }

    fn evict_if_full(&mut self) -> Option<Box<Page>> {
        if self.for_reads.len() + self.for_updates.len() < CACHED_BLOCKS {
            None
        } else if self.for_updates.len() >= MIN_UPDATE_BLOCKS {
            self.for_updates.pop_lru().map(|(_, page)| page)
        } else {
            self.for_reads.pop_lru().map(|(_, (page, _))| page)
        }
    }

    /// Whether it waits for a read, for this reason.
    pub fn has(&self, block: Block, kept_for: KeptFor) -> bool {
        let kept = self.for_reads.peek(&block);
        kept.is_some_and(|kept| kept.1 == kept_for)
    }

    pub fn has_for_update(&self, block: Block) -> bool {
        self.for_updates.contains(&block) || self.for_reads.contains(&block)
    }

    /// Hands a block to the kernel, which from now on has it for reads.
    pub fn read(&mut self, block: Block) -> Option<&Page> {
        let (page, _) = self.for_reads.pop(&block)?;
        Some(self.for_updates.get_or_insert(block, || page))
    }

    pub fn take(&mut self, block: Block) -> Option<Box<Page>> {
        let page = self.for_updates.pop(&block);
        page.or_else(|| self.for_reads.pop(&block).map(|kept| kept.0))
    }

    pub fn forget(&mut self, run: BlockRange) {
        if !(self.for_reads.is_empty() && self.for_updates.is_empty()) {
            run.each().for_each(|block| _ = self.take(block));
        }
    }

    pub fn clear(&mut self) {
        self.for_reads.clear();
        self.for_updates.clear();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_stays_bounded_and_blocks_for_updates_make_way_first_but_not_all() {
        let mut cache = BlockCache::new();
        let mut fill = |blocks: std::ops::Range<u64>, kept_for| {
            blocks.for_each(|block| cache.insert(Block(block), &[0; _], kept_for));
            (cache.for_reads.len(), cache.for_updates.len())
        };
        assert_eq!(fill(0..5000, KeptFor::Reread), (5000, 0));
        assert_eq!(fill(5000..20_000, KeptFor::Update), (5000, 3192));
        assert_eq!(fill(20_000..40_000, KeptFor::Read), (6145, 2047));
    }
}
