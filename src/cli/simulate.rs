//! `memsfs simulate`.

use std::path::{Path, PathBuf};

use clap::Args;
use serde::Serialize;

use super::{
    array_flags::ArrayFlags,
    device_flags::DeviceFlags,
    output::{Output, complain, save},
    progress::Bar,
    workload_flags::WorkloadFlags,
};
use crate::{
    array::ArrayConfig,
    error::{Error, Result},
    model::{DISK_SECTORS, Disk, Parameters},
    sim::{Machine, Run, Simulation, sweep},
    trace::TraceSummary,
    units::parse_size,
    view,
};

/// Run a workload or a trace on the model, on a virtual clock. A list of rates, schedulers or layouts gives one run for each
#[derive(Args)]
#[command(
    after_help = "--device also takes atlas10k, a disk. Its parameters are cache, command_overhead_ms, bus_mb_per_s and media_mb_per_s.\n\n\
    Example:\n  memsfs simulate --workload random --rate 500,1000,1500 --scheduler fcfs,sptf --plot load.svg"
)]
pub(super) struct Arguments {
    #[command(flatten)]
    device: DeviceFlags,
    /// With --device atlas10k: a write-back cache of this much RAM in front of the disk
    #[arg(long, value_name = "SIZE", value_parser = parse_size, conflicts_with_all = ["raid", "hybrid"])]
    ram_cache: Option<u64>,
    /// Write each request of a single run to a CSV file
    #[arg(long, value_name = "FILE")]
    log: Option<PathBuf>,
    /// Draw the response times into an SVG file
    #[arg(long, value_name = "FILE")]
    plot: Option<PathBuf>,
    #[command(flatten)]
    output: Output,
    #[command(flatten)]
    load: WorkloadFlags,
    #[command(flatten)]
    array: ArrayFlags,
}

#[derive(Serialize)]
struct Report<'a> {
    seed: Option<u64>,
    trace: &'a Option<TraceSummary>,
    runs: Vec<Run>,
}

impl Arguments {
    fn machine(&self) -> Result<Machine> {
        if !self.device.name.eq_ignore_ascii_case("atlas10k") {
            let name = &self.device.name;
            let is_unknown =
                Parameters::preset(&name.to_string_lossy()).is_err() && !Path::new(name).exists();
            let sled = self.device.parameters().map_err(|error| {
                if is_unknown {
                    error.advise("the disk is atlas10k")
                } else {
                    error
                }
            })?;
            return match (self.array.config()?, self.ram_cache) {
                (_, Some(_)) => Err(Error::invalid("--ram-cache goes with --device atlas10k")),
                (None, _) => Ok(Machine::Sled(sled)),
                (Some(ArrayConfig::Enclosure(shape)), _) => Ok(Machine::Enclosure(sled, shape)),
                (Some(ArrayConfig::Hybrid(shape)), _) => {
                    Ok(Machine::Hybrid(sled, shape, Disk::default()))
                }
            };
        }
        let mut settings = self.device.settings.each();
        let disk = settings.try_fold(Disk::default(), |disk, setting| {
            setting.and_then(|(key, value)| disk.set(key, value))
        })?;
        match self.ram_cache {
            Some(bytes)
                if !(self.array.cache().least_bytes()?..=DISK_SECTORS * 512).contains(&bytes) =>
            {
                Err(Error::invalid(format!(
                    "--ram-cache {bytes} is out of range; choose from {}, for eight segments, to the disk's {}",
                    self.array.cache().least_bytes()?,
                    DISK_SECTORS * 512
                )))
            }
            Some(bytes) => Ok(Machine::Cached(
                self.array.cache().mems_size(bytes),
                Machine::Disk(disk).into(),
            )),
            None if self.array.config()?.is_some() => Err(Error::invalid(
                "enclosures and hybrids are built from MEMS devices; choose another --device",
            )),
            None => Ok(Machine::Disk(disk)),
        }
    }

    pub fn run(self) -> Result<()> {
        let machine = self.machine()?;
        let outputs = [&self.log, &self.plot].into_iter().flatten();
        self.load.trace.refuse_to_overwrite(outputs)?;
        let mut load = self.load.sweep(
            machine.sector_bytes()?,
            Some(&machine),
            &self.device.settings,
        )?;
        if machine.sled().compress {
            complain(
                &"note: a simulation has no data, so compress saves nothing here; mount an image to see what it saves",
            );
        }
        if self.log.is_some() && load.simulations.len() > 1 {
            return Err(Error::invalid(
                "--log records one run; give one scheduler, one rate and one layout",
            ));
        }
        let simulations = std::mem::take(&mut load.simulations)
            .into_iter()
            .map(|simulation| simulation.machine(machine.clone()));
        let simulations: Vec<_> = simulations
            .map(|simulation| self.log.iter().fold(simulation, Simulation::log))
            .collect();
        let runs = Bar::while_doing("simulating", |progress| sweep(&simulations, progress))?;
        if let Some(path) = &self.plot {
            save(
                path,
                &view::plot::svg(&view::simulation::plots(&runs, load.recorded()))?,
            )?;
        }
        self.output.show(
            &Report {
                seed: load.seed,
                trace: &load.trace,
                runs,
            },
            |report| {
                view::simulation::heading(load.trace.as_ref(), load.seed)
                    + &view::simulation::describe(&report.runs, load.recorded())
            },
        )
    }
}
