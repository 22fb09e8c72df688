//! An image in use: its device, the filesystem on it, its clock, and the work that keeps it in
//! order. Every command is answered here, whether the image is mounted or not.

mod background;
mod check;
mod commit;
mod contents;
mod device_summary;
mod discard;
mod fault;
mod format;
mod fs_label;
mod inject;
mod losses;
mod maintenance;
mod mount_type;
mod open;
mod raw;
mod remount;
mod report;
mod request;
mod shrink;

pub(crate) use background::BackgroundWork;
pub(crate) use check::preen;
pub use check::{check, repair};
pub(crate) use commit::{CommitThread, SyncRequest, SyncScope};
pub(crate) use contents::VolumeFs;
pub(crate) use device_summary::DeviceSummary;
pub(crate) use discard::Discard;
pub use fault::{Fault, Injection};
pub use format::Format;
pub(crate) use fs_label::{MAX_LABEL_BYTES, fs_label, set_fs_label};
pub use maintenance::Mended;
pub(crate) use maintenance::Progress;
pub use mount_type::MountType;
pub(crate) use open::{OpenOptions, Volume};
pub use raw::RawDevice;
pub(crate) use report::Snapshot;
pub use report::{Map, MappedFile, Status};
pub(crate) use request::{Request, json};
