//! `memsfs calibrate`.

use std::path::{Path, PathBuf};

use clap::Args;

use super::{device_flags::DeviceFlags, mount::daemon_command, output::Output, progress::Bar};
use crate::{
    error::{Error, Result},
    media::scratch_directory,
    mount::{Calibration, measure, start_in_background, unmount_with_warnings, watch_stop_signals},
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
    device: DeviceFlags,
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
            .device(self.device.parameters()?.into_sled()?)
            .raw(true);
        let is_interrupted = watch_stop_signals()?;
        let scratch = scratch_directory(self.scratch.as_deref(), "memsfs-calibrate")?;
        let calibration = self.measure_in(scratch.path(), &format, &is_interrupted)?;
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
        let mut daemon = daemon_command()?;
        daemon
            .args(["mount", "--time-scale", &self.time_scale.to_string()])
            .args(self.no_priority.then_some("--no-priority"))
            .arg("--record")
            .args([&log, &image, &directory]);
        start_in_background(daemon)?;
        let measured = measure(&directory, &log, self.time_scale, is_interrupted);
        let unmounted = unmount_with_warnings(&directory, &|_, _| {});
        measured.and_then(|calibration| unmounted.map(|_| calibration))
    }
}
