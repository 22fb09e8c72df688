//! `memsfs run`.

use std::{ffi::OsString, path::PathBuf, time::Duration};

use clap::Args;
use itertools::Itertools;

use super::{
    array_flags::ArrayFlags,
    device_flags::DeviceLists,
    fault_flags::parse_fault,
    output::{TableOutput, check_writable, save},
    progress::Bar,
};
use crate::{
    benchmark::{Benchmark, Combination},
    error::{Error, Result},
    fs::Layout,
    harness::{Commands, TestedFilesystem, Watcher},
    mount::{RebuildMode, watch_stop_signals},
    timing::Scheduler,
    units::{parse_share, parse_size, parse_time},
    view,
    volume::{Fault, Format},
};

const EXAMPLE: &str = r#"Example:
  memsfs run --setup "tar xf $PWD/src.tar" --run 'grep -r include .' \
             --layout bipartite,simple --device g2,atlas10k --age 60% --plot grep.svg

The commands run in /bin/sh, in an empty directory on the mount.
Each run starts on a new mount with cold caches, and ends with a sync.
The busy time is the device's own, and is the figure to compare."#;

/// Measure a program on several devices, layouts and filesystems. Lists give one result for each combination
#[derive(Args)]
#[command(after_help = EXAMPLE)]
pub(super) struct Arguments {
    /// Makes the files that every run starts from. It is not measured
    #[arg(long, value_name = "COMMAND")]
    setup: Option<OsString>,
    /// The program to measure
    #[arg(long, value_name = "COMMAND")]
    run: OsString,
    /// The filesystems under it: memsfs, ext4, xfs or btrfs. All but the first need root
    #[arg(
        long,
        value_name = "NAME,...",
        value_delimiter = ',',
        default_value = "memsfs"
    )]
    on: Vec<TestedFilesystem>,
    /// How memsfs places files: bipartite, columnar or simple [default: bipartite, and simple on the disk]
    #[arg(long, value_name = "NAME,...", value_delimiter = ',')]
    layout: Vec<Layout>,
    /// The order in which queued requests are served: fcfs, clook, sstf, sptf or zsptf
    #[arg(
        long,
        value_name = "NAME,...",
        value_delimiter = ',',
        default_value = "sptf"
    )]
    scheduler: Vec<Scheduler>,
    /// The number of runs for each combination
    #[arg(long, value_name = "N", default_value_t = 3)]
    repeat: u64,
    /// Fill and churn the filesystem before the setup, until old files take this share of it
    #[arg(long, value_name = "PERCENT", value_parser = parse_share)]
    age: Option<f64>,
    /// A fault as `memsfs inject` takes it, such as 'device --member 1'. It comes after the setup. May be repeated
    #[arg(long, value_name = "FAULT", value_parser = parse_fault)]
    fault: Vec<Fault>,
    /// Let the device rebuild beside the program, instead of staying degraded. An enclosure then has a spare
    #[arg(long, requires = "fault")]
    rebuild: bool,
    /// Let the sled read on while it is idle. Its busy time then depends on how fast the host is
    #[arg(long)]
    read_ahead: bool,
    /// Mount options: those of the filesystems, such as noatime, and those of the device, such as time-scale=10
    #[arg(long, short = 'o', value_name = "OPTION,...")]
    mount_options: Vec<String>,
    /// The seed of the aging and of the faults
    #[arg(long, value_name = "N", default_value_t = 1)]
    seed: u64,
    /// How long each command may take
    #[arg(long, value_name = "TIME", value_parser = parse_time, default_value = "1h")]
    timeout: Duration,
    /// Where the scratch images go [default: $TMPDIR or /tmp]
    #[arg(long, value_name = "DIR")]
    scratch: Option<PathBuf>,
    /// Draw the busy and the elapsed times into an SVG file
    #[arg(long, value_name = "FILE")]
    plot: Option<PathBuf>,
    #[command(flatten)]
    output: TableOutput,
    #[command(flatten, next_help_heading = "The device")]
    devices: DeviceLists,
    /// Files up to this size go in the center subregion [default: 64K]
    #[arg(long, value_name = "SIZE", value_parser = parse_size)]
    small_file_limit: Option<u64>,
    #[command(flatten)]
    array: ArrayFlags,
}

fn distinct<T: Copy + ToString>(list: &[T]) -> Vec<T> {
    list.iter().copied().unique_by(T::to_string).collect()
}

impl Arguments {
    fn combinations(&self) -> Result<Vec<Combination>> {
        if !self.layout.is_empty() && !self.on.contains(&TestedFilesystem::Memsfs) {
            return Err(Error::invalid("--layout is for memsfs; add that to --on"));
        }
        let mut devices = Vec::new();
        for variant in self.devices.variants()? {
            let format = self.array.format(&variant.parameters)?;
            let limit = self.small_file_limit.into_iter();
            devices.push((variant, limit.fold(format, Format::small_file_limit)));
        }
        Ok(Combination::all(
            &devices,
            &distinct(&self.on),
            &distinct(&self.layout),
            &distinct(&self.scheduler),
        ))
    }

    pub fn run(mut self) -> Result<()> {
        if self.rebuild {
            self.array.default_to_spares(1);
        }
        let benchmark = Benchmark {
            combinations: self.combinations()?,
            commands: Commands {
                setup: self.setup,
                run: Some(self.run),
                ..Commands::default()
            },
            repeat: self.repeat,
            age: self.age,
            faults: self.fault,
            rebuild: match self.rebuild {
                true => RebuildMode::Auto,
                false => RebuildMode::Manual,
            },
            read_ahead: self.read_ahead,
            mount_options: self.mount_options.join(","),
            seed: self.seed,
            timeout: self.timeout,
            scratch: self.scratch,
        };
        let is_interrupted = watch_stop_signals()?;
        check_writable(self.plot.iter().chain(self.output.file()))?;
        let report = Bar::while_doing("measuring", |progress| {
            benchmark.run(Watcher {
                progress,
                is_interrupted: &is_interrupted,
            })
        })?;
        let shown = self
            .output
            .show(&report, view::benchmark::describe, view::benchmark::csv);
        if let Some(path) = &self.plot {
            save(path, &view::plot::svg(&view::benchmark::plots(&report))?)?;
        }
        shown
    }
}
