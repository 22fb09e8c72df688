//! An image in use: its device, the filesystem on it, its clock, and the work that keeps it in
//! order. Every command is answered here, whether the image is mounted or not.

mod background;
mod check;
mod commit;
mod commit_thread;
mod contents;
mod convert;
mod device_summary;
mod faults;
mod format;
mod fs_label;
mod halt;
mod host_space;
mod image;
mod inject;
mod losses;
mod maintenance;
mod map;
mod mount_type;
mod observer;
mod open;
mod options;
mod place;
mod raw;
mod raw_device;
mod remount;
mod report;
mod request;
mod shrink;
mod sleepers;
mod sync_scope;
#[cfg(test)]
mod tests;
mod warnings;

pub(crate) use background::BackgroundWork;
pub(crate) use check::preen;
pub use check::{check, repair};
pub(crate) use commit::{commit_all, commit_until_clean};
pub(crate) use commit_thread::{CommitThread, SyncRequest};
pub(crate) use contents::VolumeFs;
pub use convert::{Conversion, Converted};
pub(crate) use device_summary::{DeviceSummary, DiskSummary};
pub(crate) use faults::{Delay, Deliveries, Outcome};
pub use faults::{Fault, FaultState, FaultStatus, Injection, WearEvent, WearEventKind};
pub use format::Format;
pub(crate) use fs_label::{MAX_LABEL_BYTES, fs_label, set_fs_label};
pub(crate) use host_space::Discard;
pub(crate) use inject::{
    cancel_pending_faults, check_fault, deliveries, note_change, schedule_fault, strike_now,
};
pub use maintenance::Mended;
pub(crate) use maintenance::Progress;
pub use map::{Map, MappedDirectory, MappedFile};
pub use mount_type::MountType;
pub(crate) use observer::{Observer, Origin};
pub(crate) use open::Volume;
pub(crate) use options::{OpenOptions, WriteCacheOptions};
pub use place::Placed;
pub(crate) use raw::{discard_raw, raw_bytes, read_raw, write_raw};
pub use raw_device::RawDevice;
pub(crate) use remount::remount;
pub use report::Status;
pub(crate) use report::{Snapshot, StatusWithCosts, closing_warnings, name_of, status};
pub(crate) use request::{Request, answer, json};
pub(crate) use shrink::trim;
pub(crate) use sync_scope::SyncScope;
