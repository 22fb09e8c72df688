//! A FUSE filesystem on an emulated MEMS storage device.
//!
//! The library does what another project's tests need: describe a device ([`Parameters`]), make an
//! image ([`Format`]), mount it ([`MountOptions`]), break it ([`Fault`]), and look at it
//! ([`Target`]) or at its sectors ([`RawDevice`]). [`FailureTest`] runs a program through many faults.
//! [`Simulation`] runs the model without an image, and [`reliability`] has the calculators.
//!
//! ```no_run
#![doc = include_str!("../examples/crash_tips.rs")]
//! ```
//!
//! The default features are `cli`, for the two programs, and `packed-traces`, which lets [`Workload::trace`] read
//! compressed files and archives. A project's tests need neither.

// The layers also hold what only the commands use.
#![cfg_attr(not(feature = "cli"), allow(dead_code, unused_imports))]

mod array;
#[cfg(feature = "cli")]
mod benchmark;
#[cfg(feature = "cli")]
mod cli;
mod crash_model;
mod device;
mod ecc;
mod error;
mod failure_test;
mod fs;
mod harness;
mod host_interface;
#[cfg(feature = "internals")]
#[doc(hidden)]
pub mod internals;
mod media;
mod model;
mod mount;
#[cfg(feature = "cli")]
mod papers;
mod plot;
pub mod reliability;
mod sim;
mod syscalls;
mod text;
mod timing;
mod trace;
mod units;
#[cfg(feature = "cli")]
mod view;
mod volume;

pub use array::{
    CachePolicy, Enclosure, Hybrid, MemberState, MemberStatus, Raid, ReplacementDue, Sparing,
    Traffic,
};
#[cfg(feature = "cli")]
#[doc(hidden)]
pub use cli::{main, main_of_mkfs};
pub use crash_model::{Cause, CauseCall, CrashModel};
pub use device::{Errors, Health, Location, Subsector, Tips};
pub use error::{Error, ErrorKind, Result};
pub use failure_test::{Coverage, FailureTest, FileFault, StepResult, TestFailure, TestReport};
pub use fs::{CheckReport, FileExtent, Fill, Layout, Problem, Zone, ZoneChoice};
pub use harness::TestedFilesystem;
pub use host_interface::RequestKind;
pub use media::Role;
pub use model::{Energy, Parameters, TipWear};
pub use mount::{Mount, MountOptions, RebuildMode, Target, Timing, unmount};
pub use sim::{MixLayout, Response, Run, Simulation, Workload};
pub use timing::{Accuracy, CustomScheduler, Io, Scheduler, Summary, WaitingRequest};
pub use volume::{
    Conversion, Converted, Fault, FaultState, FaultStatus, Format, Injection, Map, MappedDirectory,
    MappedFile, Mended, MountType, Placed, RawDevice, Status, WearEvent, WearEventKind, check,
    repair,
};
