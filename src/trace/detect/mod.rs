//! Finding out how to read a trace, from its first lines.

mod choice;
mod doubts;
mod header;
mod sample;
mod start;
mod units;

pub(super) use choice::detect;
pub(super) use start::Start;
