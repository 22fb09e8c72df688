//! One run: lets requests in, advances the virtual clock, and counts.

use std::{
    borrow::Cow,
    cmp::Reverse,
    collections::{BinaryHeap, VecDeque},
};

use super::{
    degraded::{Rebuild, rebuild_progress},
    host::Host,
    machine::Planner,
    result::Run,
    simulation::Simulation,
    workload::Source,
};
use crate::{
    array::{BUFFER_BYTES, IDLE_AFTER, refuse_to_overwrite_image},
    error::{Error, Result},
    model::{Lbn, Op, Span},
    timing::{
        Distribution, EventLoop, LogColumns, Observer, Pace, Plan, QueuePolicy, RequestLog,
        Scheduler, Served, Share,
    },
    trace::{Pacing, Request, ResponseStatistics},
};

/// Further requests wait outside in their order, which bounds a saturated run's memory and time.
pub(super) const MAX_OUTSTANDING: usize = 4096;

/// A run is saturated if this many requests are left at the last arrival, and take this share of
/// the whole time to serve.
const SATURATED: (usize, f64) = (50, 0.02);

/// Is told that so many more requests have been simulated.
pub(super) type OnProgress<'a> = &'a (dyn Fn(u64) + Sync);

const REQUESTS_PER_PROGRESS: u64 = 1 << 12;

/// Nobody knows the number of requests in a run that lasts as long as a rebuild, so that counts the rebuild's progress.
pub(super) fn progress_units(simulation: &Simulation) -> u64 {
    match simulation.ends_with_rebuild() {
        true => REQUESTS_PER_PROGRESS,
        false => simulation.workload.count(),
    }
}

#[derive(Default)]
struct RunStatistics {
    rebuild: Option<Rebuild>,
    seek: Distribution,
    service: Distribution,
    response: ResponseStatistics,
    /// The times of the completions that are announced, by their bits.
    completions: BinaryHeap<Reverse<u64>>,
    end_ms: f64,
    log: Option<RequestLog>,
    /// In a replay, the arrivals of the requests that were held until their recorded start.
    held_since_ms: VecDeque<f64>,
}

/// What the machine is working on.
#[derive(Clone, Copy)]
enum Pending {
    Request {
        arrival_ms: f64,
        op: Op,
        /// What the host takes once the machine is done.
        delivery_ms: f64,
    },
    RebuildStep,
}

impl Observer<Pending> for RunStatistics {
    fn served(&mut self, served: &Served, _: &[Share]) {
        self.seek.record(served.service.seek_ms);
        self.service.record(served.service.service_ms);
        let arrival_ms = self.held_since_ms.pop_front().unwrap_or(served.arrival_ms);
        self.log.iter_mut().for_each(|log| {
            log.record(&Served {
                arrival_ms,
                ..*served
            })
        });
    }

    fn due(&mut self, pending: Pending, done_ms: f64) {
        let Pending::Request {
            arrival_ms,
            op,
            delivery_ms,
        } = pending
        else {
            return self
                .rebuild
                .iter_mut()
                .for_each(|it| it.step_done_ms = Some(done_ms));
        };
        let at_ms = done_ms + delivery_ms;
        self.response.record(op, (at_ms - arrival_ms).max(0.0));
        self.completions.push(Reverse(at_ms.to_bits()));
        self.end_ms = self.end_ms.max(at_ms);
    }
}

struct Runner {
    events: EventLoop<Pending>,
    statistics: RunStatistics,
    planner: Planner,
    host: Host,
    outstanding: usize,
    folded: u64,
}

impl Runner {
    /// Handles every event up to and at `until_ms`. A rebuild needs a look after each.
    fn run_until(&mut self, until_ms: f64) -> Result<()> {
        while self.statistics.rebuild.is_some() {
            self.continue_rebuild(self.events.now_ms())?;
            match self
                .events
                .next_event_ms()
                .filter(|&at_ms| at_ms <= until_ms)
            {
                Some(at_ms) => self.events.run_until(at_ms, &mut self.statistics),
                None => return Ok(()),
            }
        }
        self.events.run_until(until_ms, &mut self.statistics);
        Ok(())
    }

    fn continue_rebuild(&mut self, now_ms: f64) -> Result<()> {
        if let Some(rebuild) = &mut self.statistics.rebuild
            && let Some((at_ms, plan)) = rebuild.next_step(&mut self.planner.device, now_ms)?
        {
            self.events.submit(at_ms, plan, Some(Pending::RebuildStep));
        }
        Ok(())
    }

    fn rebuild_ms(&self) -> Option<f64> {
        self.statistics.rebuild?.took_ms
    }

    /// Handles all that happens before `at_ms`. A request that arrives at that moment comes first.
    fn advance_to(&mut self, at_ms: f64) -> Result<()> {
        self.run_until(at_ms.next_down())?;
        while self
            .statistics
            .completions
            .peek()
            .is_some_and(|done| f64::from_bits(done.0) <= at_ms)
        {
            self.statistics.completions.pop();
            self.outstanding -= 1;
        }
        Ok(())
    }

    /// Lets a hybrid use the idle time before `until_ms`.
    fn idle(&mut self, until_ms: f64) -> Result<()> {
        while let Some((hybrid, first_drive)) = self
            .planner
            .device
            .hybrid()
            .filter(|hybrid| hybrid.0.has_idle_work())
        {
            self.events
                .run_until(until_ms.next_down(), &mut self.statistics);
            let at_ms = self
                .events
                .now_ms()
                .max(self.statistics.end_ms + 1e3 * IDLE_AFTER.as_secs_f64());
            let mut plan = Plan::background();
            if self.events.next_event_ms().is_some() || at_ms >= until_ms {
                break;
            }
            plan.alongside(first_drive, |plan| hybrid.idle_step(plan))?;
            self.events.submit(at_ms, plan, None);
        }
        Ok(())
    }

    /// Forgets what has been counted, and goes on.
    fn end_warm_up(&mut self) {
        let RunStatistics {
            completions,
            end_ms,
            log,
            ..
        } = std::mem::take(&mut self.statistics);
        self.statistics = RunStatistics {
            completions,
            end_ms,
            log,
            ..RunStatistics::default()
        };
        self.folded = 0;
        if let Some((hybrid, _)) = self.planner.device.hybrid() {
            hybrid.reset_traffic();
        }
    }

    /// Goes on to the next completion, and returns its time.
    fn complete_one(&mut self) -> Result<f64> {
        let announced = |statistics: &RunStatistics| {
            statistics
                .completions
                .peek()
                .map_or(f64::INFINITY, |done| f64::from_bits(done.0))
        };
        while let Some(at_ms) = self
            .events
            .next_event_ms()
            .filter(|&at_ms| at_ms < announced(&self.statistics))
        {
            self.run_until(at_ms)?;
        }
        self.outstanding -= 1;
        let done = self.statistics.completions.pop();
        Ok(done.map_or(self.events.now_ms(), |done| f64::from_bits(done.0)))
    }

    /// An address beyond the device wraps around, which keeps runs sequential.
    fn submit(&mut self, request: Request, arrival_ms: f64, at_ms: f64) -> Result<()> {
        let sectors = self.planner.sectors;
        let sector_bytes = self.planner.sector_bytes;
        let mut plan = Plan::default();
        let span = Span::between(
            Lbn(request.offset / sector_bytes),
            Lbn((request.offset + request.bytes).div_ceil(sector_bytes)),
        );
        if span.end().0 <= sectors {
            self.planner.plan(request.op, span, &mut plan)?;
        } else if span.sectors <= sectors {
            self.folded += 1;
            for piece in span.cut_at(sectors) {
                self.planner.plan(
                    request.op,
                    Span::new(Lbn(piece.start.0 % sectors), piece.sectors),
                    &mut plan,
                )?;
            }
        } else {
            return Err(Error::invalid(format!(
                "a request of {} bytes is larger than the device; choose a larger one",
                request.bytes
            )));
        }
        let (command_ms, delivery_ms) = self.host.delays_ms(request.op, request.bytes);
        let pending = Pending::Request {
            arrival_ms,
            op: request.op,
            delivery_ms,
        };
        self.events.submit(at_ms + command_ms, plan, Some(pending));
        self.outstanding += 1;
        Ok(())
    }
}

fn start(simulation: &Simulation, is_replay: bool) -> Result<Runner> {
    let (mut planner, drives) = simulation.machine.build()?;
    if let Some(failure) = &simulation.failure {
        failure.strike(&mut planner.device)?;
    }
    if let Some((hybrid, _)) = planner.device.hybrid().filter(|_| simulation.idle_cleaning) {
        hybrid.clean_when_idle();
    }
    let columns = LogColumns {
        member: drives.len() > 1,
        ..LogColumns::default()
    };
    let create =
        |path| refuse_to_overwrite_image(path).and_then(|()| RequestLog::create(path, columns));
    let statistics = RunStatistics {
        log: simulation.log.as_deref().map(create).transpose()?,
        ..RunStatistics::default()
    };
    let mut policy = QueuePolicy {
        read_ahead: simulation.read_ahead,
        merge: simulation.merge,
        deadline_ms: f64::INFINITY,
        ..QueuePolicy::live(
            if is_replay {
                Scheduler::Fcfs
            } else {
                simulation.scheduler
            },
            Pace::Real { scale: 1.0 },
        )
    };
    policy.backlog_bytes = planner
        .device
        .hybrid()
        .map_or(policy.backlog_bytes, |_| BUFFER_BYTES);
    let mut events = EventLoop::new(drives, policy);
    if let Some(factory) = &simulation.custom_scheduler {
        events.use_scheduler(factory.clone());
    }
    Ok(Runner {
        events,
        statistics,
        planner,
        host: simulation.host,
        outstanding: 0,
        folded: 0,
    })
}

pub(super) fn run(simulation: &Simulation, on_progress: OnProgress<'_>) -> Result<Run> {
    // A custom scheduler gets a log's requests as they arrived, and not in the order in which they were served.
    let mut workload = Cow::Borrowed(&simulation.workload);
    if let Source::Trace(log) = &simulation.workload.source
        && log.recorded_service_ms.is_some()
        && simulation.custom_scheduler.is_some()
    {
        workload.to_mut().source = Source::Trace(log.by_arrival()?.into());
    }
    let is_replay =
        matches!(&workload.source, Source::Trace(trace) if trace.recorded_service_ms.is_some());
    let warm_up = if let Source::StandIn(stand_in) = workload.source {
        stand_in.warm_up()
    } else {
        0
    };
    let mut runner = start(simulation, is_replay)?;
    let pacing = workload.pacing();
    let depth = simulation
        .queue_depth
        .or((pacing != Pacing::Open).then_some(1));
    let mut first = None;
    let mut freed_ms = 0.0;
    let mut last_ms = 0.0;
    let mut bytes = 0;
    let mut saturated = false;
    let units = progress_units(simulation);
    let mut reported = 0;
    for (request, nth) in workload
        .stream(&runner.planner, simulation.seed)?
        .zip(1_u64..)
    {
        let request = request?;
        if runner.outstanding == depth.unwrap_or(MAX_OUTSTANDING) {
            freed_ms = runner.complete_one()?;
            saturated |= depth.is_none() && freed_ms > request.time_ms + request.held_ms;
        }
        let ends_warm_up = nth == warm_up + 1 && warm_up > 0;
        // At a fixed depth, the counted requests would otherwise wait for the rest of the warm-up.
        while ends_warm_up && simulation.queue_depth.is_some() && runner.outstanding > 0 {
            freed_ms = runner.complete_one()?;
        }
        let arrival_ms = match (simulation.queue_depth, pacing) {
            (Some(_), _) => freed_ms,
            (None, Pacing::Pauses) => freed_ms + request.time_ms,
            (None, Pacing::OneAtATime) => request.time_ms.max(freed_ms),
            (None, Pacing::Open) => request.time_ms,
        };
        last_ms = f64::max(arrival_ms + request.held_ms, freed_ms).max(last_ms);
        if depth.is_none() || last_ms > freed_ms {
            runner.idle(last_ms)?;
            runner.advance_to(last_ms)?;
        }
        if ends_warm_up {
            runner
                .events
                .run_until(f64::INFINITY, &mut runner.statistics);
            runner.end_warm_up();
            first = None;
            bytes = 0;
        }
        if first.is_none() {
            let (_, energy) = runner.events.spent(arrival_ms, &mut runner.statistics);
            first = Some((arrival_ms, energy));
        }
        if nth == warm_up + 1 && simulation.failure.as_ref().is_some_and(|it| it.rebuilds) {
            runner.statistics.rebuild = Some(Rebuild::starting_at(last_ms));
            runner.continue_rebuild(last_ms)?;
        }
        if simulation.ends_with_rebuild() && runner.rebuild_ms().is_some() {
            break;
        }
        runner
            .statistics
            .held_since_ms
            .extend(is_replay.then_some(arrival_ms));
        runner.submit(request, arrival_ms, last_ms)?;
        bytes += request.bytes;
        if nth % REQUESTS_PER_PROGRESS == 0 {
            let done = match simulation.ends_with_rebuild() {
                true => (units as f64 * rebuild_progress(&runner.planner.device)) as u64,
                false => nth,
            };
            on_progress(done.saturating_sub(reported));
            reported = reported.max(done);
        }
    }
    runner.run_until(f64::INFINITY)?;
    runner.events.check_scheduler()?;
    on_progress(units.saturating_sub(reported));
    let rebuild_ms = runner.rebuild_ms();
    let Runner {
        mut events,
        mut statistics,
        outstanding,
        folded,
        mut planner,
        ..
    } = runner;
    let (_, spent) = events.spent(statistics.end_ms, &mut statistics);
    statistics.log.as_mut().map(RequestLog::flush).transpose()?;
    let (first_ms, spent_before) = first.unwrap_or_default();
    let duration_ms = statistics.end_ms - first_ms;
    Ok(Run {
        scheduler: (!is_replay && simulation.custom_scheduler.is_none())
            .then_some(simulation.scheduler),
        rate_per_s: workload.rate_per_s.filter(|_| depth.is_none()),
        layout: if let Source::LayoutMix(layout) = workload.source {
            Some(layout)
        } else {
            None
        },
        requests: statistics.response.requests(),
        reads: statistics.response.reads(),
        bytes,
        folded,
        duration_ms,
        saturated: saturated
            || (depth.is_none()
                && outstanding >= SATURATED.0
                && statistics.end_ms - last_ms > SATURATED.1 * duration_ms),
        seek_ms: statistics.seek.summary(),
        service_ms: statistics.service.summary(),
        response_ms: statistics.response.summary(),
        read_response_ms: statistics.response.mean_ms(Op::Read),
        write_response_ms: statistics.response.mean_ms(Op::Write),
        energy_mj: spent - spent_before,
        rebuild_ms,
        traffic: planner.device.hybrid().map(|hybrid| hybrid.0.traffic()),
    })
}
