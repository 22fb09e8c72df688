//! The description of one simulation.

use std::path::{Path, PathBuf};

use super::{
    degraded::MemberFailure,
    host::Host,
    layout_mix::MixLayout,
    machine::Machine,
    workload::{MAX_REQUESTS, Source, Workload},
};
use crate::{
    array::{Enclosure, Hybrid},
    model::Parameters,
    timing::{CustomScheduler, Scheduler, SchedulerFactory},
};

/// One workload on one device under one scheduler.
///
/// ```
/// use memsfs::{Scheduler, Simulation, Workload};
///
/// let workload = Workload::random().rate(1000.0);
/// let run = Simulation::new(workload).scheduler(Scheduler::Fcfs).seed(1).run()?;
/// assert!((1.6..2.1).contains(&run.response_ms.summary.mean));
/// # Ok::<(), memsfs::Error>(())
/// ```
#[derive(Debug, Clone)]
#[must_use]
pub struct Simulation {
    pub(super) workload: Workload,
    pub(super) machine: Machine,
    pub(super) host: Host,
    pub(super) scheduler: Scheduler,
    pub(super) custom_scheduler: Option<SchedulerFactory>,
    pub(super) failure: Option<MemberFailure>,
    pub(super) queue_depth: Option<usize>,
    pub(super) read_ahead: bool,
    pub(super) merge: bool,
    pub(super) idle_cleaning: bool,
    pub(super) seed: u64,
    pub(super) log: Option<PathBuf>,
}

impl Simulation {
    /// On `g2` under SPTF, without read-ahead or merging, from the seed 0.
    pub fn new(workload: Workload) -> Self {
        let machine = Machine::Sled(Parameters::default());
        Self {
            workload,
            machine,
            host: Host::IDEAL,
            scheduler: Scheduler::default(),
            custom_scheduler: None,
            failure: None,
            queue_depth: None,
            read_ahead: false,
            merge: false,
            idle_cleaning: false,
            seed: 0,
            log: None,
        }
    }

    /// The device by itself. An enclosure or a hybrid is made of it afterward.
    pub fn device(self, device: Parameters) -> Self {
        self.machine(Machine::Sled(device))
    }

    /// Makes the device an enclosure of such devices.
    pub fn enclosure(self, enclosure: Enclosure) -> Self {
        let machine = Machine::Enclosure(self.machine.sled(), enclosure);
        self.machine(machine)
    }

    /// Puts the device in front of a disk.
    pub fn hybrid(self, hybrid: Hybrid) -> Self {
        let machine = Machine::Hybrid(self.machine.sled(), hybrid, Default::default());
        self.machine(machine)
    }

    pub(crate) fn machine(self, machine: Machine) -> Self {
        Self { machine, ..self }
    }

    /// Lets a hybrid's cache write dirty segments back while it is idle.
    pub fn idle_cleaning(self, idle_cleaning: bool) -> Self {
        Self {
            idle_cleaning,
            ..self
        }
    }

    pub(crate) fn host(self, host: Host) -> Self {
        Self { host, ..self }
    }

    /// The order in which queued requests are served.
    pub fn scheduler(self, scheduler: Scheduler) -> Self {
        Self {
            scheduler,
            custom_scheduler: None,
            ..self
        }
    }

    /// Lets your own code choose instead.
    pub fn custom_scheduler(self, scheduler: impl CustomScheduler + Clone) -> Self {
        Self {
            custom_scheduler: Some(SchedulerFactory::new(scheduler)),
            ..self
        }
    }

    pub(crate) fn failure(mut self, failure: MemberFailure) -> Self {
        if failure.load_ends_with_rebuild {
            self.workload.requests = MAX_REQUESTS;
        }
        self.failure = Some(failure);
        self
    }

    pub(super) fn ends_with_rebuild(&self) -> bool {
        self.failure
            .as_ref()
            .is_some_and(|it| it.load_ends_with_rebuild)
    }

    pub(crate) fn needs_one_sled(&self) -> bool {
        matches!(
            self.workload.source,
            Source::LayoutMix(MixLayout::Bipartite)
        )
    }

    /// Ignores the arrival times, and keeps this many requests outstanding: at most 4096.
    pub fn queue_depth(self, depth: usize) -> Self {
        Self {
            queue_depth: Some(depth),
            ..self
        }
    }

    /// Whether a sled reads on after sequential reads.
    pub fn read_ahead(self, read_ahead: bool) -> Self {
        Self { read_ahead, ..self }
    }

    /// Whether adjacent queued requests are served as one.
    pub fn merge(self, merge: bool) -> Self {
        Self { merge, ..self }
    }

    /// The seed of a synthetic workload.
    pub fn seed(self, seed: u64) -> Self {
        Self { seed, ..self }
    }

    /// Writes the request log to a file.
    pub fn log(self, path: impl AsRef<Path>) -> Self {
        Self {
            log: Some(path.as_ref().to_owned()),
            ..self
        }
    }
}
