//! What mkfs fixes for the life of a filesystem.

use serde::{Deserialize, Serialize};

use super::block::{Block, BlockRange};
use crate::{
    error::{Error, Result},
    text::named,
};

/// A small file must fit the write buffer, so that its size is known when it gets its blocks.
pub(in crate::fs) const MAX_SMALL_FILE_BYTES: u64 = 8 << 20;

/// How the filesystem places files on the sled.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Layout {
    /// Small files and metadata in the middle of a 5 × 5 grid, large files left and right of it.
    #[default]
    Bipartite,
    /// The same with 25 columns, and no regard for Y.
    Columnar,
    /// First fit.
    Simple,
}

named!(Layout, "layout", { Bipartite => "bipartite", Columnar => "columnar", Simple => "simple" });

/// The image's header stores these.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct FsParameters {
    pub layout: Layout,
    pub small_file_limit: u64,
    /// Keys the hash of names, so that nobody can make them collide.
    pub(in crate::fs) salt: u64,
    /// The blocks of the two superblock slots, two copies each.
    pub(in crate::fs) slots: [[Block; 2]; 2],
}

impl FsParameters {
    pub fn new(layout: Layout, small_file_limit: u64, salt: u64) -> Result<Self> {
        if small_file_limit > MAX_SMALL_FILE_BYTES {
            return Err(Error::invalid(format!(
                "the small-file limit {small_file_limit} is out of range; choose from 0 to {}M",
                MAX_SMALL_FILE_BYTES >> 20
            )));
        }
        Ok(Self {
            layout,
            small_file_limit,
            salt,
            slots: Default::default(),
        })
    }

    pub(in crate::fs) fn superblocks(&self) -> Vec<BlockRange> {
        self.slots
            .into_iter()
            .flatten()
            .map(BlockRange::one)
            .collect()
    }
}
