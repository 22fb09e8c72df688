//! What a request does not say about its caller, and `/proc` does. The caller waits for the reply, so its
//! process id cannot be used again meanwhile.

use std::{fs::File, os::unix::fs::FileExt, path::Path, time::Duration};

use fuser::Request;

/// With their numbers.
#[derive(Clone, Copy)]
pub(super) enum Capability {
    Owner = 3,
    KeepSetId = 4,
    Immutable = 9,
    Admin = 21,
}

#[derive(Clone, Copy)]
pub(super) struct Caller {
    pub pid: u32,
    /// None on a filesystem that allows ID-mapped mounts.
    uid: Option<u32>,
    gid: Option<u32>,
}

/// The system call that a caller waits in.
pub(super) struct SystemCall {
    pub number: libc::c_long,
    arguments: Vec<u64>,
}

/// Whether `/proc` numbers processes as requests do. It does not if it is another PID namespace's.
pub(super) fn can_look_up_callers() -> bool {
    let own = std::process::id().to_string();
    std::fs::read_link("/proc/self").is_ok_and(|link| link == Path::new(&own))
}

fn field<'a>(status: &'a str, name: &str) -> impl Iterator<Item = &'a str> {
    status
        .lines()
        .find_map(|line| line.strip_prefix(name))
        .unwrap_or_default()
        .split_whitespace()
}

/// Of a process's four user or group ids, the one that counts for files.
fn file_id(status: &str, name: &str) -> Option<u32> {
    field(status, name).last()?.parse().ok()
}

/// The thread's own id if it is gone.
pub(super) fn process_of(thread: u32) -> u32 {
    let caller = Caller {
        pid: thread,
        uid: None,
        gid: None,
    };
    let status = caller.read("status");
    let process = field(&status, "Tgid:").find_map(|id| id.parse().ok());
    process.unwrap_or(thread)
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
    fn read(self, file: &str) -> String {
        let text = std::fs::read(format!("/proc/{}/{file}", self.pid)).unwrap_or_default();
        String::from_utf8_lossy(&text).into_owned()
    }

    pub fn uid(self) -> Option<u32> {
        self.uid.or_else(|| file_id(&self.read("status"), "Uid:"))
    }

    /// Whether the caller has it in the daemon's user namespace. A container's root often has not.
    pub fn has(self, capability: Capability) -> bool {
        let status = self.read("status");
        let file_uid = file_id(&status, "Uid:");
        // The kernel may act under another user than the process, as overlayfs and the NFS server do.
        if file_uid.is_none() || self.uid.is_some_and(|uid| file_uid != Some(uid)) {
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

    /// Whether the caller may do what the owner of this user's files may.
    pub fn acts_as_owner(self, uid: u32) -> bool {
        self.uid() == Some(uid) || self.has(Capability::Owner)
    }

    /// Whether a file of this group keeps its setgid bit when the caller changes it.
    pub fn is_in_group(self, gid: u32) -> bool {
        if self.gid == Some(gid) {
            return true;
        }
        let status = self.read("status");
        self.gid.or_else(|| file_id(&status, "Gid:")) == Some(gid)
            || field(&status, "Groups:").any(|group| group.parse() == Ok(gid))
            || self.has(Capability::KeepSetId)
    }

    pub fn program(self) -> String {
        self.read("comm").trim_end().to_owned()
    }

    /// None if the daemon may not trace the caller.
    pub fn system_call(self) -> Option<SystemCall> {
        const TRIES: u32 = 10_000;
        // A request can arrive before its caller has gone to sleep, and only a sleeper's registers show.
        let once_asleep = |_| {
            let line = self.read("syscall");
            if line.starts_with("running") {
                std::thread::sleep(Duration::from_micros(50));
                return None;
            }
            Some(line)
        };
        let line = (0..TRIES).find_map(once_asleep)?;
        let mut words = line.split_whitespace();
        let hex = |word: &str| u64::from_str_radix(word.strip_prefix("0x")?, 16).ok();
        Some(SystemCall {
            number: words.next()?.parse().ok()?,
            arguments: words.map_while(hex).collect(),
        })
    }

    /// Whether the caller only reads a symbolic link. The kernel sends the same request to follow one.
    pub fn is_reading_link(self) -> bool {
        self.system_call().is_some_and(|call| match call.number {
            #[cfg(any(target_arch = "x86_64", target_arch = "x86", target_arch = "arm"))]
            libc::SYS_readlink => true,
            number => number == libc::SYS_readlinkat,
        })
    }

    /// The number that the third argument of the caller's `ioctl` points at. FUSE passes it on only if the
    /// command's number says that it is input.
    pub fn ioctl_argument(self) -> Option<u32> {
        let address = *self.system_call()?.arguments.get(2)?;
        let memory = File::open(format!("/proc/{}/mem", self.pid)).ok()?;
        let mut bytes = [0; 4];
        memory.read_exact_at(&mut bytes, address).ok()?;
        Some(u32::from_ne_bytes(bytes))
    }
}
