//! An image in use: its device, the filesystem on it, its clock, and the work that keeps it in
//! order. Every command is answered here, whether the image is mounted or not.

mod background;
mod check;
mod check_fault;
mod commit;
mod contents;
mod convert;
mod device_summary;
mod discard;
mod fault;
mod fault_status;
mod format;
mod fs_label;
mod inject;
mod losses;
mod maintenance;
mod map;
mod mount_type;
mod open;
mod power_cut;
mod raw;
mod raw_device;
mod remount;
mod report;
mod request;
mod schedule;
mod schedule_state;
mod shrink;
mod stall;
mod stall_state;
#[cfg(test)]
mod tests;
mod wear;

pub(crate) use background::BackgroundWork;
pub(crate) use check::preen;
pub use check::{check, repair};
pub(crate) use commit::{CommitThread, SyncRequest, SyncScope};
pub(crate) use contents::VolumeFs;
pub(crate) use convert::{Conversion, Converted};
pub(crate) use device_summary::DeviceSummary;
pub(crate) use discard::Discard;
pub(crate) use fault::Delay;
pub use fault::{Fault, Injection};
pub use fault_status::{FaultState, FaultStatus};
pub use format::Format;
pub(crate) use fs_label::{MAX_LABEL_BYTES, fs_label, set_fs_label};
pub use maintenance::Mended;
pub(crate) use maintenance::Progress;
pub use map::{Map, MappedFile};
pub use mount_type::MountType;
pub(crate) use open::{OpenOptions, Volume, WriteCacheOptions};
pub use raw_device::RawDevice;
pub(crate) use report::Snapshot;
pub use report::Status;
pub(crate) use request::{Request, json};
pub(crate) use schedule_state::Outcome;
