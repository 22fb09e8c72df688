//! From the files that the user names to lines or records: sets, compression, archives and encodings.

mod compression;
mod lines;
mod sets;
mod tar;
mod unpack;
#[cfg(feature = "packed-traces")]
mod zstd;

pub(super) use lines::{Lines, at_line};
pub(crate) use sets::trace_files;
pub(super) use sets::{missing_processor, set_name};
pub(super) use tar::for_each_member;
pub(super) use unpack::{Content, Stream, Unpacker};
