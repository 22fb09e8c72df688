//! A shell command with all the processes that it starts, which can be ended together. This is the test's side of a supervisor.

use std::{
    ffi::OsStr,
    io::{self, Read, Write},
    net::Shutdown,
    os::{
        fd::OwnedFd,
        unix::{net::UnixStream, process::CommandExt},
    },
    path::Path,
    process::{Child, Command},
    time::{Duration, Instant},
};

use nix::{
    sys::signal::{Signal, killpg},
    unistd::Pid,
};

use super::{
    output::Output,
    program::{Complaint, Context, Ending, describe_timeout},
    supervisor::{EXITED, KILLED_ALL, NOT_STARTED, SUPERVISOR_NAME},
};

const POLL_INTERVAL: Duration = Duration::from_millis(2);

/// A supervisor that has not answered by then has been stopped.
const ANSWER_TIMEOUT: Duration = Duration::from_secs(10);

/// Dropping it ends them all.
pub(crate) struct Processes<'a> {
    supervisor: Child,
    socket: UnixStream,
    context: &'a Context<'a>,
    /// The command's, as a shell gives it.
    pub status: Option<u8>,
    pub have_all_ended: bool,
    are_all_killed: bool,
}

/// This program again. The name tells it what to be.
pub(crate) fn this_program_as(name: &str) -> Command {
    let mut command = Command::new("/proc/self/exe");
    command.arg0(name).current_dir("/");
    command
}

impl<'a> Processes<'a> {
    pub fn start(
        command: &OsStr,
        context: &'a Context<'a>,
        environment: &[(&str, &OsStr)],
        [stdout, stderr]: [&Output; 2],
    ) -> io::Result<Self> {
        let (socket, other_end) = UnixStream::pair()?;
        socket.set_read_timeout(Some(POLL_INTERVAL))?;
        let supervisor = this_program_as(SUPERVISOR_NAME)
            .args([context.mount_point, context.common_path].map(Path::as_os_str))
            .arg(command)
            .env("MEMSFS_JOB", context.job.to_string())
            .envs(environment.iter().copied())
            .stdin(OwnedFd::from(other_end))
            .stdout(stdout.writer()?)
            .stderr(stderr.writer()?)
            .spawn()?;
        Ok(Self {
            supervisor,
            socket,
            context,
            status: None,
            have_all_ended: false,
            are_all_killed: false,
        })
    }

    /// Waits a moment for news of them.
    pub fn poll(&mut self) -> io::Result<()> {
        let mut message = [0; 2];
        match (self.socket.read_exact(&mut message), message) {
            (Ok(()), [EXITED, status]) => self.status = Some(status),
            (Ok(()), [NOT_STARTED, errno]) => {
                return Err(io::Error::from_raw_os_error(errno.into()));
            }
            (Ok(()), [message, _]) => self.are_all_killed = message == KILLED_ALL,
            (Err(cause), _) if cause.kind() == io::ErrorKind::WouldBlock => {}
            (Err(_), _) => {
                self.have_all_ended = true;
                self.status.get_or_insert(128 + Signal::SIGKILL as u8);
            }
        }
        Ok(())
    }

    /// Waits for the command until `deadline`, and ends what is left of it. A complaint has the end of `log`.
    pub fn finish(mut self, deadline: Instant, log: &Output) -> io::Result<Ending> {
        let context = self.context;
        while self.status.is_none() && !(context.must_stop)() && Instant::now() < deadline {
            self.poll()?;
        }
        let status = self.status;
        let is_stopped = (context.must_stop)();
        drop(self);
        Ok(match status {
            _ if is_stopped => Ending::Stopped,
            Some(0) => Ending::Succeeded,
            Some(status) => Ending::Failed(Complaint::new(
                format!("exited with status {status}"),
                log.tail(),
            )),
            None => Ending::TimedOut(Complaint::new(
                describe_timeout(context.timeout),
                log.tail(),
            )),
        })
    }

    /// Sends SIGTERM to them all.
    pub fn terminate(&mut self) {
        let _ = self.socket.write_all(&[0]);
    }
}

impl Drop for Processes<'_> {
    fn drop(&mut self) {
        let _ = self.socket.shutdown(Shutdown::Write);
        let start = Instant::now();
        while !self.have_all_ended && !self.are_all_killed && start.elapsed() < ANSWER_TIMEOUT {
            let _ = self.poll();
        }
        (self.context.end_stall)();
        while !self.have_all_ended && self.are_all_killed {
            let _ = self.poll();
        }
        // A command may have stopped or killed its supervisor.
        let _ = killpg(Pid::from_raw(self.supervisor.id() as i32), Signal::SIGKILL);
        let _ = self.supervisor.wait();
    }
}
