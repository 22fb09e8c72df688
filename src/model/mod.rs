//! The device as the papers describe it: parameters, geometry, sled physics and energy.
//! Pure: no I/O and no clock.

mod address;
mod device_file;
mod device_variant;
mod disk;
mod disk_parameters;
mod drive;
mod energy;
mod geometry;
mod motion;
mod parameters;
mod power;
mod sled;
mod tip_counts;
mod tip_wear;

pub(crate) use address::{Lbn, Op, Span};
pub(crate) use device_variant::DeviceVariant;
pub(crate) use disk::{DISK_SECTORS, Disk};
pub(crate) use disk_parameters::{DISK_NAME, DiskParameters, DriveParameters};
pub(crate) use drive::Drive;
pub use energy::Energy;
pub(crate) use geometry::{GRID, Geometry, Subregion};
pub use parameters::Parameters;
pub(crate) use parameters::normalized_key;
pub(crate) use sled::{Position, SAME_MOMENT_MS, Service, Sled};
pub(crate) use tip_counts::{MAX_STORED_SECTOR_BYTES, STRIPE_TIPS};
pub use tip_wear::TipWear;
pub(crate) use tip_wear::{Weibull, check_cluster, years, years_in_ms};
