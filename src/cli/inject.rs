//! `memsfs inject`.

use std::{os::unix::ffi::OsStrExt, path::PathBuf};

use clap::Args;

use super::{
    fault_flags::{FaultFlags, is_fault_name},
    output::Output,
};
use crate::{
    error::{Error, Result},
    mount::Target,
    text::shell_word,
    view,
};

/// Damage the device, and say what was done
#[derive(Args)]
#[command(
    after_help = "Example:\n  memsfs inject mnt crash --file movie --count 4",
    subcommand_value_name = "FAULT",
    subcommand_help_heading = "Faults"
)]
pub(super) struct Arguments {
    /// A mount point, or an image that is not mounted
    target: PathBuf,
    #[command(flatten)]
    fault: FaultFlags,
    /// Return only once a delayed fault has struck
    #[arg(long, global = true)]
    wait: bool,
    #[command(flatten)]
    output: Output,
}

impl Arguments {
    pub fn run(self) -> Result<()> {
        let fault = self.fault.fault()?;
        let fault = if self.wait { fault.wait() } else { fault };
        let shows_seed = !fault.is_clear();
        self.output
            .show(&Target::new(self.target).inject(fault)?, |done| {
                view::damage::injection(done, shows_seed)
            })
    }
}

/// Explains a command line that names the fault where the target belongs.
pub(super) fn swapped_arguments() -> Option<Error> {
    let mut words = std::env::args_os().skip(1);
    words.next().filter(|command| command == "inject")?;
    let fault = words.next().filter(|word| is_fault_name(word))?;
    let target = match words.next() {
        Some(word) if is_fault_name(&word) => return None,
        Some(word) if !word.as_bytes().starts_with(b"-") => shell_word(word.as_bytes()),
        _ => "TARGET".to_owned(),
    };
    Some(Error::invalid(format!(
        "the mount point or image comes before the fault; write `memsfs inject {target} {} ...`",
        fault.display()
    )))
}
