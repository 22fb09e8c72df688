//! An image in use: its device, the filesystem on it, its clock, and the work that keeps it in
//! order. Every command is answered here, whether the image is mounted or not.

mod background;
mod check;
mod commit;
mod fault;
mod format;
mod inject;
mod losses;
mod maintenance;
mod open;
mod raw;
mod report;
mod request;

pub(crate) use background::Upkeep;
pub(crate) use check::preen;
pub use check::{check, repair};
pub(crate) use commit::{Scope, Sync, Syncer};
pub use fault::{Fault, Injection};
pub use format::Format;
pub use maintenance::Mended;
pub(crate) use open::{Files, Opening, Volume};
pub use raw::RawDevice;
pub(crate) use report::Scene;
pub use report::{Map, MappedFile, MountType, Status};
pub(crate) use request::{Progress, Request, json};
