//! `memsfs inject`.

use std::{os::unix::ffi::OsStrExt, path::PathBuf};

use clap::Args;

use super::{
    DATA_LOST,
    fault_flags::{FaultFlags, is_fault_name},
    output::{Output, check_writable, save},
    progress::Bar,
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
    pub fn run(self) -> Result<u8> {
        let plot = self.fault.plot();
        let fault = self.fault.fault()?;
        let fault = if self.wait { fault.wait() } else { fault };
        let shows_seed = !fault.is_clear();
        let is_life = fault.years_of_wear().is_some();
        if plot.is_some() && fault.delay.is_some() && !self.wait {
            return Err(Error::invalid(
                "--plot can draw delayed wear only once that is over; add --wait",
            ));
        }
        check_writable(&plot)?;
        let bar = is_life.then(|| Bar::new("wearing"));
        let done = Target::new(self.target).inject_with_progress(fault, &mut |done, all| {
            bar.iter().for_each(|bar| bar.show(done, all));
            true
        })?;
        drop(bar);
        self.output.show(&done, |done| match done.events[..] {
            [] => view::damage::injection(done, shows_seed),
            _ => view::life::describe(done),
        })?;
        if let Some(path) = &plot {
            save(path, &view::plot::svg(&view::life::plots(&done.events))?)?;
        }
        let has_lost = !done.damaged_files.is_empty() || done.lost_sectors > 0;
        Ok(if has_lost && !done.events.is_empty() {
            DATA_LOST
        } else {
            0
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
