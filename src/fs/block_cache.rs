//! Copies of data blocks, as the device has them. The kernel caches what programs have read, so a copy here
//! serves one read at most, and only if it was kept for that. After it, it is only kept for an update.

use std::num::NonZeroUsize;

use lru::LruCache;
use rustc_hash::FxBuildHasher;

use super::format::block::{Block, BlockRange, Page};

/// 32 MiB.
const CACHED_BLOCKS: NonZeroUsize = NonZeroUsize::new(8192).unwrap();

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

    pub fn has(&self, block: Block, kept_for: KeptFor) -> bool {
        self.0.peek(&block).is_some_and(|kept| kept.1 == kept_for)
    }

    /// Hands a block to the kernel, which from now on has it for reads.
    pub fn read(&mut self, block: Block) -> Option<&Page> {
        let (page, kept_for) = self.0.get_mut(&block)?;
        *kept_for = KeptFor::Update;
        Some(page)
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
