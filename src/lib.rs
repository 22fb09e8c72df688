//! A FUSE filesystem on an emulated MEMS storage device.
//!
//! The library does what another project's tests need: describe a device ([`Parameters`]), make an
//! image ([`Format`]), mount it ([`MountOptions`]), break it ([`Fault`]), and look at it
//! ([`Target`]) or at its sectors ([`RawDevice`]). [`FailureTest`] runs a program through many faults.
//!
//! ```no_run
#![doc = include_str!("../examples/crash_tips.rs")]
//! ```

mod array;
mod cli;
mod device;
mod ecc;
mod error;
mod failure_test;
mod fs;
mod host_interface;
#[cfg(feature = "internals")]
#[doc(hidden)]
pub mod internals;
mod media;
mod model;
mod mount;
mod papers;
mod plot;
mod reliability;
mod sim;
mod syscalls;
mod text;
mod timing;
mod trace;
mod units;
mod view;
mod volume;

pub use array::{
    CachePolicy, Enclosure, Hybrid, MemberState, MemberStatus, Raid, ReplacementDue, Sparing,
    Traffic,
};
#[doc(hidden)]
pub use cli::{main, main_of_mkfs};
pub use device::{Errors, Health, Location, Subsector, Tips};
pub use error::{Error, ErrorKind, Result};
pub use failure_test::{FailureTest, StepResult, TestFailure, TestReport, TestedFilesystem};
pub use fs::{CheckReport, FileExtent, Fill, Layout, Problem, Zone, ZoneChoice};
pub use host_interface::RequestKind;
pub use media::Role;
pub use model::{Energy, Parameters};
pub use mount::{Mount, MountOptions, RebuildMode, Target, Timing, unmount};
pub use sim::{MixLayout, Response, Run, Simulation, Workload};
pub use timing::{Accuracy, Io, Scheduler, Summary};
pub use volume::{
    Fault, FaultState, FaultStatus, Format, Injection, Map, MappedDirectory, MappedFile, Mended,
    MountType, Placed, RawDevice, Status, check, repair,
};
