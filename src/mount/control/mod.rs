//! The control channel, by which commands reach the daemon of a mount.
//!
//! A client first asks the mount itself for an extended attribute. Only the daemon of that mount can
//! answer, and the kernel tells it who asks. The answer names a Unix socket in the abstract namespace,
//! which is no port and no file, and vanishes with its daemon. A client in another network namespace
//! cannot reach that socket, and has its bytes relayed through further attributes.

mod client;
mod protocol;
mod relay;
mod server;

pub(super) use client::{Client, Daemon, is_dead};
pub(crate) use protocol::send;
pub(super) use protocol::{Command, Unmounted};
pub(super) use server::{Endpoint, Server};
