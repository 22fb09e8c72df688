//! The filesystem: extents of 4 KiB blocks, data overwritten in place, and metadata in a
//! copy-on-write tree that is kept twice. It is plain sequential code, and knows nothing of FUSE.

mod alloc;
mod block_cache;
mod block_io;
mod check;
mod core;
mod directory_reads;
mod error;
#[cfg(any(test, feature = "internals"))]
mod exercise;
mod format;
mod intent_log;
mod ops;
mod read_ahead_credit;
#[cfg(test)]
pub(crate) mod tests;
mod tree;
mod write_buffer;

pub use alloc::zones::Zone;
pub use check::{CheckReport, Problem};
pub(crate) use core::{Capacity, CommitKind, Evacuation, Fs};
pub(crate) use error::{FsError, FsResult};
pub(crate) use format::{
    acl::ACCESS_ACL,
    block::BLOCK_BYTES,
    dir_entry::{DirEntry, MAX_NAME_BYTES},
    inode::{FileKind, Inode, Owner, Time},
    inode_flags::InodeFlags,
    key::Ino,
    parameters::FsParameters,
};
pub use format::{parameters::Layout, zone_choice::ZoneChoice};
pub(crate) use ops::{
    attributes::SetAttributes,
    fill::Grid,
    names::{NewFile, RenameMode},
    operation::{Applied, Operation, Subject},
    place::Relocation,
    read::IoMode,
    resize::Fallocate,
};
pub use ops::{fill::Fill, map::FileExtent};
