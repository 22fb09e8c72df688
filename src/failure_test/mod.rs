//! Failure tests: a program runs many times from the same state, meets a fault at another point each time,
//! and a check judges what is left.

mod closure_call;
mod closures;
mod findings;
mod kept;
mod mappings;
mod model;
mod options;
mod point;
mod recheck;
mod report;
mod run;
mod runner;
mod runner_process;
mod schedule;
mod server;
mod slots;
mod strike;
mod wrong_test;

pub use closures::StepResult;
pub use model::FileFault;
pub use options::FailureTest;
pub(crate) use recheck::recheck;
pub(crate) use report::TimedReport;
pub use report::{Coverage, TestFailure, TestReport};
pub(crate) use runner::run_test;
