//! The process that each command runs below: this program again, under another name.
//!
//! It adopts orphans, so a server that has detached itself is still its descendant, and leaves no zombie. Its standard
//! input is a socket to the test. When that closes, as it does when the test is killed, it kills all its descendants.

#![allow(unsafe_code)]

use std::{
    ffi::{OsStr, OsString},
    io::{self, Read, Write},
    os::{
        fd::AsFd,
        unix::{net::UnixStream, process::CommandExt},
    },
    path::Path,
    process::{Command, ExitCode, Stdio},
    sync::OnceLock,
    time::{Duration, Instant},
};

use nix::{
    errno::Errno,
    mount::{MntFlags, MsFlags, mount, umount2},
    sched::{CloneFlags, unshare},
    sys::{
        prctl,
        signal::{SigHandler, SigSet, Signal, kill, signal},
    },
    unistd::{Pid, getegid, geteuid, getppid, setsid},
};

use crate::mount::mount_points;

/// Its arguments are the mount point, the path at which the command is to see that, and the command.
pub(crate) const SUPERVISOR_NAME: &str = "memsfs-supervisor";

/// What it tells the test, each with one more byte: the command's exit status as a shell gives it, the errno
/// of a command that could not be started, and that each descendant has got SIGKILL.
pub(crate) const EXITED: u8 = 1;
pub(crate) const NOT_STARTED: u8 = 2;
pub(crate) const KILLED_ALL: u8 = 3;

/// A process that SIGKILL has not ended by then is stuck in the kernel.
const KILL_TIMEOUT: Duration = Duration::from_secs(10);
const KILL_INTERVAL: Duration = Duration::from_millis(1);

/// Each byte from the test sends SIGTERM to all descendants. It exits as soon as it has none.
pub(crate) fn run_supervisor() -> ExitCode {
    let arguments = Vec::from_iter(std::env::args_os().skip(1));
    let Ok(socket) = io::stdin().as_fd().try_clone_to_owned() else {
        return ExitCode::FAILURE;
    };
    let socket = &UnixStream::from(socket);
    let command = match start(&arguments) {
        Ok(command) => command,
        Err(cause) => {
            tell(
                socket,
                NOT_STARTED,
                cause.raw_os_error().unwrap_or(libc::EINVAL),
            );
            return ExitCode::FAILURE;
        }
    };
    std::thread::scope(|scope| {
        let obeying = std::thread::Builder::new().spawn_scoped(scope, || obey(socket));
        if obeying.is_err() {
            tell(socket, NOT_STARTED, libc::EAGAIN);
            signal_descendants(Signal::SIGKILL);
        }
        reap(command, socket);
        std::process::exit(0)
    })
}

fn tell(mut socket: &UnixStream, message: u8, value: i32) {
    let _ = socket.write_all(&[message, value as u8]);
}

/// Returns the process of the command's shell.
fn start(arguments: &[OsString]) -> io::Result<i32> {
    let [mount_point, directory, command] = arguments else {
        return Err(Errno::EINVAL.into());
    };
    SigSet::all().thread_block()?;
    // SAFETY: it sets no handler. Whoever started the test may have ignored the signal, which discards exit statuses.
    unsafe { signal(Signal::SIGCHLD, SigHandler::SigDfl) }?;
    setsid()?;
    prctl::set_child_subreaper(true)?;
    if mount_point != directory {
        bind_in_own_namespace(mount_point, directory.as_ref())?;
        detach_unnamed_mounts();
    }
    let mut direct = shell(command);
    direct.current_dir(directory).env("PWD", directory);
    // After a power cut the directory cannot be entered. That is the command's failure, so a shell has to meet it.
    let mut through_shell = shell(r#"cd "$1" && exec /bin/sh -c "$2""#.as_ref());
    through_shell.arg("sh").arg(directory).arg(command);
    Ok(direct.spawn().or_else(|_| through_shell.spawn())?.id() as i32)
}

fn shell(script: &OsStr) -> Command {
    let mut shell = Command::new("/bin/sh");
    shell.arg("-c").arg(script).stdin(Stdio::null());
    // SAFETY: this is a plain system call, which a child may make between fork and exec.
    unsafe { shell.pre_exec(|| Ok(SigSet::empty().thread_set_mask()?)) };
    shell
}

/// An ordinary user needs a user namespace for that, and keeps the same ids in it.
fn bind_in_own_namespace(mount_point: &OsStr, directory: &Path) -> io::Result<()> {
    const NONE: Option<&str> = None;
    if unshare(CloneFlags::CLONE_NEWNS).is_err() {
        let user = geteuid();
        let group = getegid();
        // Root would lose its power over other users there.
        if user.is_root() {
            return Err(Errno::EPERM.into());
        }
        unshare(CloneFlags::CLONE_NEWUSER | CloneFlags::CLONE_NEWNS)?;
        std::fs::write("/proc/self/setgroups", "deny")?;
        std::fs::write("/proc/self/uid_map", format!("{user} {user} 1"))?;
        std::fs::write("/proc/self/gid_map", format!("{group} {group} 1"))?;
    }
    mount(NONE, "/", NONE, MsFlags::MS_REC | MsFlags::MS_SLAVE, NONE)?;
    Ok(mount(
        Some(mount_point),
        directory,
        NONE,
        MsFlags::MS_BIND,
        NONE,
    )?)
}

/// A copy in this namespace would keep another mount of memsfs from ending. Those that the command or its environment
/// names have to stay, and in a user namespace all do.
fn detach_unnamed_mounts() {
    let values = std::env::vars_os().map(|variable| variable.1);
    let texts = Vec::from_iter(std::env::args_os().chain(values));
    for point in mount_points().iter().rev() {
        let name = point.to_string_lossy();
        if !texts
            .iter()
            .any(|text| text.to_string_lossy().contains(&*name))
        {
            let _ = umount2(point, MntFlags::MNT_DETACH | MntFlags::UMOUNT_NOFOLLOW);
        }
    }
}

/// Returns when no descendant is left.
fn reap(command: i32, socket: &UnixStream) {
    loop {
        let mut status = 0;
        // SAFETY: it only fills in `status`. The call of `nix` fails for a process that a real-time signal has ended.
        match Errno::result(unsafe { libc::waitpid(-1, &mut status, libc::__WALL) }) {
            Ok(pid) if pid != command => {}
            Ok(_) if libc::WIFEXITED(status) => tell(socket, EXITED, libc::WEXITSTATUS(status)),
            Ok(_) => tell(socket, EXITED, 128 + libc::WTERMSIG(status)),
            Err(Errno::EINTR) => {}
            Err(_) => return,
        }
    }
}

fn obey(mut socket: &UnixStream) {
    while socket.read_exact(&mut [0]).is_ok() {
        signal_descendants(Signal::SIGTERM);
    }
    // Stopped first, so that none of them acts on the end of another.
    signal_descendants(Signal::SIGSTOP);
    signal_descendants(Signal::SIGKILL);
    tell(socket, KILLED_ALL, 0);
    let deadline = Instant::now() + KILL_TIMEOUT;
    while Instant::now() < deadline {
        std::thread::sleep(KILL_INTERVAL);
        signal_descendants(Signal::SIGKILL);
    }
    std::process::exit(1);
}

fn parent_of(pid: i32) -> Option<i32> {
    let stat = std::fs::read(format!("/proc/{pid}/stat")).ok()?;
    let stat = String::from_utf8_lossy(&stat);
    // The parent is field 4. The name before it may hold anything.
    stat.rsplit_once(") ")?.1.split(' ').nth(1)?.parse().ok()
}

/// The process whose test this one runs, if that is another.
static TEST_PROCESS: OnceLock<Pid> = OnceLock::new();

pub(crate) fn count_parent_as_test() {
    TEST_PROCESS.get_or_init(getppid);
}

/// Whether a thread belongs to the test's process, or to one below it.
pub(crate) fn is_of_this_test(thread: u32) -> bool {
    let test = TEST_PROCESS.get().map_or("self".to_owned(), Pid::to_string);
    let mut lineage = std::iter::successors(Some(thread as i32), |&pid| parent_of(pid));
    lineage.any(|pid| Path::new(&format!("/proc/{test}/task/{pid}")).exists())
}

/// Parents come first.
fn signal_descendants(signal: Signal) {
    let with_parent = |entry: std::fs::DirEntry| {
        let pid: i32 = entry.file_name().to_str()?.parse().ok()?;
        Some((pid, parent_of(pid)?))
    };
    let entries = std::fs::read_dir("/proc").into_iter().flatten().flatten();
    let mut others = Vec::from_iter(entries.filter_map(with_parent));
    let mut parents = vec![std::process::id() as i32];
    while let Some(parent) = parents.pop() {
        for (child, _) in others.extract_if(.., |process| process.1 == parent) {
            let _ = kill(Pid::from_raw(child), signal);
            parents.push(child);
        }
    }
}
