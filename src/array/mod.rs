//! Arrays: enclosures and hybrids, which are devices built from devices. On the host each is a directory with
//! an image for each member, and the controller's nonvolatile memory.

mod backing_device;
mod create;
mod device_kind;
mod directory;
mod enclosure;
mod files;
mod hybrid;
mod maintenance;
mod member_status;
mod open;
mod overwrite;
mod plain_disk;
mod recovery;
mod status;
#[cfg(test)]
pub(crate) mod tests;

pub(crate) use backing_device::BackingDevice;
pub(crate) use directory::ArrayConfig;
pub(crate) use enclosure::RaidDevice;
pub use enclosure::{Enclosure, Raid, Sparing};
pub(crate) use files::{has_members, is_array, lock_file};
pub(crate) use hybrid::{BUFFER_BYTES, HybridDevice, IDLE_AFTER};
pub use hybrid::{CachePolicy, Hybrid, Traffic};
pub use member_status::{MemberState, MemberStatus, ReplacementDue};
pub(crate) use overwrite::{RAW_DEVICE_ATTRIBUTE, refuse_to_overwrite_image};
pub(crate) use recovery::{has_lost_nvram, rebuild_nvram};
pub(crate) use {enclosure::MAX_MEMBERS, hybrid::DISK};
