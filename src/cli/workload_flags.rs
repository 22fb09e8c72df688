//! The flags that say what load a simulation gets, for `simulate` and `explore`.

use std::{sync::Arc, time::Duration};

use clap::{ArgGroup, Args, ValueEnum};

use super::{device_flags::Settings, progress::Bar, trace_flags::TraceFlags};
use crate::{
    error::{Error, Result},
    sim::{Host, Machine, MixLayout, Simulation, Source, StandIn, Workload, recorded_read_ahead},
    timing::Scheduler,
    trace::{Recorded, Trace, TraceSummary},
    units::{parse_share, parse_size, parse_time},
};

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum Synthetic {
    /// Anywhere on the device, 67% reads, exponential sizes of mean 4 KiB
    Random,
    /// Reads, 89% of 4 KiB and 11% of 400 KiB, under each --layout
    LayoutMix,
    /// A stand-in for TPC-D: long sequential reads
    Streaming,
    /// A stand-in for TPC-C: small reads and writes in a database of 1 GB, after a warm-up
    WorkingSet,
    /// Bursts of small writes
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
pub(super) struct WorkloadFlags {
    #[command(flatten)]
    pub trace: TraceFlags,
    /// A synthetic workload
    #[arg(
        long,
        value_name = "NAME",
        ignore_case = true,
        help_heading = "Synthetic workloads"
    )]
    workload: Option<Synthetic>,
    /// Requests a second, on average [default: each request follows the last, or the times of a stand-in]
    #[arg(
        long,
        value_name = "PER_S,...",
        value_delimiter = ',',
        conflicts_with = "trace",
        allow_negative_numbers = true,
        help_heading = "Synthetic workloads"
    )]
    rate: Vec<f64>,
    /// Replay a trace or a stand-in this many times as fast
    #[arg(
        long,
        value_name = "FACTOR",
        allow_negative_numbers = true,
        conflicts_with = "rate"
    )]
    speedup: Option<f64>,
    /// The number of requests [default: 10000]
    #[arg(
        long,
        value_name = "N",
        conflicts_with = "trace",
        help_heading = "Synthetic workloads"
    )]
    requests: Option<u64>,
    /// For random: the share of reads [default: 67%]
    #[arg(long, value_name = "PERCENT", value_parser = parse_share, conflicts_with = "trace", help_heading = "Synthetic workloads")]
    read_share: Option<f64>,
    /// For random: the size of every request [default: exponential, with a mean of 4K]
    #[arg(long, value_name = "SIZE", value_parser = parse_size, conflicts_with = "trace", help_heading = "Synthetic workloads")]
    size: Option<u64>,
    /// For layout-mix: simple, organ-pipe, columnar or bipartite [default: all that the device has]
    #[arg(
        long,
        value_name = "NAME,...",
        value_delimiter = ',',
        conflicts_with = "trace",
        help_heading = "Synthetic workloads"
    )]
    layout: Vec<MixLayout>,
    /// For layout-mix: how much small data there is. It is packed from the center outward [default: it fills its part of the layout]
    #[arg(long, value_name = "SIZE", value_parser = parse_size, conflicts_with = "trace", help_heading = "Synthetic workloads")]
    small_data: Option<u64>,
    /// Make the random choices repeatable
    #[arg(long, value_name = "N", help_heading = "Synthetic workloads")]
    seed: Option<u64>,
    /// Ignore the arrival times, and keep this many requests outstanding
    #[arg(long, value_name = "N")]
    queue_depth: Option<usize>,
    /// The order in which queued requests are served: fcfs, clook, sstf, sptf or zsptf [default: sptf, or the order of a recorded log]
    #[arg(long, value_name = "NAME,...", value_delimiter = ',')]
    scheduler: Vec<Scheduler>,
    /// Turn on the sled's read-ahead [default: only for a log that was recorded with it]
    #[arg(long, overrides_with = "no_read_ahead")]
    read_ahead: bool,
    /// Turn read-ahead off, also for a log that was recorded with it
    #[arg(long)]
    no_read_ahead: bool,
    /// Merge adjacent queued requests
    #[arg(long)]
    merge: bool,
    /// What the host adds to each request, on any machine [default: 0, and 0.19ms for a disksim-validation trace]
    #[arg(long, value_name = "TIME", value_parser = parse_time)]
    host_overhead: Option<Duration>,
    /// The speed of the host's bus, on any machine [default: inf, and 5 for a disksim-validation trace]
    #[arg(long, value_name = "MB_PER_S", allow_negative_numbers = true)]
    host_bus: Option<f64>,
}

/// The simulations that the flags ask for, and what to say about their load.
pub(super) struct Sweep {
    pub simulations: Vec<Simulation>,
    /// None for a trace, in which nothing is random.
    pub seed: Option<u64>,
    pub trace: Option<TraceSummary>,
}

impl Sweep {
    pub fn recorded(&self) -> Option<&Recorded> {
        self.trace.as_ref()?.recorded.as_ref()
    }
}

impl WorkloadFlags {
    /// `sector_bytes` is what a request log counts in. `machines` are those that the runs will be on, if that is known.
    pub fn sweep(
        &self,
        sector_bytes: u64,
        machines: &[Machine],
        settings: &Settings,
    ) -> Result<Sweep> {
        let mut notes = Vec::new();
        let mut reads_ahead = self.read_ahead;
        let mut trace = self.trace.read(sector_bytes, &mut notes)?;
        let has_baseline = trace
            .as_ref()
            .is_some_and(|trace| trace.summary.recorded.is_some());
        if has_baseline && (self.speedup.is_some() || self.queue_depth.is_some()) {
            notes.push("the recorded device met the trace's own arrival times, and the simulated one does not".to_owned());
        }
        if let Some(log) = trace
            .as_mut()
            .filter(|trace| trace.recorded_service_ms.is_some())
        {
            reads_ahead = self.choose_replay(log, machines, &mut notes)?;
        }
        let host = self.host(trace.as_deref(), settings, &mut notes)?;
        let seed = self.seed.unwrap_or_else(|| rand::random::<u32>().into());
        let workloads = self.workloads(
            trace.as_ref(),
            machines.iter().any(|it| matches!(it, Machine::Sled(_))),
        )?;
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
                    .host(host)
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
            trace: trace.map(|trace| TraceSummary {
                notes: [&trace.summary.notes[..], &notes].concat(),
                ..trace.summary.clone()
            }),
        })
    }

    /// Whether it is synthetic, and the number of its requests is left open.
    pub fn is_open_ended(&self) -> bool {
        self.workload.is_some() && self.requests.is_none()
    }

    /// A device that has an overhead or a bus of its own does not get the validation trace's as well.
    fn host(
        &self,
        trace: Option<&Trace>,
        settings: &Settings,
        notes: &mut Vec<String>,
    ) -> Result<Host> {
        let is_validation =
            trace.is_some_and(|trace| trace.summary.format.name == "disksim-validation");
        let default = |key| {
            if is_validation && !settings.has(key) {
                Host::OF_VALIDATION_TRACE
            } else {
                Host::IDEAL
            }
        };
        let overhead_ms = self.host_overhead.map(|time| 1e3 * time.as_secs_f64());
        let host = Host {
            overhead_ms: overhead_ms.unwrap_or(default("command_overhead_ms").overhead_ms),
            bus_mb_per_s: self
                .host_bus
                .unwrap_or(default("bus_mb_per_s").bus_mb_per_s),
        };
        if host.overhead_ms > 1e4 {
            return Err(Error::invalid(
                "--host-overhead is out of range; choose from 0 to 10s",
            ));
        }
        if !(0.001..=f64::INFINITY).contains(&host.bus_mb_per_s) {
            return Err(Error::invalid(
                "--host-bus is out of range; choose 0.001 or more, or inf",
            ));
        }
        if is_validation && host != Host::IDEAL {
            notes.push(format!(
                "any machine is behind a host like the one that measured this, with {} ms for a request and {} MB/s; --host-overhead 0s --host-bus inf leaves that out",
                host.overhead_ms, host.bus_mb_per_s
            ));
        }
        Ok(host)
    }

    /// One for each layout and rate.
    fn workloads(&self, trace: Option<&Arc<Trace>>, is_sled: bool) -> Result<Vec<Workload>> {
        let mut workloads = match (trace, self.workload, &self.layout[..]) {
            (Some(trace), ..) => vec![Workload::new(Source::Trace(Arc::clone(trace)))],
            (_, Some(Synthetic::LayoutMix), []) => {
                let all = [
                    MixLayout::Simple,
                    MixLayout::OrganPipe,
                    MixLayout::Columnar,
                    MixLayout::Bipartite,
                ];
                all.into_iter()
                    .take(3 + usize::from(is_sled))
                    .map(Workload::layout_mix)
                    .collect()
            }
            (_, Some(Synthetic::LayoutMix), layouts)
                if !is_sled && layouts.contains(&MixLayout::Bipartite) =>
            {
                return Err(Error::invalid(
                    "--layout bipartite is for simulating one sled; choose simple, organ-pipe or columnar",
                ));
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
        if self.read_share.is_some() || self.size.is_some() {
            if self.workload != Some(Synthetic::Random) {
                return Err(Error::invalid(
                    "--read-share and --size go with --workload random",
                ));
            }
            let random = self
                .read_share
                .into_iter()
                .fold(Workload::random(), Workload::read_share);
            workloads = vec![self.size.into_iter().fold(random, Workload::size)];
        }
        if let Some(bytes) = self.small_data {
            if self.workload != Some(Synthetic::LayoutMix) {
                return Err(Error::invalid(
                    "--small-data goes with --workload layout-mix",
                ));
            }
            workloads = Vec::from_iter(workloads.into_iter().map(|it| it.small_data(bytes)));
        }
        if let Some(factor) = self.speedup {
            let stand_in = self.workload.and_then(Synthetic::stand_in);
            if trace.is_none() && stand_in.is_none_or(StandIn::is_closed) {
                return Err(Error::invalid(
                    "this workload has no times to speed up, because each request follows the last; give --rate",
                ));
            }
            workloads = Vec::from_iter(workloads.into_iter().map(|it| it.speedup(factor)));
        }
        if self.rate.len() > 1 && self.queue_depth.is_some() {
            return Err(Error::invalid(
                "--queue-depth ignores arrival times, so all these rates would give the same; leave out one of the two",
            ));
        }
        if !self.rate.is_empty() {
            workloads = workloads
                .iter()
                .flat_map(|workload| self.rate.iter().map(|&rate| workload.clone().rate(rate)))
                .collect();
        }
        Ok(workloads)
    }

    /// A log keeps its recorded order on the device that recorded it, unless a flag asks for another.
    /// Returns whether the sled reads ahead.
    fn choose_replay(
        &self,
        log: &mut Arc<Trace>,
        machines: &[Machine],
        notes: &mut Vec<String>,
    ) -> Result<bool> {
        let _spinner = Bar::spinner("replaying the log");
        let settings: &[bool] = match (self.read_ahead, self.no_read_ahead) {
            (true, _) => &[true],
            (_, true) => &[false],
            _ => &[false, true],
        };
        let drive = match machines {
            [drive @ (Machine::Sled(_) | Machine::Disk(_))] => Some(drive),
            _ => None,
        };
        let recorded = drive.map_or(Ok(None), |drive| recorded_read_ahead(log, drive, settings))?;
        let reorders = !self.scheduler.is_empty()
            || self.speedup.is_some()
            || self.queue_depth.is_some()
            || self.host_overhead.is_some()
            || self.host_bus.is_some()
            || machines.len() > 1
            || self.merge;
        if recorded.is_none() || reorders {
            *log = Arc::new(log.by_arrival()?);
        }
        let notes_of_it = [
            (recorded.is_none() && !reorders).then_some("its service times are those of another device, other settings or injected faults, so only its arrival times are replayed"),
            (recorded == Some(true) && !self.read_ahead).then_some("it was recorded with read-ahead, so that is on"),
        ];
        notes.extend(notes_of_it.into_iter().flatten().map(String::from));
        Ok(recorded.unwrap_or(self.read_ahead))
    }
}
