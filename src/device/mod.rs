//! The controller: sectors in and out, spares, rebuild, scrub and health.

mod bad_sectors;
mod block_device;
mod bytes;
mod compression;
mod controller;
mod conversion;
mod disk_image;
mod fault_targets;
mod flawless_read;
mod health;
mod location;
mod member;
#[cfg(any(test, feature = "internals"))]
pub(crate) mod memory;
mod noise;
mod noisy_read;
mod null_device;
mod rebuild;
mod repair;
#[cfg(test)]
mod tests;
mod tip_map;
mod tip_table;
#[cfg(test)]
pub(crate) mod unflushed;

pub(crate) use block_device::BlockDevice;
pub(crate) use bytes::{Written, read_bytes, write_bytes, zero_bytes};
pub(crate) use controller::Controller;
pub(crate) use disk_image::DiskImage;
pub(crate) use fault_targets::{TipSelection, check_rate};
pub use health::{Errors, Health, Tips};
pub use location::{Location, Subsector};
pub(crate) use member::{Member, boot_id, first_generation_after};
pub(crate) use null_device::NullDevice;
pub(crate) use tip_map::{TipMap, TipState};
