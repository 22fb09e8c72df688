//! What the filesystem stores, and how each thing is encoded. docs/format.md gives the same byte by byte.

pub(super) mod acl;
pub(super) mod bitmap;
pub(super) mod block;
pub(super) mod dir_entry;
pub(super) mod extent;
pub(super) mod inode;
pub(super) mod inode_flags;
pub(super) mod key;
pub(super) mod log_record;
pub(super) mod parameters;
pub(super) mod pointer;
pub(super) mod superblock;
pub(super) mod xattrs;
pub(super) mod zone_choice;
