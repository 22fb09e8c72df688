//! `memsfs calibrate`.

use std::{
    path::{Path, PathBuf},
    process::Command,
};

use clap::Args;

use super::{
    device::Description,
    mount::IS_DAEMON,
    output::{Bar, Output},
};
use crate::{
    error::{Error, Result},
    mount::{Calibration, block_stop_signals, measure, start_in_background, unmount_with_warnings},
    text::show_path,
    view,
    volume::Format,
};

/// At more than this, a few seconds hold too few requests.
const MAX_TIME_SCALE: f64 = 100.0;

/// Measure how closely this host can keep to a device's times, on a scratch image
#[derive(Args)]
#[command(after_help = "Example:\n  memsfs calibrate --device g3")]
pub(super) struct Arguments {
    #[command(flatten)]
    description: Description,
    /// Measure with the device's times multiplied by this factor, up to 100
    #[arg(
        long,
        value_name = "FACTOR",
        default_value_t = 1.0,
        allow_negative_numbers = true
    )]
    time_scale: f64,
    /// Measure without real-time priority
    #[arg(long)]
    no_priority: bool,
    /// Where the scratch image goes; choose the filesystem of your images [default: $TMPDIR or /tmp]
    #[arg(long, value_name = "DIR")]
    scratch: Option<PathBuf>,
    #[command(flatten)]
    output: Output,
}

impl Arguments {
    pub fn run(self) -> Result<()> {
        if !(0.001..=MAX_TIME_SCALE).contains(&self.time_scale) {
            return Err(Error::invalid(format!(
                "--time-scale {} is out of range; choose from 0.001 to {MAX_TIME_SCALE}",
                self.time_scale
            )));
        }
        let format = Format::new()
            .device(self.description.parameters()?)
            .raw(true);
        // A signal must not leave a mount behind.
        let signals = block_stop_signals()?;
        let signal = std::thread::Builder::new().spawn(move || signals.wait());
        let signal = signal.map_err(|cause| Error::io("cannot start a thread", cause))?;
        let parent = self.scratch.clone().unwrap_or_else(std::env::temp_dir);
        let scratch = tempfile::Builder::new()
            .prefix("memsfs-calibrate-")
            .tempdir_in(&parent)
            .map_err(|cause| {
                Error::io(
                    format!("cannot make a directory in {}", show_path(&parent)),
                    std::io::Error::from(cause.kind()),
                )
                .advise("name another with --scratch")
            })?;
        let calibration = self.measure_in(scratch.path(), &format, &|| signal.is_finished())?;
        self.output.show(&calibration, view::calibration::describe)
    }

    /// The daemon is a process of its own, as it is for any other caller.
    fn measure_in(
        &self,
        scratch: &Path,
        format: &Format,
        is_interrupted: &dyn Fn() -> bool,
    ) -> Result<Calibration> {
        let _spinner = Bar::spinner("measuring");
        let [image, directory, log] = ["dev.img", "mnt", "log.csv"].map(|name| scratch.join(name));
        format.create(&image)?;
        std::fs::create_dir(&directory)
            .map_err(|cause| Error::cannot_create(show_path(&directory), cause))?;
        let mut daemon = Command::new(
            std::env::current_exe()
                .map_err(|cause| Error::io("cannot find this program", cause))?,
        );
        daemon
            .env(IS_DAEMON, "1")
            .args(["mount", "--time-scale", &self.time_scale.to_string()])
            .args(self.no_priority.then_some("--no-priority"))
            .arg("--record")
            .args([&log, &image, &directory]);
        start_in_background(daemon)?;
        let measured = measure(&directory, &log, self.time_scale, is_interrupted);
        let unmounted = unmount_with_warnings(&directory);
        measured.and_then(|calibration| unmounted.map(|_| calibration))
    }
}
