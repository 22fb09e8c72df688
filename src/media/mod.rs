//! The mapped image: tips, subsectors and physical damage. It stores what it is given, and knows
//! nothing of what the codes or the files mean.

mod access;
mod apply_damage;
mod backlog;
mod bulk;
mod damage;
mod descriptor;
mod features;
mod generation;
mod guard;
mod host_file;
mod image;
mod layout;
mod lock;
mod mapping;
mod mirrored_record;
mod nvram;
mod record;
mod record_fields;
mod reservations;
mod scratch;
mod shrink;
mod sigbus;
mod staging;
mod states;
mod tip_array;

pub(crate) use access::copy_access;
pub(crate) use backlog::Backlog;
pub(crate) use bulk::RecordBatch;
pub(crate) use damage::Defect;
pub(crate) use descriptor::{FileId, file_id, is_deleted, open_path, path_of};
pub(crate) use features::{Feature, check_features};
pub(crate) use guard::rescue_other_faults;
pub(crate) use host_file::HostFile;
pub(crate) use image::{Header, Image, NewImage, directory_of};
pub(crate) use layout::{ImageLayout, RecordOffset, Site, shape_of};
pub(crate) use lock::{Mode, await_release, is_held, open_locked, refuse_if_held};
pub(crate) use mapping::Flush;
pub(crate) use nvram::Nvram;
pub(crate) use record::Record;
pub(crate) use scratch::scratch_directory;
pub(crate) use states::State;
pub use tip_array::Role;
pub(crate) use tip_array::{BySlot, TipArray, TipId, distance_on_chip};
