//! A program under test that consists of three shell commands.

use std::{
    ffi::{OsStr, OsString},
    fs::File,
    io::{self, Read, Seek, SeekFrom},
    os::fd::AsFd,
    path::Path,
    time::Instant,
};

use super::{
    processes::Processes,
    program::{
        Complaint, Context, Ending, MAX_OUTPUT_BYTES, Program, Step, describe_timeout, tail,
    },
};
use crate::{
    error::{Error, Result},
    text::printable,
};

pub(crate) struct Commands {
    pub setup: Option<OsString>,
    pub run: OsString,
    pub check: OsString,
}

impl Program for Commands {
    fn execute(&self, step: Step, context: &Context<'_>) -> Result<Ending> {
        let command = match step {
            Step::Setup => self.setup.as_ref(),
            Step::Run => Some(&self.run),
            Step::Check => Some(&self.check),
        };
        let ending = command.map_or(Ok(Ending::Succeeded), |command| {
            execute(command, step, context)
        });
        ending.map_err(|cause| Error::io(format!("cannot run {}", step.name()), cause))
    }
}

fn execute(command: &OsStr, step: Step, context: &Context<'_>) -> io::Result<Ending> {
    let output = context.output;
    let log = tempfile::tempfile_in(output.path.parent().unwrap_or(Path::new(".")))?;
    let stdout = match step {
        Step::Run => output.pipe.as_fd(),
        Step::Setup | Step::Check => log.as_fd(),
    };
    let environment = (step == Step::Check).then_some(("MEMSFS_OUTPUT", &*output.path));
    let mut processes = Processes::start(
        command,
        context.directory,
        environment,
        [stdout.try_clone_to_owned()?, log.try_clone()?.into()],
        context.end_stall,
    )?;
    let start = Instant::now();
    let (status, is_stopped) = loop {
        let status = processes.status();
        let is_stopped = (context.must_stop)();
        output.collect();
        if is_stopped || status.is_some() || start.elapsed() > context.timeout {
            break (status, is_stopped);
        }
    };
    drop(processes);
    if is_stopped {
        return Ok(Ending::Stopped);
    }
    let complaint = |how| end_of(&log).map(|output| Complaint { how, output });
    Ok(match status {
        Some(0) => Ending::Succeeded,
        Some(status) => {
            let hint = misplaced_file(command, context.directory).map(|name| {
                format!(": its working directory is the mount, which has no {name}; write \"$PWD/{}\" for your own", name.trim_start_matches("./"))
            });
            Ending::Failed(complaint(format!(
                "exited with status {status}{}",
                hint.unwrap_or_default()
            ))?)
        }
        None => Ending::TimedOut(complaint(describe_timeout(context.timeout))?),
    })
}

fn end_of(mut log: &File) -> io::Result<String> {
    let start = log
        .metadata()?
        .len()
        .saturating_sub(MAX_OUTPUT_BYTES as u64);
    let mut bytes = Vec::new();
    log.seek(SeekFrom::Start(start))?;
    log.take(MAX_OUTPUT_BYTES as u64).read_to_end(&mut bytes)?;
    Ok(tail(&bytes))
}

/// A word of the command that names a file in the user's directory, and none on the mount.
fn misplaced_file(command: &OsStr, mount: &Path) -> Option<String> {
    let command = command.to_string_lossy();
    let mut words = command.split(|c: char| c.is_whitespace() || "'\";&|<>()=".contains(c));
    let is_misplaced = |word: &&str| {
        Path::new(word).is_relative() && Path::new(word).is_file() && !mount.join(word).exists()
    };
    words
        .find(is_misplaced)
        .map(|word| printable(word.as_bytes()))
}
