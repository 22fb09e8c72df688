//! Copies of data blocks, as the device has them. The kernel caches what programs have read, so a copy here
//! serves one read at most, and only if it was read ahead for that.

use std::num::NonZeroUsize;

use lru::LruCache;
use rustc_hash::FxBuildHasher;

use super::format::block::{Block, BlockRange, Page};

/// 32 MiB.
const CACHED_BLOCKS: NonZeroUsize = NonZeroUsize::new(8192).unwrap();

/// Why a block is kept.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum KeptFor {
    Read,
    /// A write to a part of it, which would have to read it first.
    Update,
}

pub(super) struct BlockCache(LruCache<Block, (Box<Page>, KeptFor), FxBuildHasher>);

impl BlockCache {
    pub fn new() -> Self {
        let mut blocks = LruCache::unbounded_with_hasher(FxBuildHasher);
        blocks.resize(CACHED_BLOCKS);
        Self(blocks)
    }

    pub fn insert(&mut self, block: Block, page: &Page, kept_for: KeptFor) {
        self.0.put(block, (Box::new(*page), kept_for));
    }

    pub fn is_read_ahead(&self, block: Block) -> bool {
        self.0
            .peek(&block)
            .is_some_and(|kept| kept.1 == KeptFor::Read)
    }

    pub fn take(&mut self, block: Block) -> Option<Box<Page>> {
        self.0.pop(&block).map(|kept| kept.0)
    }

    pub fn forget(&mut self, run: BlockRange) {
        if !self.0.is_empty() {
            run.each().for_each(|block| _ = self.0.pop(&block));
        }
    }

    pub fn clear(&mut self) {
        self.0.clear();
    }
}
