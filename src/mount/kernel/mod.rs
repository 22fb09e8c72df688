//! The kernel's side of a mount: making one, finding it in the mount table, and taking it away.

mod attach;
mod connection;
mod detach;
mod fuseblk;
mod fusermount;
mod loop_device;
mod own_mount;
mod page_cache;
pub(super) mod table;

pub(super) use attach::{KernelOptions, attach};
pub(super) use connection::Connection;
pub(crate) use detach::abandon;
pub(super) use detach::{detach, detach_lazily};
pub(crate) use loop_device::LoopDevice;
pub(super) use own_mount::OwnMount;
pub(super) use page_cache::{Access, PageCache};
pub(crate) use table::{mount_points, mount_points_below};
