//! A program under test that consists of three shell commands.

use std::{
    ffi::{OsStr, OsString},
    io,
    path::Path,
    time::Duration,
};

use super::{
    output::Output,
    processes::Processes,
    program::{Complaint, Context, Ending, Program, ServerCommands, Step},
};
use crate::{
    error::{Error, Result},
    text::printable,
};

/// Programs that see a terminal would otherwise print colors, or wait in a pager.
const PLAIN_TERMINAL: [(&str, &str); 4] = [
    ("TERM", "dumb"),
    ("NO_COLOR", "1"),
    ("PAGER", "cat"),
    ("GIT_PAGER", "cat"),
];

#[derive(Default)]
pub(crate) struct Commands {
    pub setup: Option<OsString>,
    pub run: Option<OsString>,
    pub check: Option<OsString>,
    pub server: Option<ServerCommands>,
    /// Whether the program prints into a pipe, instead of a terminal.
    pub uses_pipe: bool,
}

impl Program for Commands {
    fn execute(&self, step: Step, context: &Context<'_>) -> Result<Ending> {
        let command = match step {
            Step::Setup => &self.setup,
            Step::Run => &self.run,
            Step::Check => &self.check,
        };
        let ending = command.as_ref().map_or(Ok(Ending::Succeeded), |command| {
            execute(command, step, context)
        });
        ending.map_err(|cause| Error::io(format!("cannot run {}", step.name()), cause))
    }

    fn check_command(&self) -> Option<&OsString> {
        self.check.as_ref()
    }

    fn server(&self) -> Option<&ServerCommands> {
        self.server.as_ref()
    }

    fn has_pipe(&self) -> bool {
        self.run
            .iter()
            .any(|run| run.to_string_lossy().replace("||", "").contains('|'))
    }

    fn wants_terminal(&self) -> bool {
        !self.uses_pipe
    }
}

fn execute(command: &OsStr, step: Step, context: &Context<'_>) -> io::Result<Ending> {
    let log = &Output::log()?;
    let outputs = match step {
        Step::Run => [context.output, context.errors],
        Step::Setup | Step::Check => [log, log],
    };
    let environment: &[(&str, &OsStr)] = match step {
        Step::Run if context.output.is_terminal() => {
            &PLAIN_TERMINAL.map(|(name, value)| (name, OsStr::new(value)))
        }
        Step::Check => &[("MEMSFS_OUTPUT", context.output_path.as_os_str())],
        Step::Setup | Step::Run => &[],
    };
    let processes = Processes::start(command, context, environment, outputs)?;
    Ok(match processes.finish(context.deadline(), outputs[1])? {
        Ending::Failed(complaint) => Ending::Failed(with_mistake(complaint, command, context)),
        Ending::TimedOut(complaint) if outputs[0].is_terminal() => Ending::TimedOut(Complaint {
            mistake: Some(
                "if it waits for a key because it prints to a terminal, give --pipe".to_owned(),
            ),
            ..complaint
        }),
        ending => ending,
    })
}

pub(crate) fn with_mistake(
    complaint: Complaint,
    command: &OsStr,
    context: &Context<'_>,
) -> Complaint {
    let mistake = misplaced_file(command, context.mount_point).map(|name| {
        format!("its working directory is the mount, which has no {name}; write \"$PWD/{}\" for your own", name.trim_start_matches("./"))
    });
    Complaint {
        mistake,
        ..complaint
    }
}

/// Tries to show a command the directory `from` at `to`, which takes a mount namespace.
pub(crate) fn try_namespace(from: &Path, to: &Path) -> io::Result<()> {
    let log = &Output::log()?;
    let context = Context {
        mount_point: from,
        common_path: to,
        job: 0,
        output: log,
        output_path: from,
        errors: log,
        timeout: Duration::MAX,
        must_stop: &|| false,
        end_stall: &|| {},
    };
    execute("true".as_ref(), Step::Setup, &context).map(drop)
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
