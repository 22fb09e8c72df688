//! A process that serves one mount, in the foreground or in the background.
//!
//! Threads do not survive a fork, so the background process is the program started anew. It says
//! on its standard output whether the mount worked, and then lets go of the caller's terminal.

#![allow(unsafe_code)]

use std::{
    fs::File,
    io::Write,
    mem::MaybeUninit,
    os::fd::RawFd,
    path::Path,
    process::{Command, Stdio},
    sync::mpsc,
};

use nix::sys::signal::{SigSet, Signal};

use super::{options::MountOptions, session::Mount};
use crate::error::{Error, Result};

/// Starts `daemon`, which must call [`serve`] as `is_background`, and returns its warnings when it has mounted.
pub(crate) fn start_in_background(mut daemon: Command) -> Result<Vec<String>> {
    let failed = |cause: std::io::Error| Error::io("cannot start the daemon", cause);
    let mut child = daemon
        .stdin(Stdio::null())
        .stdout(Stdio::piped())
        .spawn()
        .map_err(failed)?;
    let said = child
        .stdout
        .take()
        .map(std::io::read_to_string)
        .transpose()
        .map_err(failed)?;
    match serde_json::from_str::<Result<Vec<String>>>(&said.unwrap_or_default()) {
        Ok(Ok(warnings)) => Ok(warnings),
        // A caller that ignores SIGCHLD waits too, but learns no status.
        Ok(Err(error)) => {
            let _ = child.wait();
            Err(error)
        }
        Err(_) => Err(Error::failed(format!(
            "the daemon ended before it had mounted{}",
            child
                .wait()
                .map_or(String::new(), |how| format!(" ({how})"))
        ))),
    }
}

/// Mounts, and serves until somebody unmounts or a signal says to stop. The inner error
/// says that data may have been lost at the end.
pub(crate) fn serve(
    options: &MountOptions,
    image: &Path,
    directory: &Path,
    is_background: bool,
) -> Result<Result<()>> {
    let signals = block_stop_signals()?;
    if is_background {
        let _ = nix::unistd::setsid();
    }
    let mounted = options.mount_for_process(image, directory);
    // The daemon must not keep its caller's directory busy.
    let _ = std::env::set_current_dir("/");
    if is_background {
        report_and_detach(mounted.as_ref().map(Mount::warnings))
            .map_err(|cause| Error::io("cannot go into the background", cause))?;
    }
    let mut mount = mounted?;
    let (ended, end) = mpsc::channel();
    let waits: [Box<dyn Fn() + Send>; 2] = [
        Box::new(mount.watcher()),
        Box::new(move || _ = signals.wait()),
    ];
    for wait in waits {
        let ended = ended.clone();
        let thread = std::thread::Builder::new().spawn(move || {
            wait();
            ended.send(())
        });
        thread.map_err(Error::cannot_start_thread)?;
    }
    let _ = end.recv();
    match mount.end() {
        Ok(()) => mount.flush_log().map(Ok),
        lost => Ok(lost),
    }
}

/// For a command that must not leave a mount behind. The function says whether a signal has asked it to stop.
pub(crate) fn watch_stop_signals() -> Result<impl Fn() -> bool + Sync> {
    let signals = block_stop_signals()?;
    let waiting = std::thread::Builder::new().spawn(move || signals.wait());
    let waiting = waiting.map_err(Error::cannot_start_thread)?;
    Ok(move || waiting.is_finished())
}

/// Comes before any thread starts, so that they all leave these signals to one that waits for them.
fn block_stop_signals() -> Result<SigSet> {
    let signals = [Signal::SIGTERM, Signal::SIGINT, Signal::SIGHUP].into_iter();
    let signals = SigSet::from_iter(signals.filter(|&signal| !is_ignored(signal)));
    let blocked = signals.thread_block();
    blocked
        .map(|()| signals)
        .map_err(|cause| Error::io("cannot set up signals", cause))
}

/// A blocked signal is delivered to `sigwait` even if it is ignored, as under `nohup`.
fn is_ignored(signal: Signal) -> bool {
    let mut action = MaybeUninit::<libc::sigaction>::uninit();
    // SAFETY: without a new action this only fills in the old one, which is read if it did.
    unsafe {
        libc::sigaction(signal as i32, std::ptr::null(), action.as_mut_ptr()) == 0
            && action.assume_init().sa_sigaction == libc::SIG_IGN
    }
}

/// An inherited descriptor may hold a lock, or a pipe whose reader waits for its end. They are closed
/// only after the mount, because a flag may name one as `/dev/fd/N`.
fn close_inherited_descriptors() -> std::io::Result<()> {
    let names = std::fs::read_dir("/proc/self/fd")?.flatten();
    let descriptors: Vec<RawFd> = names
        .filter_map(|entry| entry.file_name().to_str()?.parse().ok())
        .filter(|&descriptor| descriptor > libc::STDERR_FILENO)
        .collect();
    for descriptor in descriptors {
        // SAFETY: all that this program opens is marked close-on-exec, so nothing owns the others.
        unsafe {
            if libc::fcntl(descriptor, libc::F_GETFD) == 0 {
                libc::close(descriptor);
            }
        }
    }
    Ok(())
}

fn report_and_detach(result: std::result::Result<&[String], &Error>) -> std::io::Result<()> {
    if result.is_ok() {
        close_inherited_descriptors()?;
    }
    let null = File::options().write(true).open("/dev/null")?;
    nix::unistd::dup2_stderr(&null)?;
    serde_json::to_writer(std::io::stdout(), &result)?;
    std::io::stdout().flush()?;
    Ok(nix::unistd::dup2_stdout(&null)?)
}
