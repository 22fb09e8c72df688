//! What a request does not say about its caller, and `/proc` does. The caller waits for the reply, so its
//! process id cannot be used again meanwhile.

use std::{fs::File, os::unix::fs::FileExt};

use fuser::Request;

/// With their numbers.
#[derive(Clone, Copy)]
pub(super) enum Capability {
    Owner = 3,
    KeepSetId = 4,
    Admin = 21,
}

#[derive(Clone, Copy)]
pub(super) struct Caller {
    pid: u32,
    pub uid: Option<u32>,
    gid: Option<u32>,
}

fn field<'a>(status: &'a str, name: &str) -> impl Iterator<Item = &'a str> {
    status
        .lines()
        .find_map(|line| line.strip_prefix(name))
        .unwrap_or_default()
        .split_whitespace()
}

impl Caller {
    pub fn of(request: &Request) -> Self {
        Self {
            pid: request.pid(),
            uid: request.uid(),
            gid: request.gid(),
        }
    }

    /// Empty for a caller in a PID namespace that the daemon cannot see into.
    fn status(self) -> String {
        let status = std::fs::read(format!("/proc/{}/status", self.pid)).unwrap_or_default();
        String::from_utf8_lossy(&status).into_owned()
    }

    /// Whether the caller has it in the daemon's user namespace. A container's root often has not.
    pub fn has(self, capability: Capability) -> bool {
        let status = self.status();
        let file_uid = field(&status, "Uid:")
            .last()
            .and_then(|uid| uid.parse().ok());
        // The kernel may act under another user than the process, as overlayfs and the NFS server do.
        if file_uid.is_none() || file_uid != self.uid {
            return self.uid == Some(0);
        }
        let effective = field(&status, "CapEff:").find_map(|hex| u64::from_str_radix(hex, 16).ok());
        let users = |process: &str| std::fs::read(format!("/proc/{process}/uid_map")).ok();
        let namespace = |process: &str| std::fs::read_link(format!("/proc/{process}/ns/user"));
        let pid = self.pid.to_string();
        // An ordinary user's daemon may not read the link of a process with more rights.
        let is_in_namespace = namespace(&pid).map_or_else(
            |_| users(&pid) == users("self"),
            |own| namespace("self").is_ok_and(|daemon| daemon == own),
        );
        effective.is_some_and(|bits| bits >> capability as u8 & 1 == 1) && is_in_namespace
    }

    /// Whether a file of this group keeps its setgid bit when the caller changes it.
    pub fn is_in_group(self, gid: u32) -> bool {
        self.gid == Some(gid)
            || field(&self.status(), "Groups:").any(|group| group.parse() == Ok(gid))
            || self.has(Capability::KeepSetId)
    }

    /// The number that the third argument of the caller's `ioctl` points at. FUSE passes it on only if the
    /// command's number says that it is input.
    pub fn ioctl_argument(self) -> Option<u32> {
        let call = std::fs::read_to_string(format!("/proc/{}/syscall", self.pid)).ok()?;
        let address =
            u64::from_str_radix(call.split_whitespace().nth(3)?.strip_prefix("0x")?, 16).ok()?;
        let (memory, mut bytes) = (File::open(format!("/proc/{}/mem", self.pid)).ok()?, [0; 4]);
        memory.read_exact_at(&mut bytes, address).ok()?;
        Some(u32::from_ne_bytes(bytes))
    }
}
