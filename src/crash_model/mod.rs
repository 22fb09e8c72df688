//! The states that a crash may leave of a program's files, by the rules of a filesystem instead of by a device.
//!
//! It works on a record of the program's calls, and has no I/O, no clock and no thread. File data is only a reference
//! to where the bytes are stored.

mod cause;
mod file;
mod record;
mod rules;
mod search;
mod shrink;
#[cfg(test)]
mod tests;
mod timeline;
mod tree;

pub use cause::{Cause, CauseCall};
pub(crate) use cause::{
    Explanation, describe_fault, explain_corruption, explain_crash, explain_fault,
    explain_late_stores,
};
pub(crate) use file::{Attributes, Content, File, FileId, Source};
pub(crate) use record::{
    Call, CallKind, Effect, Name, Outcome, Record, in_turns, path_pattern, rarest_first,
};
pub use rules::CrashModel;
pub(crate) use rules::{Crash, Rules, dropped_writes};
pub(crate) use search::Search;
pub(crate) use shrink::{keep_more, shrink};
pub(crate) use timeline::{Timeline, TimelineCall};
pub(crate) use tree::Tree;
