//! The flags that say what load a simulation gets, for `simulate` and `explore`.

use std::{path::PathBuf, sync::Arc};

use clap::{ArgGroup, Args, ValueEnum};

use super::output::Bar;
use crate::{
    Error, MixLayout, Result, Scheduler, Simulation, Workload,
    sim::{Format, Reading, Source, StandIn, TimeUnit, Trace, TraceSummary},
    units::show_count,
};

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum Synthetic {
    /// Anywhere on the device, 67% reads, exponential sizes of mean 4 KiB
    Random,
    /// Reads, 89% of 4 KiB and 11% of 400 KiB, under each --layout
    LayoutMix,
    /// A stand-in for TPC-D: long sequential reads
    Streaming,
    /// A stand-in for TPC-C: small reads and writes over 197 MB, after a warm-up
    WorkingSet,
    /// A stand-in for cello: bursts of small writes
    BurstyWrites,
    /// A stand-in for hplajw: mostly sequential reads over 26 MB
    SmallSequential,
    /// A stand-in for a handheld's ext3: one to eight whole blocks of 4 KiB
    Handheld,
}

impl Synthetic {
    fn stand_in(self) -> Option<StandIn> {
        match self {
            Self::Random | Self::LayoutMix => None,
            Self::Streaming => Some(StandIn::Streaming),
            Self::WorkingSet => Some(StandIn::WorkingSet),
            Self::BurstyWrites => Some(StandIn::BurstyWrites),
            Self::SmallSequential => Some(StandIn::SmallSequential),
            Self::Handheld => Some(StandIn::Handheld),
        }
    }
}

#[derive(Args)]
#[command(group(ArgGroup::new("source").required(true).args(["trace", "workload"])))]
pub(super) struct Load {
    /// A trace, plain or gzip; - is standard input
    #[arg(long, value_name = "FILE", help_heading = "Traces")]
    pub trace: Option<PathBuf>,
    /// memsfs, disksim, disksim-validation, mqsim, blkparse, fio2, fio3, msr or spc [default: detected]
    #[arg(
        long,
        value_name = "NAME",
        conflicts_with = "workload",
        help_heading = "Traces"
    )]
    format: Option<Format>,
    /// ns, 100ns, us, ms or s [default: the format's]
    #[arg(
        long,
        value_name = "UNIT",
        conflicts_with = "workload",
        help_heading = "Traces"
    )]
    time_unit: Option<TimeUnit>,
    /// Replay this many times as fast
    #[arg(
        long,
        value_name = "FACTOR",
        conflicts_with = "workload",
        allow_negative_numbers = true,
        help_heading = "Traces"
    )]
    speedup: Option<f64>,
    /// Take only this device's requests [default: all, side by side]
    #[arg(
        long,
        value_name = "N",
        conflicts_with = "workload",
        help_heading = "Traces"
    )]
    trace_device: Option<String>,
    /// A synthetic workload
    #[arg(
        long,
        value_name = "NAME",
        ignore_case = true,
        help_heading = "Synthetic workloads"
    )]
    workload: Option<Synthetic>,
    /// Arrivals a second, at random times [default: each request follows the last]
    #[arg(
        long,
        value_name = "PER_S,...",
        value_delimiter = ',',
        conflicts_with = "trace",
        allow_negative_numbers = true,
        help_heading = "Synthetic workloads"
    )]
    rate: Vec<f64>,
    /// How many [default: 10000]
    #[arg(
        long,
        value_name = "N",
        conflicts_with = "trace",
        help_heading = "Synthetic workloads"
    )]
    requests: Option<u64>,
    /// simple, organ-pipe, columnar or bipartite [default: all that the device has]
    #[arg(
        long,
        value_name = "NAME,...",
        value_delimiter = ',',
        conflicts_with = "trace",
        help_heading = "Synthetic workloads"
    )]
    layout: Vec<MixLayout>,
    /// Make the random choices repeatable
    #[arg(long, value_name = "N", help_heading = "Synthetic workloads")]
    seed: Option<u64>,
    /// Ignore the arrival times, and keep this many requests outstanding
    #[arg(long, value_name = "N")]
    queue_depth: Option<usize>,
    /// fcfs, clook, sstf or sptf [default: sptf, or the order of a recorded log]
    #[arg(long, value_name = "NAME,...", value_delimiter = ',')]
    scheduler: Vec<Scheduler>,
    /// Let a sled read on after sequential reads [default: only for a recorded log]
    #[arg(long, overrides_with = "no_read_ahead")]
    read_ahead: bool,
    /// Do not, also for a recorded log
    #[arg(long)]
    no_read_ahead: bool,
    /// Serve adjacent queued requests as one
    #[arg(long)]
    merge: bool,
}

/// The simulations that the flags ask for, and what to say about their load.
pub(super) struct Sweep {
    pub simulations: Vec<Simulation>,
    /// None for a trace, in which nothing is random.
    pub seed: Option<u64>,
    pub trace: Option<TraceSummary>,
}

impl Load {
    /// `sector_bytes` is what a request log counts in. `may_replay` lets one keep its recorded order.
    pub fn sweep(
        &self,
        sector_bytes: u64,
        has_subregions: bool,
        may_replay: bool,
    ) -> Result<Sweep> {
        let trace = self.read_trace(sector_bytes, may_replay)?;
        let seed = self.seed.unwrap_or_else(|| rand::random::<u32>().into());
        let mut workloads = match (&trace, self.workload, &self.layout[..]) {
            (Some(trace), ..) => vec![
                Workload::new(Source::Trace(Arc::clone(trace)))
                    .speedup(self.speedup.unwrap_or(1.0)),
            ],
            (_, Some(Synthetic::LayoutMix), []) => {
                let all = [
                    MixLayout::Simple,
                    MixLayout::OrganPipe,
                    MixLayout::Columnar,
                    MixLayout::Bipartite,
                ];
                all.into_iter()
                    .take(3 + usize::from(has_subregions))
                    .map(Workload::layout_mix)
                    .collect()
            }
            (_, Some(Synthetic::LayoutMix), layouts) => {
                layouts.iter().copied().map(Workload::layout_mix).collect()
            }
            (_, kind, []) => vec![Workload::new(
                kind.and_then(Synthetic::stand_in)
                    .map_or(Source::Random, Source::StandIn),
            )],
            _ => return Err(Error::invalid("--layout goes with --workload layout-mix")),
        };
        if !self.rate.is_empty() {
            if self.workload.and_then(Synthetic::stand_in).is_some() {
                return Err(Error::invalid(
                    "a stand-in has its own times; --rate goes with random and layout-mix",
                ));
            }
            workloads = workloads
                .iter()
                .flat_map(|workload| self.rate.iter().map(|&rate| workload.clone().rate(rate)))
                .collect();
        }
        let reads_ahead = self.read_ahead
            || (trace.as_ref().is_some_and(|trace| trace.is_recording) && !self.no_read_ahead);
        let simulation = |workload: &Workload, scheduler: Scheduler| {
            let simulation = Simulation::new(
                self.requests
                    .into_iter()
                    .fold(workload.clone(), Workload::requests),
            );
            self.queue_depth.into_iter().fold(
                simulation
                    .scheduler(scheduler)
                    .seed(seed)
                    .read_ahead(reads_ahead)
                    .merge(self.merge),
                Simulation::queue_depth,
            )
        };
        let schedulers = if self.scheduler.is_empty() {
            &[Scheduler::default()]
        } else {
            &self.scheduler[..]
        };
        Ok(Sweep {
            simulations: schedulers
                .iter()
                .flat_map(|&scheduler| {
                    workloads
                        .iter()
                        .map(move |workload| simulation(workload, scheduler))
                })
                .collect(),
            seed: trace.is_none().then_some(seed),
            trace: trace.map(|trace| trace.summary.clone()),
        })
    }

    fn read_trace(&self, log_sector_bytes: u64, may_replay: bool) -> Result<Option<Arc<Trace>>> {
        let replays = may_replay
            && self.scheduler.is_empty()
            && self.speedup.is_none()
            && self.queue_depth.is_none();
        let reading = Reading {
            format: self.format,
            time_unit: self.time_unit,
            device: self.trace_device.clone(),
            log_sector_bytes,
            replays,
        };
        let _spinner = self
            .trace
            .as_ref()
            .map(|_| Bar::spinner("reading the trace"));
        self.trace
            .as_ref()
            .map(|path| Trace::read(path, &reading).map(Arc::new))
            .transpose()
    }
}

impl Sweep {
    /// The lines above a table of results.
    pub fn heading(&self) -> String {
        let Some(trace) = &self.trace else {
            return format!("seed {}\n", self.seed.unwrap_or_default());
        };
        let notes: String = trace
            .notes
            .iter()
            .map(|note| format!("note: {note}\n"))
            .collect();
        format!(
            "trace: {} format, times in {}, {} over {:.3} s\n{notes}",
            trace.format,
            trace.time_unit,
            show_count(trace.requests, "request"),
            trace.duration_ms / 1e3
        )
    }
}
