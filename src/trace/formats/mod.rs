//! The trace formats, and what one line or record of each says.

mod biosnoop;
mod blkparse;
mod blktrace;
mod block_events;
mod catalog;
mod columns;
mod fio;
mod parser;
mod srt;
mod table;
mod tracepoints;

pub(super) use blkparse::names_input_file;
pub(super) use blktrace::{BlktraceRecords, is_blktrace};
pub(super) use catalog::Syntax;
pub(crate) use catalog::{FORMATS, Format, Pacing};
pub(crate) use columns::{Column, OpCodes, SizeUnit};
pub(super) use columns::{Identity, Ops, Table};
pub(super) use fio::announced_version;
pub(super) use parser::Parser;
pub(super) use srt::{SrtRecords, is_srt};
