//! A FUSE filesystem on an emulated MEMS storage device.

mod device;
mod ecc;
mod error;
mod fs;
mod media;
mod model;
mod text;
mod timing;
mod units;

pub use device::{Errors, Health, Location, Subsector, Tips};
pub use error::{Error, ErrorKind, Result};
pub use fs::{CheckReport, FileExtent, Fill, Layout, Problem, Zone};
pub use media::Role;
pub use model::{Energy, Parameters};
pub use timing::{Io, Scheduler, Summary};
