//! An image in use: its device, the filesystem on it, its clock, and the work that keeps it in
//! order. Every command is answered here, whether the image is mounted or not.

mod background;
mod check;
mod commit;
mod contents;
mod convert;
mod device_summary;
mod discard;
mod faults;
mod format;
mod fs_label;
mod halt;
mod image;
mod inject;
mod losses;
mod maintenance;
mod map;
mod mount_type;
mod open;
mod options;
mod place;
mod raw;
mod raw_device;
mod remount;
mod report;
mod request;
mod shrink;
#[cfg(test)]
mod tests;
mod warnings;

pub(crate) use background::BackgroundWork;
pub(crate) use check::preen;
pub use check::{check, repair};
pub(crate) use commit::{CommitThread, SyncRequest, SyncScope};
pub(crate) use contents::VolumeFs;
pub(crate) use convert::{Conversion, Converted};
pub(crate) use device_summary::DeviceSummary;
pub(crate) use discard::Discard;
pub(crate) use faults::{Delay, Outcome};
pub use faults::{Fault, FaultState, FaultStatus, Injection};
pub use format::Format;
pub(crate) use fs_label::{MAX_LABEL_BYTES, fs_label, set_fs_label};
pub use maintenance::Mended;
pub(crate) use maintenance::Progress;
pub use map::{Map, MappedDirectory, MappedFile};
pub use mount_type::MountType;
pub(crate) use open::Volume;
pub(crate) use options::{OpenOptions, WriteCacheOptions};
pub use place::Placed;
pub use raw_device::RawDevice;
pub(crate) use report::Snapshot;
pub use report::Status;
pub(crate) use request::{Request, json};
