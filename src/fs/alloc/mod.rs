//! Which blocks are free, and which of them a file or a tree node gets. Nothing here is stored: a mount
//! builds it from the tree.

pub(super) mod allocator;
pub(super) mod free_space;
pub(super) mod placement;
pub(super) mod reserve;
pub(super) mod zones;
