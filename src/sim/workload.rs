//! Where requests come from: Griffin's two synthetic workloads, a stand-in, a trace or a list.

use std::{path::Path, sync::Arc};

use rand::{RngExt, SeedableRng};
use rand_pcg::Pcg64Mcg;

use super::{
    distributions::{READ_SHARE, exponential},
    layout_mix::{MixLayout, mixed_reads},
    machine::Planner,
    stand_in::StandIn,
};
use crate::{
    error::{Error, Result},
    model::Op,
    trace::{Pacing, Request, Trace, TraceOptions},
};

pub(super) const MAX_REQUESTS: u64 = 1_000_000_000;
const MAX_REQUEST_BYTES: u64 = 1 << 30;

/// An operation, an offset and a length.
type Place = (Op, u64, u64);

#[derive(Debug, Clone)]
pub(crate) enum Source {
    Random,
    LayoutMix(MixLayout),
    Trace(Arc<Trace>),
    StandIn(StandIn),
    /// In the order of their arrivals.
    Listed(Arc<[Request]>),
}

/// The requests of a simulation.
#[derive(Debug, Clone)]
#[must_use]
pub struct Workload {
    pub(super) source: Source,
    pub(super) rate_per_s: Option<f64>,
    pub(super) requests: u64,
    pub(super) speedup: f64,
    read_share: f64,
    request_bytes: Option<u64>,
    small_bytes: Option<u64>,
}

impl Workload {
    pub(crate) fn new(source: Source) -> Self {
        Self {
            source,
            rate_per_s: None,
            requests: 10_000,
            speedup: 1.0,
            read_share: READ_SHARE,
            request_bytes: None,
            small_bytes: None,
        }
    }

    /// Requests anywhere on the device, 67% of them reads, with exponential sizes of mean 4 KiB.
    pub fn random() -> Self {
        Self::new(Source::Random)
    }

    /// Reads, 89% of 4 KiB and the rest of 400 KiB.
    pub fn layout_mix(layout: MixLayout) -> Self {
        Self::new(Source::LayoutMix(layout))
    }

    /// Reads a trace in any format that `memsfs simulate` detects. Sectors are 512 bytes.
    pub fn trace(path: impl AsRef<Path>) -> Result<Self> {
        Trace::read(&[path.as_ref().to_owned()], &TraceOptions::default())
            .map(|trace| Self::new(Source::Trace(Arc::new(trace))))
    }

    /// Lets synthetic requests arrive at random, this many a second. Otherwise each follows the last.
    pub fn rate(self, per_s: f64) -> Self {
        Self {
            rate_per_s: Some(per_s),
            ..self
        }
    }

    /// The number of synthetic requests: 10,000 unless set.
    pub fn requests(self, requests: u64) -> Self {
        Self { requests, ..self }
    }

    /// The share of [`random`](Self::random) requests that are reads, from 0 to 1.
    pub fn read_share(self, read_share: f64) -> Self {
        Self { read_share, ..self }
    }

    /// Gives every [`random`](Self::random) request this size.
    pub fn size(self, bytes: u64) -> Self {
        Self {
            request_bytes: Some(bytes),
            ..self
        }
    }

    /// Gives the [`layout_mix`](Self::layout_mix) this much small data, packed from the center outward as on a mount.
    pub fn small_data(self, bytes: u64) -> Self {
        Self {
            small_bytes: Some(bytes),
            ..self
        }
    }

    /// Replays a trace this many times as fast.
    pub fn speedup(self, factor: f64) -> Self {
        Self {
            speedup: factor,
            ..self
        }
    }

    pub(super) fn count(&self) -> u64 {
        match &self.source {
            Source::Trace(trace) => trace.summary.requests,
            Source::StandIn(stand_in) => stand_in.warm_up() + self.requests,
            Source::Listed(requests) => requests.len() as u64,
            _ => self.requests,
        }
    }

    pub(super) fn pacing(&self) -> Pacing {
        match &self.source {
            Source::Trace(trace) => trace.summary.format.pacing(),
            Source::Listed(_) => Pacing::Open,
            Source::StandIn(stand_in) if !stand_in.is_closed() => Pacing::Open,
            Source::Random | Source::LayoutMix(_) | Source::StandIn(_)
                if self.rate_per_s.is_some() =>
            {
                Pacing::Open
            }
            _ => Pacing::Pauses,
        }
    }

    pub(super) fn check(&self) -> Result<()> {
        let within =
            |flag: &str, value: f64, low: f64, high: f64| match (low..=high).contains(&value) {
                true => Ok(()),
                false => Err(Error::invalid_option(format!(
                    "{flag} {} is out of range; choose from {low} to {high}",
                    format!("{value:?}").trim_end_matches(".0")
                ))),
            };
        within("--rate", self.rate_per_s.unwrap_or(1.0), 0.01, 1e9)?;
        within("--read-share", self.read_share, 0.0, 1.0)?;
        within(
            "--size",
            self.request_bytes.unwrap_or(1) as f64,
            1.0,
            MAX_REQUEST_BYTES as f64,
        )?;
        within("--speedup", self.speedup, 0.001, 1e9)?;
        within("--requests", self.requests as f64, 1.0, MAX_REQUESTS as f64)
    }

    /// The same seed gives the same addresses at any rate.
    pub(super) fn stream(
        &self,
        device: &Planner,
        seed: u64,
    ) -> Result<Box<dyn Iterator<Item = Result<Request>> + '_>> {
        let hurry = |request: Request| Request {
            time_ms: request.time_ms / self.speedup,
            ..request
        };
        let mut places: Box<dyn FnMut(&mut Pcg64Mcg) -> Place> = match &self.source {
            Source::Listed(requests) => return Ok(Box::new(requests.iter().copied().map(Ok))),
            Source::Trace(trace) => {
                return Ok(Box::new(
                    trace.requests().map(move |request| request.map(hurry)),
                ));
            }
            Source::StandIn(stand_in) => {
                let requests = stand_in.paced(self.rate_per_s, self.speedup, seed);
                return Ok(Box::new(requests.take(self.count() as usize).map(Ok)));
            }
            Source::Random => Box::new(self.random_places(device)?),
            Source::LayoutMix(layout) => {
                let mut reads = mixed_reads(*layout, self.small_bytes, device, seed)?;
                Box::new(move |_| {
                    let (offset, bytes) = reads.next().unwrap_or_default();
                    (Op::Read, offset, bytes)
                })
            }
        };
        let mut random = Pcg64Mcg::seed_from_u64(seed);
        let mut time_ms = 0.0;
        Ok(Box::new((0..self.requests).map(move |_| {
            time_ms += exponential(&mut random) * self.rate_per_s.map_or(0.0, |rate| 1e3 / rate);
            let (op, offset, bytes) = places(&mut random);
            Ok(Request::new(time_ms, op, offset, bytes))
        })))
    }

    fn random_places(
        &self,
        device: &Planner,
    ) -> Result<impl FnMut(&mut Pcg64Mcg) -> Place + use<>> {
        let Self {
            read_share,
            request_bytes,
            ..
        } = *self;
        let sectors = device.sectors;
        let sector_bytes = device.sector_bytes;
        if request_bytes.is_some_and(|bytes| bytes > sectors * sector_bytes) {
            return Err(Error::invalid_option(
                "--size is larger than the device; choose a smaller one",
            ));
        }
        Ok(move |random: &mut Pcg64Mcg| {
            let op = if random.random::<f64>() < read_share {
                Op::Read
            } else {
                Op::Write
            };
            let drawn = ((8.0 * exponential(random) + 0.5) as u64).max(1) * 512;
            let bytes = request_bytes.unwrap_or(drawn.min(sectors * sector_bytes));
            let first = random.random_range(0..=sectors - bytes.div_ceil(sector_bytes));
            (op, first * sector_bytes, bytes)
        })
    }
}
