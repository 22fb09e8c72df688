//! Mounts: the FUSE translation, the life of a mount, and the channel that commands reach it by.

mod caller;
mod control;
mod daemon;
mod fuse;
mod options;
mod session;
mod table;
mod target;
mod unmount;

pub(crate) use daemon::{serve, start_in_background};
pub use options::{MountOptions, RebuildMode, Timing};
pub use session::Mount;
pub(crate) use table::refuse_if_mounted;
pub use target::Target;
pub use unmount::unmount;
