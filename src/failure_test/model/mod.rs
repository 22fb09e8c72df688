//! Tests under a crash model. The program runs once while its calls are recorded, and the check then gets states
//! that are built from the record.

mod corruption;
mod diagnosis;
mod effort;
mod file_fault;
mod inodes;
mod judge;
mod observation;
mod patch;
mod record_writer;
mod recorder;
mod runner;
mod state;
mod trials;
mod workspace;

pub use file_fault::FileFault;
pub(super) use file_fault::Glob;
pub(super) use runner::run_model_test;
