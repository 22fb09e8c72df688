//! What users do, through the real programs and real mounts.

mod boxes;
mod calculating;
mod conformance;
mod crashes;
mod durability;
mod examples;
mod faults;
mod identity;
mod images;
mod mounting;
mod pictures;
mod programs;
mod promises;
mod semantics;
mod simulating;
mod support;
mod timing;
