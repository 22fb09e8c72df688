//! Failure tests: a program runs many times from the same state, meets a fault at another point each time,
//! and a check judges what is left.

mod closures;
mod commands;
mod copy;
mod filesystem;
mod options;
mod output;
mod point;
mod processes;
mod program;
mod report;
mod run;
mod runner;
mod schedule;
mod slots;

pub use closures::StepResult;
pub(crate) use commands::Commands;
pub use filesystem::TestedFilesystem;
pub use options::FailureTest;
pub(crate) use program::Watcher;
pub use report::{TestFailure, TestReport};
pub(crate) use runner::run_test;
