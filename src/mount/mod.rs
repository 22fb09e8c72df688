//! Mounts: the FUSE translation, the life of a mount, and the channel that commands reach it by.

mod control;
mod daemon;
mod fuse;
mod generic_options;
mod kernel;
mod live_options;
#[cfg(feature = "cli")]
mod measure;
mod option_table;
mod options;
mod outdated;
mod paths;
mod remount;
mod session;
mod target;
mod unmount;

pub(crate) use control::send;
pub(crate) use daemon::{serve, start_in_background, watch_stop_signals};
pub(crate) use kernel::{LoopDevice, abandon, mount_points, mount_points_below};
#[cfg(feature = "cli")]
pub(crate) use measure::{Calibration, Deviation, measure};
pub(crate) use option_table::{OPTIONS, OptionRow, has_option, own_and_other_options};
pub use options::{MountOptions, RebuildMode, Timing};
pub(crate) use outdated::Outdated;
pub(crate) use remount::remount;
pub use session::Mount;
pub use target::Target;
pub(crate) use target::refuse_if_mounted;
pub use unmount::unmount;
pub(crate) use unmount::unmount_with_warnings;
