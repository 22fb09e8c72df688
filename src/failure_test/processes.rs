//! A shell command with all the processes that it starts, which can be ended together.
//!
//! The command runs below a supervising shell that adopts orphans. So a server that has left its process
//! group and its parent is still a descendant of that shell.

#![allow(unsafe_code)]

use std::{
    ffi::OsStr,
    io::{self, Read},
    os::{
        fd::OwnedFd,
        unix::{net::UnixStream, process::CommandExt},
    },
    path::Path,
    process::{Child, Command},
    time::{Duration, Instant},
};

use nix::{
    sys::signal::{SigSet, Signal, kill, killpg},
    unistd::Pid,
};

/// It reports the command's status on its standard input, a socket, and then waits. If this process is
/// killed, the socket closes, and the supervisor takes the command's process group along.
const SUPERVISOR: &str = r#"trap : HUP INT TERM
exec 3<&0 </dev/null
{ read -r _ <&3; kill -KILL 0; } &
(cd "$1" && exec /bin/sh -c "$2") 3<&-
echo $? >&3
while :; do wait; done"#;

const POLL_INTERVAL: Duration = Duration::from_millis(2);

/// A process that SIGKILL has not ended by then is stuck in the kernel.
const KILL_TIMEOUT: Duration = Duration::from_secs(10);

/// Dropping it ends them all.
pub(super) struct Processes<'a> {
    supervisor: Child,
    socket: UnixStream,
    before_kill: &'a dyn Fn(),
}

impl<'a> Processes<'a> {
    /// `before_kill` is called at the drop, once the command's process group is stopped.
    pub fn start(
        command: &OsStr,
        directory: &Path,
        environment: Option<(&str, &Path)>,
        [stdout, stderr]: [OwnedFd; 2],
        before_kill: &'a dyn Fn(),
    ) -> io::Result<Self> {
        let (socket, other_end) = UnixStream::pair()?;
        socket.set_read_timeout(Some(POLL_INTERVAL))?;
        let mut shell = Command::new("/bin/sh");
        shell
            .args(["-c", SUPERVISOR, "sh"])
            .arg(directory)
            .arg(command)
            .envs(environment);
        shell
            .stdin(OwnedFd::from(other_end))
            .stdout(stdout)
            .stderr(stderr);
        // SAFETY: these are plain system calls, which a child may make between fork and exec.
        unsafe {
            shell.pre_exec(|| {
                nix::unistd::setsid()?;
                SigSet::empty().thread_set_mask()?;
                Ok(nix::sys::prctl::set_child_subreaper(true)?)
            });
        }
        Ok(Self {
            supervisor: shell.spawn()?,
            socket,
            before_kill,
        })
    }

    /// Waits a moment for the command's exit status, as a shell gives it.
    pub fn status(&mut self) -> Option<u8> {
        const KILLED: u8 = 128 + Signal::SIGKILL as u8;
        let mut line = [0; 8];
        match self.socket.read(&mut line) {
            Ok(bytes) => Some(
                String::from_utf8_lossy(&line[..bytes])
                    .trim()
                    .parse()
                    .unwrap_or(KILLED),
            ),
            Err(_) => None,
        }
    }
}

impl Drop for Processes<'_> {
    fn drop(&mut self) {
        let supervisor = self.supervisor.id() as i32;
        let deadline = Instant::now() + KILL_TIMEOUT;
        // Stopped first, so that none of them acts on the end of another.
        let _ = killpg(Pid::from_raw(supervisor), Signal::SIGSTOP);
        (self.before_kill)();
        loop {
            let living = descendants(supervisor);
            if living.is_empty() || Instant::now() > deadline {
                break;
            }
            living
                .into_iter()
                .for_each(|pid| _ = kill(Pid::from_raw(pid), Signal::SIGKILL));
            std::thread::sleep(POLL_INTERVAL / 4);
        }
        let _ = killpg(Pid::from_raw(supervisor), Signal::SIGKILL);
        let _ = self.supervisor.wait();
    }
}

/// Those that still have a thread running, parents first.
fn descendants(ancestor: i32) -> Vec<i32> {
    let describe = |entry: std::fs::DirEntry| {
        let pid: i32 = entry.file_name().to_str()?.parse().ok()?;
        let stat = std::fs::read(entry.path().join("stat")).ok()?;
        let stat = String::from_utf8_lossy(&stat);
        // The state, the parent and the number of threads are fields 3, 4 and 20. The name before them may hold anything.
        let fields = Vec::from_iter(stat.rsplit_once(") ")?.1.split(' '));
        let is_alive = *fields.first()? != "Z" || *fields.get(17)? != "1";
        Some((pid, fields.get(1)?.parse::<i32>().ok()?, is_alive))
    };
    let all = Vec::from_iter(
        std::fs::read_dir("/proc")
            .into_iter()
            .flatten()
            .flatten()
            .filter_map(describe),
    );
    let mut found = vec![(ancestor, false)];
    let mut next = 0;
    while let Some(&(parent, _)) = found.get(next).filter(|_| next <= all.len()) {
        found.extend(
            all.iter()
                .filter(|process| process.1 == parent)
                .map(|process| (process.0, process.2)),
        );
        next += 1;
    }
    found
        .into_iter()
        .filter(|process| process.1)
        .map(|process| process.0)
        .collect()
}
