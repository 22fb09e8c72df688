//! `memsfs test`.

use std::{ffi::OsString, os::unix::ffi::OsStrExt, path::PathBuf, time::Duration};

use clap::Args;

use super::{
    DATA_LOST,
    fault_flags::parse_fault,
    mkfs::FormatFlags,
    output::{Output, refuse_to_overwrite, save},
    progress::Bar,
};
use crate::{
    error::{Error, Result},
    failure_test::{
        Commands, FailureTest, ServerCommands, TestedFilesystem, Watcher, recheck, run_test,
    },
    mount::watch_stop_signals,
    text::shell_word,
    units::{parse_size, parse_time},
    view,
    volume::Fault,
};

const EXAMPLE: &str = r#"Example:
  memsfs test --setup 'sqlite3 db "create table t(a)"' --run "$PWD/insert.sh" \
              --check "$PWD/verify.sh" --fault power-cut --runs 200

The commands run in /bin/sh, with the mount as their working directory.
$MEMSFS_JOB is a number from 0 that no other job has, as for choosing a port.
Put $MEMSFS_OUTPUT in single quotes, or your own shell replaces it with nothing.
memsfs forgives some missing syncs that ext4 and XFS do not, so also try --on.
The exit status is 3 if a run failed, and 2 if the test fails without a fault."#;

/// The flags with a value that a replay leaves out, or gives anew.
const NOT_REPLAYED: [&str; 7] = [
    "--runs", "--for", "--seed", "--point", "--jobs", "--junit", "--keep",
];

/// Run a program many times, with a fault at another point each time, and check what is left
#[derive(Args)]
#[command(after_help = EXAMPLE)]
pub(super) struct Arguments {
    /// Makes the state that every run starts from
    #[arg(long, value_name = "COMMAND")]
    setup: Option<OsString>,
    /// The program under test. Its standard output is a terminal, so that each line arrives at once
    #[arg(long, value_name = "COMMAND", required_unless_present = "recheck")]
    run: Option<OsString>,
    /// Judges the files after the fault, by its exit status. $MEMSFS_OUTPUT names a file with the program's standard output
    #[arg(long, value_name = "COMMAND", required_unless_present = "recheck")]
    check: Option<OsString>,
    /// A server to start before each of those three commands, and to stop with SIGTERM after it
    #[arg(long, value_name = "COMMAND", requires = "ready")]
    server: Option<OsString>,
    /// Succeeds once the server answers. It is tried again and again, until the timeout
    #[arg(long, value_name = "COMMAND", requires = "server")]
    ready: Option<OsString>,
    /// Give the program a pipe for its standard output, instead of a terminal
    #[arg(long)]
    pipe: bool,
    /// A fault as `memsfs inject` takes it, such as 'io-errors --on flush --count 1'. May be repeated [default: power-cut]
    #[arg(long, value_name = "FAULT", value_parser = parse_fault)]
    fault: Vec<Fault>,
    /// The number of runs with a fault [default: 100, or one for each point of --every-flush]
    #[arg(long, value_name = "N")]
    runs: Option<u64>,
    /// Start runs until this time is up
    #[arg(long = "for", value_name = "TIME", value_parser = parse_time)]
    duration: Option<Duration>,
    /// Strike just before and just after each flush, instead of at random points
    #[arg(long)]
    every_flush: bool,
    /// Strike here, with one point for each fault: start, before-read:N, before-write:N, after-write:N, before-flush:N, after-flush:N, after-change:N or end
    #[arg(long, value_name = "POINT,...", conflicts_with = "every_flush")]
    point: Option<String>,
    /// Make the random choices repeatable
    #[arg(long, value_name = "N")]
    seed: Option<u64>,
    /// The filesystem under the program. The others need root
    #[arg(long, value_name = "memsfs|ext4|xfs|btrfs", default_value_t)]
    on: TestedFilesystem,
    /// Options for that filesystem, such as barrier=0 for ext4
    #[arg(long, short = 'o', value_name = "OPTION,...")]
    mount_options: Vec<String>,
    /// Further arguments for mkfs.ext4, mkfs.xfs or mkfs.btrfs, such as '-O fast_commit'
    #[arg(long, value_name = "ARGUMENTS", allow_hyphen_values = true)]
    mkfs_options: Vec<String>,
    /// The size of the device's volatile cache [default: 64M with a power cut, and else none]
    #[arg(long, value_name = "SIZE", value_parser = parse_size)]
    write_cache: Option<u64>,
    /// How much of a cached write a power cut keeps or loses whole [default: 512]
    #[arg(long, value_name = "SIZE", value_parser = parse_size)]
    atomic_size: Option<u64>,
    /// How long each command may take [default: 60s]
    #[arg(long, value_name = "TIME", value_parser = parse_time)]
    timeout: Option<Duration>,
    /// How many runs go on at once
    #[arg(long, short, value_name = "N", default_value_t = 1)]
    jobs: usize,
    /// Save the image, the files and the output of each run that fails here, as they were after the fault
    #[arg(long, value_name = "DIR")]
    keep: Option<PathBuf>,
    /// Only check failures that --keep has saved: all in its directory, or one. Without --check, their own check runs
    #[arg(long, value_name = "DIR")]
    recheck: Option<PathBuf>,
    /// Also write the result as JUnit XML
    #[arg(long, value_name = "FILE")]
    junit: Option<PathBuf>,
    /// The test's name in that file
    #[arg(long, value_name = "NAME")]
    name: Option<String>,
    /// Where the scratch images go [default: $TMPDIR or /tmp]
    #[arg(long, value_name = "DIR")]
    scratch: Option<PathBuf>,
    #[command(flatten)]
    output: Output,
    #[command(flatten, next_help_heading = "The device")]
    format: FormatFlags,
}

impl Arguments {
    fn test(&self) -> Result<FailureTest> {
        let mkfs_options = shlex::split(&self.mkfs_options.join(" "))
            .ok_or_else(|| Error::invalid("--mkfs-options has a quote that is not closed"))?;
        let mut test = FailureTest::new()
            .mkfs_options(mkfs_options)
            .format(self.format.format()?)
            .on(self.on)
            .mount_options(&self.mount_options.join(","))
            .every_flush(self.every_flush)
            .jobs(self.jobs);
        test = self.fault.iter().cloned().fold(test, FailureTest::fault);
        test = self.runs.into_iter().fold(test, FailureTest::runs);
        test = self.duration.into_iter().fold(test, FailureTest::duration);
        test = self
            .atomic_size
            .into_iter()
            .fold(test, FailureTest::atomic_size);
        test = self.seed.into_iter().fold(test, FailureTest::seed);
        test = self
            .write_cache
            .into_iter()
            .fold(test, FailureTest::write_cache);
        test = self.timeout.into_iter().fold(test, FailureTest::timeout);
        test = self.keep.iter().fold(test, FailureTest::keep);
        test = self.scratch.iter().fold(test, FailureTest::scratch);
        self.point
            .iter()
            .try_fold(test, |test, point| test.point(point))
    }

    pub fn run(self) -> Result<u8> {
        let test = self.test()?;
        let is_interrupted = watch_stop_signals()?;
        refuse_to_overwrite(&[], &self.junit)?;
        // A file that cannot be written must not come to light only after all the runs.
        if let Some(path) = &self.junit {
            save(path, "")?;
            // Nor may a test that ends in an error leave a result.
            if path.symlink_metadata().is_ok_and(|file| file.is_file()) {
                let _ = std::fs::remove_file(path);
            }
        }
        let commands = Commands {
            setup: self.setup,
            run: self.run,
            check: self.check,
            server: self
                .server
                .zip(self.ready)
                .map(|(start, ready)| ServerCommands { start, ready }),
            uses_pipe: self.pipe,
        };
        let mut timed = Bar::while_doing("testing", |progress| {
            let watcher = Watcher {
                progress,
                is_interrupted: &is_interrupted,
            };
            match &self.recheck {
                Some(kept) => recheck(&test, &commands, kept, watcher),
                None => run_test(&test, &commands, watcher),
            }
        })?;
        let command = self.recheck.is_none().then(this_command);
        for failure in &mut timed.report.failures {
            failure.replay = command.as_ref().map(|command| {
                format!(
                    "{command} --seed {} --point {}",
                    failure.seed, failure.point
                )
            });
        }
        // First, because the terminal may be gone after a signal.
        let saved = self.junit.iter().try_for_each(|path| {
            save(
                path,
                &view::test_report::junit(&timed, self.name.as_deref()),
            )
        });
        let report = &timed.report;
        match self.recheck {
            Some(_) => self
                .output
                .show(report, view::test_report::describe_recheck),
            None => self.output.show(report, view::test_report::describe),
        }?;
        saved?;
        match report.failed {
            0 if report.interrupted => Err(Error::failed("interrupted")),
            0 => Ok(0),
            _ => Ok(DATA_LOST),
        }
    }
}

/// This command line for a shell, without the flags that choose the runs or name files to write.
fn this_command() -> String {
    let mut arguments = std::env::args_os();
    let mut words = Vec::new();
    while let Some(argument) = arguments.next() {
        let text = argument.to_string_lossy();
        if NOT_REPLAYED.contains(&&*text) || text == "-j" {
            arguments.next();
        } else if !(text == "--every-flush"
            || text.starts_with("-j")
            || text
                .split_once('=')
                .is_some_and(|(flag, _)| NOT_REPLAYED.contains(&flag)))
        {
            words.push(shell_word(argument.as_bytes()));
        }
    }
    words.join(" ")
}
