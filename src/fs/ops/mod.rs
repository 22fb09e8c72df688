//! The operations on files and directories. They reach the tree, the allocator and the commit state only
//! through the methods of `core`.

pub(super) mod attributes;
pub(super) mod bad_blocks;
pub(super) mod directory;
pub(super) mod fill;
pub(super) mod flags;
pub(super) mod map;
pub(super) mod names;
pub(super) mod operation;
pub(super) mod orphans;
pub(super) mod paths;
pub(super) mod place;
pub(super) mod read;
pub(super) mod read_ahead;
pub(super) mod resize;
pub(super) mod write;
pub(super) mod xattrs;
