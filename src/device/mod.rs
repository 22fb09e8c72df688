//! The controller: sectors in and out, spares, rebuild, scrub and health.

mod bad_sectors;
mod block_device;
mod bytes;
mod controller;
mod disk_image;
mod faults;
mod health;
mod hollow;
mod member;
mod noise;
mod rebuild;
mod repair;
#[cfg(test)]
mod tests;
mod tip_table;

pub(crate) use block_device::BlockDevice;
pub(crate) use bytes::{Written, read_bytes, write_bytes, zero_bytes};
pub(crate) use controller::Controller;
pub(crate) use disk_image::DiskImage;
pub(crate) use faults::Choice;
pub use health::{Errors, Health, Location, Subsector, Tips};
pub(crate) use health::{TipMap, TipState};
pub(crate) use hollow::Hollow;
pub(crate) use member::{Member, first_stamp_after};
