//! An image in use: its device, the filesystem on it, its clock, and the work that keeps it in
//! order. Every command is answered here, whether the image is mounted or not.

mod check;
mod fault;
mod format;
mod inject;
mod losses;
mod mending;
mod open;
mod raw;
mod report;
mod request;
mod syncing;
mod upkeep;

pub(crate) use check::preen;
pub use check::{check, repair};
pub use fault::{Fault, Injection};
pub use format::Format;
pub use mending::Mended;
pub(crate) use open::{Files, Opening, Volume};
pub use raw::RawDevice;
pub(crate) use report::Scene;
pub use report::{Map, MappedFile, MountType, Status};
pub(crate) use request::{Progress, Request, json};
pub(crate) use syncing::{Scope, Sync, Syncer};
pub(crate) use upkeep::Upkeep;
