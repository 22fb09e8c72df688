//! Which blocks are free, and which of them a file or a tree node gets. Nothing here is stored: a mount
//! builds it from the tree.

pub(super) mod allocator;
mod free_space;
pub(super) mod placement;
pub(super) mod reserve;
mod windows;
pub(super) mod zones;
