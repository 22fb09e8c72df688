//! The filesystem: extents of 4 KiB blocks, data overwritten in place, and metadata in a
//! copy-on-write tree that is kept twice. It is plain sequential code, and knows nothing of FUSE.

mod acl;
mod attributes;
mod bad_blocks;
mod bitmap;
mod block;
mod check;
mod commit;
mod directory;
mod disk;
mod error;
#[cfg(any(test, feature = "internals"))]
mod exercise;
mod extents;
mod filesystem;
mod inode;
mod inventory;
mod items;
mod names;
mod orphans;
mod placement;
mod pool;
mod read;
mod resize;
mod room;
mod space;
mod superblock;
#[cfg(test)]
pub(crate) mod tests;
mod tree;
mod write;
mod xattrs;
mod zones;

pub(crate) use acl::ACCESS_ACL;
pub(crate) use attributes::Changes;
pub(crate) use block::BLOCK_BYTES;
pub use check::{CheckReport, Problem};
pub(crate) use directory::MAX_NAME_BYTES;
pub(crate) use error::{FsError, Outcome};
pub(crate) use filesystem::{Charter, Fs};
pub(crate) use inode::{FileKind, Inode, Owner, Time};
pub(crate) use inventory::Grid;
pub use inventory::{FileExtent, Fill};
pub(crate) use names::{Collision, NewFile};
pub(crate) use read::Transfer;
pub(crate) use resize::Fallocate;
pub(crate) use tree::Ino;
pub use zones::{Layout, Zone};
