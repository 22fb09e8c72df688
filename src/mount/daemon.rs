//! A process that serves one mount, in the foreground or in the background.
//!
//! Threads do not survive a fork, so the background process is the program started anew. It says
//! on its standard output whether the mount worked, and then lets go of the caller's terminal.

use std::{
    fs::File,
    io::Write,
    path::Path,
    process::{Command, Stdio},
    sync::mpsc,
};

use nix::sys::signal::{SigSet, Signal};

use super::MountOptions;
use crate::{Error, Result};

/// Starts `daemon`, which must call [`serve`] as `is_background`, and returns when it has mounted.
pub(crate) fn start_in_background(mut daemon: Command) -> Result<()> {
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
    match serde_json::from_str::<Result<()>>(&said.unwrap_or_default()) {
        Ok(Ok(())) => Ok(()),
        Ok(Err(error)) => child.wait().map_err(failed).and(Err(error)),
        Err(_) => Err(Error::failed(format!(
            "the daemon ended before it had mounted ({})",
            child.wait().map_err(failed)?
        ))),
    }
}

/// Mounts, and serves until somebody unmounts or a signal says to stop.
pub(crate) fn serve(
    options: &MountOptions,
    image: &Path,
    directory: &Path,
    is_background: bool,
) -> Result<()> {
    // Blocked before any thread starts, so that they all leave the signals to the one that waits.
    let signals = SigSet::from_iter([Signal::SIGTERM, Signal::SIGINT, Signal::SIGHUP]);
    signals
        .thread_block()
        .map_err(|cause| Error::io("cannot set up signals", cause))?;
    if is_background {
        let _ = nix::unistd::setsid();
    }
    let mounted = options.mount(image, directory);
    if is_background {
        report_and_detach(mounted.as_ref().map(drop))
            .map_err(|cause| Error::io("cannot go into the background", cause))?;
    }
    let mount = mounted?;
    // The daemon must not keep its caller's directory busy.
    let _ = std::env::set_current_dir("/");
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
        thread.map_err(|cause| Error::io("cannot start a thread", cause))?;
    }
    let _ = end.recv();
    mount.unmount()
}

fn report_and_detach(result: std::result::Result<(), &Error>) -> std::io::Result<()> {
    let null = File::options().write(true).open("/dev/null")?;
    nix::unistd::dup2_stderr(&null)?;
    serde_json::to_writer(std::io::stdout(), &result)?;
    std::io::stdout().flush()?;
    Ok(nix::unistd::dup2_stdout(&null)?)
}
