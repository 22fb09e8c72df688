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
    crash_model::CrashModel,
    error::{Error, Result},
    failure_test::{FailureTest, FileFault, recheck, run_test},
    harness::{Commands, ServerCommands, TestedFilesystem, Watcher},
    mount::watch_stop_signals,
    text::shell_word,
    units::{parse_size, parse_time},
    view,
    volume::Fault,
};

const EXAMPLE: &str = r#"Example:
  memsfs test --model posix --setup 'sqlite3 db "create table t(a)"' \
              --run "$PWD/insert.sh" --check "$PWD/verify.sh"

The commands run in /bin/sh, with the mount as their working directory.
$MEMSFS_JOB is a number from 0 that no other job has, as for choosing a port.
Put $MEMSFS_OUTPUT in single quotes, or your own shell replaces it with nothing.
Without --model, the faults hit a device, and show what one filesystem does.
The exit status is 3 if a run failed, and 2 if the test fails without a fault."#;

/// The flags with a value that a replay leaves out, or gives anew.
const NOT_REPLAYED: [&str; 8] = [
    "--runs", "--for", "--seed", "--point", "--jobs", "--junit", "--keep", "--html",
];

#[derive(Clone)]
enum TestFault {
    OfDevice(Fault),
    OfFiles(FileFault),
}

fn parse_test_fault(text: &str) -> Result<TestFault> {
    let words = shlex::split(&text.replacen("--file=", "--file ", 1)).unwrap_or_default();
    let Some(fault) = words.first().and_then(|name| FileFault::named(name)) else {
        return parse_fault(text).map(TestFault::OfDevice);
    };
    match &words[1..] {
        [] => Ok(TestFault::OfFiles(fault)),
        [flag, glob] if flag == "--file" => fault.file(glob).map(TestFault::OfFiles),
        _ => Err(Error::invalid(format!(
            "{} takes nothing but one --file GLOB",
            words[0]
        ))),
    }
}

/// Take a program through many crashes or other faults, and check what is left each time
#[derive(Args)]
#[command(after_help = EXAMPLE)]
pub(super) struct Arguments {
    /// Run the program once, and check the states that a crash could leave on any filesystem, or on ext4
    #[arg(long, value_name = "posix|ext4")]
    model: Option<CrashModel>,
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
    /// A fault as `memsfs inject` takes it, such as 'io-errors --on flush --count 1'. With --model: power-cut, fsync-fails, no-space or corrupt. May be repeated [default: power-cut]
    #[arg(long, value_name = "FAULT", value_parser = parse_test_fault)]
    fault: Vec<TestFault>,
    /// Let fsync-fails, no-space and corrupt strike only these files. One of them may also have its own, as in 'corrupt --file *.db'
    #[arg(long, value_name = "GLOB")]
    file: Option<String>,
    /// With --model, lose no change of these files, such as locks and logs. May be repeated
    #[arg(long, value_name = "GLOB")]
    ignore: Vec<String>,
    /// With --model, also crash the check's own recovery, once, and check again
    #[arg(long)]
    crash_recovery: bool,
    /// The number of runs with a fault, or of a model's states [default: 100, one for each point of --every-flush, or up to a minute of states]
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
    /// Save the image, the files and the output of each run that fails here, or of each cause under a model, as they were after the fault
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
    /// With --model, also draw the calls on a timeline, as a web page
    #[arg(
        long,
        value_name = "FILE",
        requires = "model",
        conflicts_with = "recheck"
    )]
    html: Option<PathBuf>,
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
            .crash_recovery(self.crash_recovery)
            .jobs(self.jobs);
        test.wants_timelines = self.html.is_some();
        test = self.model.into_iter().fold(test, FailureTest::model);
        test = self
            .ignore
            .iter()
            .try_fold(test, |test, glob| test.ignore(glob))?;
        test = self.add_faults(test)?;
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

    fn add_faults(&self, mut test: FailureTest) -> Result<FailureTest> {
        let mut is_file_used = false;
        for fault in self.fault.iter().cloned() {
            test = match (fault, &self.file) {
                (TestFault::OfDevice(fault), _) => test.fault(fault),
                (TestFault::OfFiles(fault), Some(glob)) if !fault.has_files() => {
                    is_file_used = true;
                    test.file_fault(fault.file(glob)?)
                }
                (TestFault::OfFiles(fault), _) => test.file_fault(fault),
            };
        }
        if self.file.is_some() && !is_file_used {
            return Err(Error::invalid(
                "--file is for --fault fsync-fails, no-space or corrupt; add one of them",
            ));
        }
        Ok(test)
    }

    pub fn run(self) -> Result<u8> {
        let test = self.test()?;
        let is_interrupted = watch_stop_signals()?;
        refuse_to_overwrite(&[], self.junit.iter().chain(&self.html))?;
        // A file that cannot be written must not come to light only after all the runs.
        for path in self.junit.iter().chain(&self.html) {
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
            let seed = failure.seed;
            failure.replay = command.as_ref().map(|command| match self.model {
                Some(_) => format!("{command} --seed {seed} --runs {}", failure.run),
                None => format!("{command} --seed {seed} --point {}", failure.point),
            });
        }
        // First, because the terminal may be gone after a signal.
        let saved = self.junit.iter().try_for_each(|path| {
            save(
                path,
                &view::test_report::junit(&timed, self.name.as_deref()),
            )
        });
        let drawn = self
            .html
            .iter()
            .try_for_each(|path| save(path, &view::timeline::page(&timed)));
        let report = &timed.report;
        match self.recheck {
            Some(_) => self
                .output
                .show(report, view::test_report::describe_recheck),
            None => self.output.show(report, view::test_report::describe),
        }?;
        saved.and(drawn)?;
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
