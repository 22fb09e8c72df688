//! The process that runs a test of closures and serves its mounts: the user's program again, before its `main`.
//!
//! `munmap` holds the lock of the address space while it waits for write-back. A daemon in the closure's process would
//! need that lock to allocate memory, and both would wait for ever.
//!
//! The runner's standard input is a socket, from which it reads the test. For each call it sends back one byte, with a
//! socket for that call and the program's output. A byte without them precedes the result.

#![allow(unsafe_code)]

use std::{
    fs::File,
    io::{self, BufRead, BufReader, IoSlice, IoSliceMut, Write},
    os::{
        fd::{AsFd, AsRawFd, FromRawFd, OwnedFd, RawFd},
        unix::{net::UnixStream, process::CommandExt},
    },
    process::Stdio,
};

use nix::{
    errno::Errno,
    sys::{
        signal::{SigHandler, Signal, signal},
        socket::{ControlMessage, ControlMessageOwned, MsgFlags, recvmsg, sendmsg},
    },
};
use serde::de::DeserializeOwned;

use super::{
    closure_call::{Call, Outcome, run_calls},
    mappings::mapped_file,
    options::FailureTest,
    report::TestReport,
};
use crate::{
    error::{Error, Result},
    harness::{count_parent_as_test, this_program_as},
    mount::send,
};

const NAME: &str = "memsfs-runner";

/// It marks the runner, because musl gives a constructor no arguments.
const VARIABLE: &str = "MEMSFS_IS_RUNNER";

#[used]
#[unsafe(link_section = ".init_array")]
static CONSTRUCTOR: extern "C" fn() = run_if_runner;

type Closures<'a> = dyn Fn(&Call, File) -> Outcome + Sync + 'a;

/// Whether a new process of this program reaches the constructor. One that loads memsfs as a shared library may not.
pub(super) fn is_possible() -> bool {
    let file = mapped_file(std::hint::black_box(&raw const CONSTRUCTOR).addr());
    file.is_some() && file == std::fs::read_link("/proc/self/exe").ok() && !is_set_user_id()
}

/// Such a program must not obey its environment.
fn is_set_user_id() -> bool {
    // SAFETY: it only reads what the kernel has passed to the process.
    unsafe { libc::getauxval(libc::AT_SECURE) != 0 }
}

/// Starts the runner, and makes its calls until it has a result.
pub(super) fn run(test: &FailureTest, closures: &Closures<'_>) -> Result<TestReport> {
    let cannot_start = |cause| Error::io("cannot start the process that serves the mounts", cause);
    let (socket, other_end) = UnixStream::pair().map_err(cannot_start)?;
    // In a group of its own it outlives Ctrl-C, and clears the scratch directory when its calls fail.
    let mut runner = this_program_as(NAME)
        .current_dir(".")
        .env(VARIABLE, "1")
        .process_group(0)
        .stdin(OwnedFd::from(other_end))
        .stdout(Stdio::null())
        .spawn()
        .map_err(cannot_start)?;
    let result = answer_calls(socket, test, closures);
    let ending = runner
        .wait()
        .map_or(String::new(), |status| format!(" ({status})"));
    result.map_err(|cause| {
        let what = format!("the process that serves the mounts gave no result{ending}");
        Error::io(what, cause)
    })?
}

fn answer_calls(
    socket: UnixStream,
    test: &FailureTest,
    closures: &Closures<'_>,
) -> io::Result<Result<TestReport>> {
    send(&socket, test)?;
    std::thread::scope(move |scope| {
        while let Some([call, output]) = receive_descriptors(&socket)? {
            let answer = move || {
                let call = UnixStream::from(call);
                send(&call, &closures(&receive(&call)?, output.into()))
            };
            // A single job stays on the caller's thread, with its stack and its thread-locals.
            if test.jobs == 1 {
                answer()?;
            } else {
                std::thread::Builder::new().spawn_scoped(scope, answer)?;
            }
        }
        receive(&socket)
    })
}

extern "C" fn run_if_runner() {
    if std::env::var_os(VARIABLE).is_none() || is_set_user_id() {
        return;
    }
    // SAFETY: memsfs has started no thread yet. Rust's own start-up, which ignores SIGPIPE, does not run.
    unsafe {
        std::env::remove_var(VARIABLE);
        let _ = signal(Signal::SIGPIPE, SigHandler::SigIgn);
    }
    let has_answered = std::panic::catch_unwind(run_for_caller).is_ok_and(|sent| sent.is_ok());
    // SAFETY: it ends the process, without the exit handlers of a program that has never begun.
    unsafe { libc::_exit((!has_answered).into()) }
}

fn run_for_caller() -> io::Result<()> {
    let socket = UnixStream::from(io::stdin().as_fd().try_clone_to_owned()?);
    // No tool that the test starts is to keep the socket open.
    nix::unistd::dup2_stdin(File::open("/dev/null")?)?;
    count_parent_as_test();
    let result = run_calls(&receive(&socket)?, &|call, output| {
        let (own_end, other_end) = UnixStream::pair()?;
        send_descriptors(&socket, [other_end.into(), output.into()])?;
        send(&own_end, call)?;
        receive(&own_end)
    });
    (&socket).write_all(&[0])?;
    send(&socket, &result)
}

/// Nothing may follow the message.
fn receive<T: DeserializeOwned>(socket: &UnixStream) -> io::Result<T> {
    let mut line = Vec::new();
    match BufReader::new(socket).read_until(b'\n', &mut line)? {
        0 => Err(io::ErrorKind::UnexpectedEof.into()),
        _ => Ok(serde_json::from_slice(&line)?),
    }
}

fn send_descriptors(socket: &UnixStream, descriptors: [OwnedFd; 2]) -> io::Result<()> {
    let numbers = descriptors.each_ref().map(AsRawFd::as_raw_fd);
    let rights = [ControlMessage::ScmRights(&numbers)];
    let byte = [IoSlice::new(&[0])];
    sendmsg::<()>(socket.as_raw_fd(), &byte, &rights, MsgFlags::empty(), None)?;
    Ok(())
}

fn receive_descriptors(socket: &UnixStream) -> io::Result<Option<[OwnedFd; 2]>> {
    let mut byte = [0];
    let mut space = nix::cmsg_space!([RawFd; 2]);
    loop {
        let buffers = &mut [IoSliceMut::new(&mut byte)];
        let flags = MsgFlags::MSG_CMSG_CLOEXEC;
        let message = match recvmsg::<()>(socket.as_raw_fd(), buffers, Some(&mut space), flags) {
            Err(Errno::EINTR) => continue,
            message => message?,
        };
        let Some(ControlMessageOwned::ScmRights(numbers)) = message.cmsgs()?.next() else {
            return Ok(None);
        };
        // SAFETY: the kernel has just opened them for this process.
        let own = |number| unsafe { OwnedFd::from_raw_fd(number) };
        return Ok(Vec::from_iter(numbers.into_iter().map(own)).try_into().ok());
    }
}
