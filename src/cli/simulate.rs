//! `memsfs simulate`.

use std::path::PathBuf;

use clap::Args;
use itertools::Itertools;
use serde::Serialize;

use super::{
    array_flags::{ArrayFlags, needs_mems},
    device_flags::DeviceLists,
    output::{TableOutput, check_writable, complain, save},
    progress::Bar,
    workload_flags::WorkloadFlags,
};
use crate::{
    array::ArrayConfig,
    error::{Error, Result},
    model::{DISK_SECTORS, DeviceVariant, Disk, DiskParameters, DriveParameters},
    sim::{Machine, MemberFailure, RunOnDevice, Simulation, controller_cache, sweep},
    trace::TraceSummary,
    units::parse_size,
    view,
};

const MAX_RUNS: usize = 10_000;

/// Run a workload or a trace on the model, on a virtual clock. Lists of devices, parameters, rates, schedulers or layouts give one run for each combination
#[derive(Args)]
#[command(
    after_help = "Example:\n  memsfs simulate --workload random --rate 500,1000,1500 --scheduler fcfs,sptf --plot load.svg\n  \
    memsfs simulate --workload random --set settle_constants=0,1,2 --csv settling.csv\n  \
    memsfs simulate --workload random --rate 1000 --raid 5 --failed-member 1 --rebuild"
)]
pub(super) struct Arguments {
    #[command(flatten)]
    devices: DeviceLists,
    /// A write-back cache of this much RAM in front of the disk, the sled or the hybrid
    #[arg(long, value_name = "SIZE", value_parser = parse_size, conflicts_with = "raid")]
    ram_cache: Option<u64>,
    /// Let a cache write dirty segments back while it is idle, and not only when they leave
    #[arg(long)]
    idle_cleaning: bool,
    /// Write each request of a single run to a CSV file
    #[arg(long, value_name = "FILE")]
    log: Option<PathBuf>,
    /// Draw the response times into an SVG file
    #[arg(long, value_name = "FILE")]
    plot: Option<PathBuf>,
    #[command(flatten)]
    output: TableOutput,
    #[command(flatten)]
    load: WorkloadFlags,
    #[command(flatten)]
    array: ArrayFlags,
    /// Start with these members dead
    #[arg(
        long,
        value_name = "I,...",
        value_delimiter = ',',
        requires = "raid",
        help_heading = "Enclosures"
    )]
    failed_member: Vec<usize>,
    /// Rebuild them onto spares meanwhile. Without --requests, a synthetic workload lasts as long as that
    #[arg(long, requires = "failed_member", help_heading = "Enclosures")]
    rebuild: bool,
}

#[derive(Serialize)]
struct Report<'a> {
    seed: Option<u64>,
    trace: &'a Option<TraceSummary>,
    runs: Vec<RunOnDevice>,
}

impl Arguments {
    /// Those of a hybrid come with its disk.
    fn devices(&self) -> Result<Vec<(DeviceVariant, Option<DiskParameters>)>> {
        Ok(match self.array.is_hybrid() {
            true => Vec::from_iter(
                self.devices
                    .variants_with_disks()?
                    .into_iter()
                    .map(|(sled, disk)| (sled, Some(disk))),
            ),
            false => Vec::from_iter(self.devices.variants()?.into_iter().map(|it| (it, None))),
        })
    }

    fn machine(&self, drive: &DriveParameters, slow_tier: DiskParameters) -> Result<Machine> {
        let machine = match (drive.clone(), self.array.config()) {
            (DriveParameters::Disk(_), Ok(Some(_))) => return Err(needs_mems()),
            // The switches of a cache then tune the one in RAM.
            (DriveParameters::Disk(disk), _) if self.ram_cache.is_some() => {
                Machine::Disk(Disk::new(disk))
            }
            (DriveParameters::Disk(disk), config) => {
                config.map(|_| Machine::Disk(Disk::new(disk)))?
            }
            (DriveParameters::Sled(sled), config) => match config? {
                Some(ArrayConfig::Enclosure(shape)) => Machine::Enclosure(sled, shape),
                Some(ArrayConfig::Hybrid(shape)) => {
                    Machine::Hybrid(sled, shape, Disk::new(slow_tier))
                }
                Some(ArrayConfig::Disk(_)) | None => Machine::Sled(sled),
            },
        };
        if self.idle_cleaning && self.ram_cache.is_none() && !self.array.is_hybrid() {
            return Err(Error::invalid(
                "--idle-cleaning goes with --hybrid cache or --ram-cache",
            ));
        }
        let Some(bytes) = self.ram_cache else {
            return Ok(machine);
        };
        let cache = match machine {
            Machine::Disk(_) => self.array.cache(),
            _ => controller_cache(),
        };
        let sizes = cache.least_bytes()?..=DISK_SECTORS * 512;
        if !sizes.contains(&bytes) {
            return Err(Error::invalid(format!(
                "--ram-cache {bytes} is out of range; choose from {}, for eight segments, to the disk's {}",
                sizes.start(),
                sizes.end()
            )));
        }
        if machine.sector_bytes()? != 512 {
            return Err(Error::invalid(
                "--ram-cache needs a device with sector_bytes = 512",
            ));
        }
        Ok(Machine::Cached(cache.mems_size(bytes), machine.into()))
    }

    fn failure(&self) -> Option<MemberFailure> {
        (!self.failed_member.is_empty()).then(|| MemberFailure {
            members: self.failed_member.iter().copied().unique().collect(),
            rebuilds: self.rebuild,
            load_ends_with_rebuild: self.rebuild && self.load.is_open_ended(),
        })
    }

    pub fn run(mut self) -> Result<()> {
        let failure = self.failure();
        if let Some(failure) = failure.as_ref().filter(|it| it.rebuilds) {
            self.array.default_to_spares(failure.members.len());
        }
        let devices = self.devices()?;
        let machines: Vec<Machine> = devices
            .iter()
            .map(|(device, disk)| self.machine(&device.parameters, disk.unwrap_or_default()))
            .try_collect()?;
        let results = || self.plot.iter().chain(self.output.file());
        self.load
            .trace
            .refuse_to_overwrite(self.log.iter().chain(results()))?;
        check_writable(self.log.iter().chain(results()))?;
        let load = self.load.sweep(
            machines[0].sector_bytes()?,
            &machines,
            &self.devices.settings(),
        )?;
        if machines.iter().any(|machine| machine.sled().compress) {
            complain(
                &"note: a simulation has no data, so compress saves nothing here; mount an image to see what it saves",
            );
        }
        match machines.len() * load.simulations.len() {
            2.. if self.log.is_some() => Err(Error::invalid(
                "--log records one run; give one device, one scheduler, one rate and one layout",
            )),
            ..=MAX_RUNS => Ok(()),
            runs => Err(Error::invalid(format!(
                "the lists make {runs} runs, and the limit is {MAX_RUNS}; shorten them"
            ))),
        }?;
        let (devices, simulations): (Vec<_>, Vec<_>) =
            itertools::iproduct!(devices.iter().zip(&machines), &load.simulations)
                .filter(|((_, machine), simulation)| {
                    matches!(machine, Machine::Sled(_)) || !simulation.needs_one_sled()
                })
                .map(|((device, machine), simulation)| {
                    let simulation = simulation
                        .clone()
                        .machine(machine.clone())
                        .idle_cleaning(self.idle_cleaning);
                    let simulation = failure
                        .iter()
                        .cloned()
                        .fold(simulation, Simulation::failure);
                    (
                        device.clone(),
                        self.log.iter().fold(simulation, Simulation::log),
                    )
                })
                .unzip();
        let runs = Bar::while_doing("simulating", |progress| sweep(&simulations, progress))?;
        let runs = devices.into_iter().zip(runs);
        let report = Report {
            seed: load.seed,
            trace: &load.trace,
            runs: Vec::from_iter(runs.map(|((device, disk), run)| RunOnDevice {
                device,
                disk,
                run,
            })),
        };
        if let Some(path) = &self.plot {
            let plots = view::simulation::plots(&report.runs, load.recorded());
            save(path, &view::plot::svg(&plots)?)?;
        }
        self.output.show(
            &report,
            |report| {
                view::simulation::heading(load.trace.as_ref(), load.seed)
                    + &view::simulation::describe(&report.runs, load.recorded())
            },
            |report| view::simulation::csv(&report.runs, report.seed),
        )
    }
}
