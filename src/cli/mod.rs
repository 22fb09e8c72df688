//! The command line: one file for each command, and one for each set of flags that commands share.
//! It parses flags, calls the layers below, and prints.

mod array_flags;
mod calibrate;
mod convert;
mod device;
mod device_flags;
mod explore;
mod fault_flags;
mod fsck;
mod inject;
mod locate;
mod logging;
mod manuals;
mod map;
mod mkfs;
mod mount;
mod mount_flags;
mod output;
mod place;
mod progress;
mod reliability;
mod repair;
mod reproduce;
mod run;
mod simulate;
mod status;
mod test;
mod tips;
mod top;
mod trace_flags;
mod wear_flags;
mod workload_flags;

use std::{path::PathBuf, process::ExitCode};

use clap::{Parser, Subcommand};

use crate::{
    benchmark::{AGING_NAME, run_aging},
    error::{ErrorKind, Result},
    harness::{CLEANER_NAME, SUPERVISOR_NAME, run_cleaner, run_supervisor},
    volume::Request,
};

/// How a program exits when it cannot parse its arguments, when a value is invalid, and when it fails.
#[derive(Clone, Copy)]
struct ExitStatuses {
    usage: u8,
    invalid: u8,
    failed: u8,
}

const OWN: ExitStatuses = ExitStatuses {
    usage: 2,
    invalid: 2,
    failed: 1,
};
const OF_MOUNT: ExitStatuses = ExitStatuses {
    usage: 1,
    invalid: 32,
    failed: 32,
};
const OF_FSCK: ExitStatuses = ExitStatuses {
    usage: 16,
    invalid: 16,
    failed: 8,
};
const DATA_LOST: u8 = 3;

/// A filesystem on an emulated MEMS storage device
#[derive(Parser)]
#[command(name = "memsfs", version, max_term_width = 100, after_help = EXAMPLE)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

const EXAMPLE: &str = "Example:
  memsfs mkfs dev.img && mkdir mnt && memsfs mount dev.img mnt
  cp /bin/ls mnt/ && memsfs inject mnt crash --file ls --count 4 && cmp /bin/ls mnt/ls
  memsfs status mnt && memsfs unmount mnt";

#[derive(Subcommand)]
enum Command {
    Device(device::Arguments),
    Mkfs(mkfs::Arguments),
    Mount(mount::Arguments),
    /// Unmount, and wait until everything is in the image
    #[command(
        alias = "umount",
        after_help = "Example:\n  memsfs unmount mnt\n\n\
        The exit status is 1 if the image stays mounted elsewhere, and 3 if data is lost."
    )]
    Unmount {
        /// The mount point
        #[arg(value_name = "DIR")]
        directory: PathBuf,
    },
    Fsck(fsck::Arguments),
    Status(status::Arguments),
    Map(map::Arguments),
    Place(place::Arguments),
    Locate(locate::Arguments),
    Top(top::Arguments),
    Inject(inject::Arguments),
    Test(test::Arguments),
    Run(run::Arguments),
    /// Rebuild failed tips and members onto spares, and wait until that is done
    #[command(
        after_help = "Example:\n  memsfs rebuild mnt\n\nThe exit status is 3 if data is lost."
    )]
    Rebuild(repair::Arguments),
    /// Read every written sector, repair what is damaged, and list the files that have lost data
    #[command(
        after_help = "Example:\n  memsfs scrub dev.img\n\nThe exit status is 3 if data is lost."
    )]
    Scrub(repair::Arguments),
    /// Give an enclosure new spare members
    #[command(after_help = "Example:\n  memsfs restock mnt --spare-members 3")]
    Restock {
        #[command(flatten)]
        arguments: repair::Arguments,
        /// How many to add to the spares that it has
        #[arg(long, value_name = "K")]
        spare_members: usize,
    },
    /// Write a hybrid's dirty data back, so that its disk alone holds everything
    #[command(
        after_help = "Example:\n  memsfs write-back mnt\n\nThe exit status is 3 if data is lost."
    )]
    WriteBack(repair::Arguments),
    Convert(convert::Arguments),
    Calibrate(calibrate::Arguments),
    Simulate(simulate::Arguments),
    Explore(explore::Arguments),
    Reliability(reliability::Arguments),
    Reproduce(reproduce::Arguments),
    /// Print the completions for a shell
    #[command(after_help = "Example:\n  source <(memsfs completions bash)")]
    Completions {
        /// The shell
        shell: clap_complete::Shell,
    },
    /// Write the manual pages into a directory
    #[command(after_help = "Example:\n  memsfs manuals ~/.local/share/man/man1")]
    Manuals {
        /// Where they go
        #[arg(value_name = "DIR")]
        directory: PathBuf,
    },
}

impl Command {
    /// Returns the exit status of a command that did its job.
    fn run(self) -> Result<u8> {
        if !matches!(self, Self::Mount(_)) {
            logging::on_request();
        }
        match self {
            Self::Fsck(arguments) => return Ok(arguments.run()),
            Self::Inject(arguments) => return arguments.run(),
            Self::Test(arguments) => return arguments.run(),
            Self::Mount(arguments) => return arguments.run(),
            Self::Unmount { directory } => return mount::unmount(&directory),
            Self::Rebuild(arguments) => return arguments.run(&Request::Rebuild),
            Self::Scrub(arguments) => return arguments.run(&Request::Scrub),
            Self::WriteBack(arguments) => return arguments.run(&Request::WriteBack),
            Self::Restock {
                arguments,
                spare_members,
            } => arguments.restock(spare_members),
            Self::Reliability(arguments) => arguments.run(),
            Self::Reproduce(arguments) => arguments.run(),
            Self::Completions { shell } => manuals::print_completions(shell),
            Self::Manuals { directory } => manuals::write_pages(&directory),
            Self::Device(arguments) => arguments.run(),
            Self::Mkfs(arguments) => arguments.run(),
            Self::Status(arguments) => arguments.run(),
            Self::Map(arguments) => arguments.run(),
            Self::Place(arguments) => arguments.run(),
            Self::Locate(arguments) => arguments.run(),
            Self::Top(arguments) => arguments.run(),
            Self::Convert(arguments) => arguments.run(),
            Self::Run(arguments) => arguments.run(),
            Self::Calibrate(arguments) => arguments.run(),
            Self::Simulate(arguments) => arguments.run(),
            Self::Explore(arguments) => arguments.run(),
        }
        .map(|()| 0)
    }
}

/// Runs `memsfs` with the arguments of this process.
pub fn main() -> ExitCode {
    let program = PathBuf::from(std::env::args_os().next().unwrap_or_default());
    let is_fsck = std::env::args_os()
        .nth(1)
        .is_some_and(|command| command == "fsck");
    match program.file_name().and_then(|name| name.to_str()) {
        Some("mount.memsfs" | "mount.fuse.memsfs" | "mount.fuseblk.memsfs") => {
            run(OF_MOUNT, |helper: mount::Helper| {
                Command::Mount(helper.into())
            })
        }
        Some("fsck.memsfs") => run(OF_FSCK, Command::Fsck),
        Some("mkfs.memsfs") => main_of_mkfs(),
        Some(SUPERVISOR_NAME) => run_supervisor(),
        Some(AGING_NAME) => run_aging(),
        Some(CLEANER_NAME) => run_cleaner(),
        _ => run(if is_fsck { OF_FSCK } else { OWN }, |cli: Cli| cli.command),
    }
}

/// Runs `mkfs-memsfs` with the arguments of this process.
pub fn main_of_mkfs() -> ExitCode {
    run(OWN, Command::Mkfs)
}

fn run<P: Parser>(statuses: ExitStatuses, command: impl FnOnce(P) -> Command) -> ExitCode {
    // A file that passes the user's size limit is an error to report, not a reason to die.
    let _ = nix::sys::signal::SigSet::from(nix::sys::signal::Signal::SIGXFSZ).thread_block();
    ExitCode::from(
        match P::try_parse().map(|arguments| command(arguments).run()) {
            Ok(Ok(status)) => status,
            Ok(Err(error)) => {
                output::complain(&error.for_command());
                if error.kind() == ErrorKind::Invalid {
                    statuses.invalid
                } else {
                    statuses.failed
                }
            }
            Err(usage) => {
                match inject::swapped_arguments().filter(|_| usage.use_stderr()) {
                    Some(error) => output::complain(&error.for_command()),
                    None => _ = usage.print(),
                }
                if usage.use_stderr() {
                    statuses.usage
                } else {
                    0
                }
            }
        },
    )
}
