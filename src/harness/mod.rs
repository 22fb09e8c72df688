//! What `memsfs test` and `memsfs run` share: scratch images, their mounts, the user's commands, and the clean-up of all three.

mod commands;
mod copy;
mod filesystem;
mod output;
mod processes;
mod program;
mod scratch;
mod supervisor;
mod tools;

pub(crate) use commands::{Commands, try_namespace, with_mistake};
pub(crate) use copy::copy_image;
pub use filesystem::TestedFilesystem;
pub(crate) use filesystem::{MountedFilesystem, Mounter, untimed};
pub(crate) use output::{MAX_PASSED_ON_BYTES, Output, OutputRecord, tail};
pub(crate) use processes::{Processes, this_program_as};
pub(crate) use program::{
    Complaint, Context, Ending, Program, ServerCommands, Step, Watcher, describe_timeout,
};
pub(crate) use scratch::{CLEANER_NAME, Scratch, let_others_pass, run_cleaner};
pub(crate) use supervisor::{
    SUPERVISOR_NAME, count_parent_as_test, is_of_this_test, run_supervisor,
};
pub(crate) use tools::{one_line, run_tool, run_tool_or_fail};
