//! `memsfs simulate`.

use std::path::{Path, PathBuf};

use clap::Args;
use serde::Serialize;

use super::{
    array_flags::ArrayFlags,
    device::Description,
    output::{Bar, Output, row, table},
    refuse_to_overwrite, save,
    workload_flags::Load,
};
use crate::{
    array::ArrayConfig,
    error::{Error, Result},
    model::{DISK_SECTORS, Disk, Parameters},
    sim::{Machine, Run, Simulation, sweep},
    trace::{TraceFormat, TraceSummary},
    units::parse_size,
    view::{
        plot::{self, Axis, Mark, Plot},
        status::traffic,
    },
};

/// The host that measured DiskSim's validation traces, as its quickest cached writes show it.
const VALIDATION_HOST: [(&str, &str); 2] = [("command_overhead_ms", "0.19"), ("bus_mb_per_s", "5")];

/// Run a workload or a trace on the model, on a virtual clock. Lists make a sweep
#[derive(Args)]
#[command(
    after_help = "--device also takes atlas10k, a disk. Its parameters are cache, command_overhead_ms and bus_mb_per_s.\n\n\
    Example:\n  memsfs simulate --workload random --rate 500,1000,1500 --scheduler fcfs,sptf --plot load.svg"
)]
pub(crate) struct Arguments {
    #[command(flatten)]
    description: Description,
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
    load: Load,
    #[command(flatten)]
    build: ArrayFlags,
}

#[derive(Serialize)]
struct Report<'a> {
    seed: Option<u64>,
    trace: &'a Option<TraceSummary>,
    runs: Vec<Run>,
}

impl Arguments {
    fn machine(&self, host: &[(&str, &str)]) -> Result<Machine> {
        if !self.description.device.eq_ignore_ascii_case("atlas10k") {
            let name = &self.description.device;
            let is_unknown =
                Parameters::preset(&name.to_string_lossy()).is_err() && !Path::new(name).exists();
            let sled = self.description.parameters().map_err(|error| {
                if is_unknown {
                    error.advise("the disk is atlas10k")
                } else {
                    error
                }
            })?;
            return match (self.build.build()?, self.ram_cache) {
                (_, Some(_)) => Err(Error::invalid("--ram-cache goes with --device atlas10k")),
                (None, _) => Ok(Machine::Sled(sled)),
                (Some(ArrayConfig::Enclosure(shape)), _) => Ok(Machine::Enclosure(sled, shape)),
                (Some(ArrayConfig::Hybrid(shape)), _) => {
                    Ok(Machine::Hybrid(Some(sled), shape, Disk::default()))
                }
            };
        }
        let mut settings = host
            .iter()
            .copied()
            .map(Ok)
            .chain(self.description.settings.each());
        let disk = settings.try_fold(Disk::default(), |disk, setting| {
            setting.and_then(|(key, value)| disk.set(key, value))
        })?;
        match self.ram_cache {
            Some(bytes)
                if !(self.build.cache().least_bytes()..=DISK_SECTORS * 512).contains(&bytes) =>
            {
                Err(Error::invalid(format!(
                    "--ram-cache {bytes} is out of range; choose from {}, for eight segments, to the disk's {}",
                    self.build.cache().least_bytes(),
                    DISK_SECTORS * 512
                )))
            }
            Some(bytes) => Ok(Machine::Hybrid(
                None,
                self.build.cache().mems_size(bytes),
                disk,
            )),
            None if self.build.build()?.is_some() => Err(Error::invalid(
                "enclosures and hybrids are built from MEMS devices; choose another --device",
            )),
            None => Ok(Machine::Disk(disk)),
        }
    }

    pub fn run(self) -> Result<()> {
        let mut machine = self.machine(&[])?;
        let outputs = [&self.log, &self.plot].into_iter().flatten();
        refuse_to_overwrite(self.load.trace.as_deref(), outputs)?;
        let mut load = self.load.sweep(machine.sector_bytes()?, Some(&machine))?;
        if let (
            Some(
                trace @ TraceSummary {
                    format: TraceFormat::Validation,
                    ..
                },
            ),
            Machine::Disk(_),
        ) = (&mut load.trace, &machine)
        {
            machine = self.machine(&VALIDATION_HOST)?;
            trace.notes.push("unless --set says otherwise, the disk is behind the host that measured this: 0.19 ms a command and 5 MB/s".to_owned());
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
            save(path, &plot::svg(&plots(&runs))?)?;
        }
        self.output.show(
            &Report {
                seed: load.seed,
                trace: &load.trace,
                runs,
            },
            |report| load.heading() + &describe(&report.runs),
        )
    }
}

fn scheduler(run: &Run) -> String {
    run.scheduler
        .map_or("recorded".to_owned(), |scheduler| scheduler.to_string())
}

fn name(run: &Run) -> String {
    run.layout.map_or(scheduler(run), |layout| {
        format!("{}, {layout}", scheduler(run))
    })
}

fn describe(runs: &[Run]) -> String {
    let ms = |ms: Option<f64>| ms.map_or("-".to_owned(), |ms| format!("{ms:.3}"));
    let rows = runs.iter().map(|run| {
        let (response, rate) = (
            run.response_ms.summary,
            run.rate_per_s
                .map_or(String::new(), |rate| format!(" at {rate}/s")),
        );
        let times = [
            Some(run.seek_ms.mean),
            Some(run.service_ms.mean),
            Some(response.mean),
            Some(response.p99),
            run.read_response_ms,
            run.write_response_ms,
        ];
        let served = format!(
            "{:.0}",
            1e3 * run.requests as f64 / run.duration_ms.max(1e-9)
        );
        let rest = row![
            format!("{:.2}", run.response_ms.cv2),
            if run.energy_mj.total > 0.0 {
                format!("{:.1}", run.energy_mj.total)
            } else {
                "-".to_owned()
            },
            if run.saturated { "saturated" } else { "" }
        ];
        [row![name(run) + &rate, served], times.map(ms).into(), rest].concat()
    });
    let heads = [
        row![
            "", "served", "seek", "service", "response", "p99", "reads", "writes", "", "energy"
        ],
        row![
            "run", "per s", "ms", "ms", "ms", "ms", "ms", "ms", "cv2", "mJ"
        ],
    ];
    let mut notes = String::new();
    if let Some(run) = runs.first().filter(|run| run.folded > 0) {
        notes += &format!(
            "note: {} of the requests lie beyond the device, and are folded onto it\n",
            run.folded
        );
    }
    let traffic: String = runs
        .iter()
        .filter_map(|run| Some(format!("\n{}: {}", name(run), traffic(&run.traffic?))))
        .collect();
    format!(
        "{notes}\n{}{traffic}",
        table("<>>>>>>>>><", heads.into_iter().chain(rows))
    )
}

/// Response against load where there are several rates, and otherwise a bar for each run.
fn plots(runs: &[Run]) -> Vec<Plot> {
    if runs.iter().all(|run| run.rate_per_s == runs[0].rate_per_s) {
        let label = |run: &Run| {
            run.layout
                .filter(|_| runs.iter().all(|other| other.scheduler == run.scheduler))
                .map_or(name(run), |layout| layout.to_string())
        };
        let bars = |time: fn(&Run) -> f64| (0..).map(f64::from).zip(runs.iter().map(time));
        let plot = Plot::new(
            "Mean times",
            Axis::names("run", runs.iter().map(label)),
            Axis::linear("time, ms"),
        );
        return vec![
            plot.with(Mark::Bars, "seek", bars(|run| run.seek_ms.mean))
                .with(Mark::Bars, "service", bars(|run| run.service_ms.mean))
                .with(
                    Mark::Bars,
                    "response",
                    bars(|run| run.response_ms.summary.mean),
                ),
        ];
    }
    let curves = |title: &str, y: Axis, value: fn(&Run) -> f64| {
        let plot = runs.chunk_by(|a, b| name(a) == name(b)).fold(
            Plot::new(title, Axis::linear("arrival rate, requests a second"), y),
            |plot, runs| {
                let mut points: Vec<_> = runs
                    .iter()
                    .map(|run| (run.rate_per_s.unwrap_or(0.0), value(run)))
                    .collect();
                points.sort_by(|a, b| a.0.total_cmp(&b.0));
                plot.with(Mark::Line, name(&runs[0]), points)
            },
        );
        let saturated = runs
            .iter()
            .filter(|run| run.saturated)
            .map(|run| (run.rate_per_s.unwrap_or(0.0), value(run)));
        match Vec::from_iter(saturated) {
            points if points.is_empty() => plot,
            points => plot.with(Mark::Rings, "saturated", points),
        }
    };
    vec![
        curves("Response time", Axis::log("mean response, ms"), |run| {
            run.response_ms.summary.mean
        }),
        curves(
            "Starvation",
            Axis::linear("variance over squared mean (cv2)"),
            |run| run.response_ms.cv2,
        ),
    ]
}
