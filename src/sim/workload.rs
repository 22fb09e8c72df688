//! Where requests come from: Griffin's two synthetic workloads, a stand-in, a trace or a list.

use std::{ops::Range, path::Path, sync::Arc};

use rand::{RngExt, SeedableRng};
use rand_pcg::Pcg64Mcg;

use super::{
    distributions::{READ_SHARE, exponential},
    machine::Planner,
    stand_in::StandIn,
};
use crate::{
    error::{Error, Result},
    fs::Zone,
    model::{GRID, Lbn, Op},
    text::named,
    trace::{Pacing, Request, Trace, TraceOptions},
};

pub(crate) const SMALL_BYTES: u64 = 4 << 10;
pub(crate) const LARGE_BYTES: u64 = 400 << 10;
pub(crate) const SMALL_SHARE: f64 = 0.89;
pub(super) const MAX_REQUESTS: u64 = 1_000_000_000;
const MAX_REQUEST_BYTES: u64 = 1 << 30;

/// An operation, an offset and a length.
type Place = (Op, u64, u64);

/// Where the layout mix finds its small and its large blocks.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum MixLayout {
    /// Both anywhere.
    Simple,
    /// Eight small blocks for each large one, the small ones together in the middle.
    OrganPipe,
    /// Small ones in the middle one of 25 columns, large ones in the outer twenty.
    Columnar,
    /// Small ones in the middle subregion, large ones in the outer twenty.
    Bipartite,
}

named!(MixLayout, "layout", { Simple => "simple", OrganPipe => "organ-pipe", Columnar => "columnar", Bipartite => "bipartite" });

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
            Source::Random | Source::LayoutMix(_) if self.rate_per_s.is_some() => Pacing::Open,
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
                return Ok(Box::new(
                    stand_in
                        .requests(seed)
                        .take(self.count() as usize)
                        .map(hurry)
                        .map(Ok),
                ));
            }
            Source::Random => Box::new(self.random_places(device)?),
            Source::LayoutMix(layout) => Box::new(mixed_places(*layout, device, seed)?),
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

fn mixed_places(
    layout: MixLayout,
    device: &Planner,
    seed: u64,
) -> Result<impl FnMut(&mut Pcg64Mcg) -> Place + use<>> {
    let blocks = device.sectors * device.sector_bytes / SMALL_BYTES;
    let sector_bytes = device.sector_bytes;
    let grid = device.geometry.filter(|grid| {
        layout == MixLayout::Bipartite && grid.rows_per_track >= GRID && grid.cylinders >= GRID
    });
    if layout == MixLayout::Bipartite && grid.is_none() {
        return Err(Error::invalid(
            "the bipartite layout needs one sled with five rows or more; choose simple, organ-pipe or columnar",
        ));
    }
    if blocks < 10 * LARGE_BYTES / SMALL_BYTES {
        return Err(Error::invalid(
            "the layout mix needs a device of 4 MB or more; raise travel_um",
        ));
    }
    // The shares of the device, around its middle, that hold the small blocks and no large ones.
    let (small, not_large) = match layout {
        MixLayout::Simple => (1.0, 0.0),
        MixLayout::OrganPipe => {
            [(8 * SMALL_BYTES) as f64 / (8 * SMALL_BYTES + LARGE_BYTES) as f64; 2].into()
        }
        MixLayout::Columnar => (1.0 / 25.0, 0.2),
        MixLayout::Bipartite => (0.2, 0.2),
    };
    let middle = move |share: f64| -> Range<u64> {
        (blocks as f64 * (1.0 - share) / 2.0) as u64..(blocks as f64 * (1.0 + share) / 2.0) as u64
    };
    let small = middle(small);
    let not_large = middle(not_large);
    let is_centered = move |offset: u64| {
        grid.is_none_or(|grid| Zone::of(grid.subregion(Lbn(offset / sector_bytes))) == Zone::Center)
    };
    // Layouts need different numbers of draws for a place, and must still get the same sizes and times.
    let mut random = Pcg64Mcg::seed_from_u64(!seed);
    Ok(move |shared: &mut Pcg64Mcg| {
        let is_small = shared.random::<f64>() < SMALL_SHARE;
        let mut draw = || match is_small {
            true => Some(random.random_range(small.clone()) * SMALL_BYTES)
                .filter(|&offset| is_centered(offset)),
            false => {
                let block = random.random_range(0..=blocks - LARGE_BYTES / SMALL_BYTES);
                (!not_large.contains(&block)).then_some(block * SMALL_BYTES)
            }
        };
        // Tracks that are shorter than a block may have no block in the center.
        let offset = (0..10_000)
            .find_map(|_| draw())
            .unwrap_or(small.start * SMALL_BYTES);
        (
            Op::Read,
            offset,
            if is_small { SMALL_BYTES } else { LARGE_BYTES },
        )
    })
}
