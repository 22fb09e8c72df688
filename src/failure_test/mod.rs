//! Failure tests: a program runs many times from the same state, meets a fault at another point each time,
//! and a check judges what is left.

mod closures;
mod commands;
mod copy;
mod filesystem;
mod findings;
mod kept;
mod mappings;
mod model;
mod options;
mod output;
mod point;
mod processes;
mod program;
mod recheck;
mod report;
mod run;
mod runner;
mod schedule;
mod scratch;
mod server;
mod slots;
mod strike;
mod supervisor;
mod tools;
mod wrong_test;

pub use closures::StepResult;
pub(crate) use commands::Commands;
pub use filesystem::TestedFilesystem;
pub use model::FileFault;
pub use options::FailureTest;
pub(crate) use program::{ServerCommands, Watcher};
pub(crate) use recheck::recheck;
pub(crate) use report::TimedReport;
pub use report::{Coverage, TestFailure, TestReport};
pub(crate) use runner::run_test;
pub(crate) use scratch::{CLEANER_NAME, run_cleaner};
pub(crate) use supervisor::{SUPERVISOR_NAME, run_supervisor};
