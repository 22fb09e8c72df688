//! What users do, through the real programs and real mounts.

mod arrays;
mod bad_blocks;
mod calculating;
mod conformance;
mod consent;
mod crashes;
mod durability;
mod examples;
mod faults;
mod full_host;
mod host_space;
mod identity;
mod images;
mod ioctls;
mod lateness;
mod layers;
mod lost_nvram;
mod mount_options;
mod mounting;
mod pictures;
mod programs;
mod promises;
mod semantics;
mod simulating;
mod support;
mod timing;
