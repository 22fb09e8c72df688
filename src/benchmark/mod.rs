//! `memsfs run`: a program's time on several devices, layouts and filesystems, each from a fresh image.

mod aged_files;
mod aging;
mod combination;
mod report;
mod runner;

pub(crate) use aging::{AGING_NAME, run_aging};
pub(crate) use combination::Combination;
pub(crate) use report::{BenchmarkReport, Figure, Measured};
pub(crate) use runner::Benchmark;
