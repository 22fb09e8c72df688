//! Where requests enter a backing device: they are counted and cached here, and here they fail when the
//! power is cut or errors are injected. These faults strike at an exact request, also within an operation.

use std::collections::VecDeque;

use rand::{RngExt, SeedableRng};
use rand_pcg::Pcg64Mcg;
use serde::{Deserialize, Serialize};

use super::write_cache::{CacheLoss, Overwritten, WriteCache};
use crate::{
    device::BlockDevice,
    error::{Error, ErrorKind, Result},
    model::Span,
    text::named,
    units::show_count,
};

/// What a device is asked to do.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum RequestKind {
    /// Read sectors.
    Read,
    /// Write sectors.
    Write,
    /// Make all earlier writes durable.
    Flush,
}

named!(RequestKind, "kind of request", { Read => "read", Write => "write", Flush => "flush" });

/// The requests that have succeeded or failed so far.
#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct RequestCounts {
    pub reads: u64,
    pub writes: u64,
    pub flushes: u64,
    /// The operations of the filesystem above that have left it something to commit.
    pub changes: u64,
}

impl RequestCounts {
    pub fn since(self, before: Self) -> Self {
        Self {
            reads: self.reads - before.reads,
            writes: self.writes - before.writes,
            flushes: self.flushes - before.flushes,
            changes: self.changes - before.changes,
        }
    }

    pub fn of(self, kind: RequestKind) -> u64 {
        match kind {
            RequestKind::Read => self.reads,
            RequestKind::Write => self.writes,
            RequestKind::Flush => self.flushes,
        }
    }
}

/// A place in a series of requests. They are numbered from 1.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Moment {
    #[serde(rename = "UntilRead")]
    BeforeRead(u64),
    BeforeWrite(u64),
    #[serde(rename = "Writes")]
    AfterWrite(u64),
    #[serde(rename = "UntilFlush")]
    BeforeFlush(u64),
    #[serde(rename = "Flushes")]
    AfterFlush(u64),
    /// After a commit that falls between this change and the next.
    AfterChange(u64),
}

impl Moment {
    pub fn before(kind: RequestKind, nth: u64) -> Self {
        match kind {
            RequestKind::Read => Self::BeforeRead(nth),
            RequestKind::Write => Self::BeforeWrite(nth),
            RequestKind::Flush => Self::BeforeFlush(nth),
        }
    }

    pub fn nth(self) -> u64 {
        let (Self::BeforeRead(nth)
        | Self::BeforeWrite(nth)
        | Self::AfterChange(nth)
        | Self::AfterWrite(nth)
        | Self::BeforeFlush(nth)
        | Self::AfterFlush(nth)) = self;
        nth
    }

    /// Its place in the whole series, if it is counted from these requests on.
    pub fn after(self, counts: RequestCounts) -> Self {
        match self {
            Self::BeforeRead(nth) => Self::BeforeRead(counts.reads.saturating_add(nth)),
            Self::BeforeWrite(nth) => Self::BeforeWrite(counts.writes.saturating_add(nth)),
            Self::AfterWrite(nth) => Self::AfterWrite(counts.writes.saturating_add(nth)),
            Self::BeforeFlush(nth) => Self::BeforeFlush(counts.flushes.saturating_add(nth)),
            Self::AfterFlush(nth) => Self::AfterFlush(counts.flushes.saturating_add(nth)),
            Self::AfterChange(nth) => Self::AfterChange(counts.changes.saturating_add(nth)),
        }
    }
}

#[derive(Debug, Clone, Copy)]
pub(crate) enum InterfaceFault {
    PowerCut {
        is_torn: bool,
        seed: u64,
    },
    /// Each request fails with probability `rate`, until `count` have.
    IoErrors {
        on: RequestKind,
        count: Option<u64>,
        rate: f64,
        seed: u64,
    },
}

/// Asks to be told of a moment. A `fault` strikes right then.
pub(crate) struct Trigger {
    pub id: u64,
    pub moment: Moment,
    pub fault: Option<InterfaceFault>,
}

/// A trigger's id, and what its fault did.
pub(crate) type Fired = (u64, Option<Result<String>>);

struct IoErrors {
    on: RequestKind,
    left: Option<u64>,
    rate: f64,
    random: Pcg64Mcg,
}

#[derive(Default)]
pub(crate) struct HostInterface {
    pub counts: RequestCounts,
    /// Of each kind, the requests that injected errors have failed.
    pub failed: [u64; 3],
    /// Is called as each flush arrives.
    pub flush_hook: Option<Box<dyn Fn() + Send + Sync>>,
    pub triggers: Vec<Trigger>,
    pub fired: VecDeque<Fired>,
    /// For reports and checks, which injected errors must not reach.
    pub is_muted: bool,
    cache: Option<WriteCache>,
    io_errors: [Option<IoErrors>; 3],
    has_lost_power: bool,
}

pub(crate) fn power_error() -> Error {
    Error::new(
        ErrorKind::Injected,
        "the power has been cut; unmount, and mount again",
    )
}

impl HostInterface {
    pub fn with_cache(bytes: u64, atomic_bytes: u64) -> Self {
        Self {
            cache: Some(WriteCache::new(bytes, atomic_bytes)),
            ..Self::default()
        }
    }

    pub fn has_lost_power(&self) -> bool {
        self.has_lost_power
    }

    /// The injected errors that are still to come, each in a sentence.
    pub fn io_errors(&self) -> impl Iterator<Item = String> {
        self.io_errors.iter().flatten().map(IoErrors::describe)
    }

    pub fn end_io_errors(&mut self) {
        self.io_errors = Default::default();
    }

    pub fn check_power(&self) -> Result<()> {
        if self.has_lost_power {
            Err(power_error())
        } else {
            Ok(())
        }
    }

    /// Fails if the request has to.
    pub fn admit(&mut self, kind: RequestKind) -> Result<()> {
        self.check_power()?;
        let slot = &mut self.io_errors[kind as usize];
        let Some(errors) = slot.as_mut().filter(|_| !self.is_muted) else {
            return Ok(());
        };
        if !errors.random.random_bool(errors.rate) {
            return Ok(());
        }
        self.failed[kind as usize] += 1;
        errors.left = errors.left.map(|left| left - 1);
        slot.take_if(|errors| errors.left == Some(0));
        Err(Error::new(
            ErrorKind::Injected,
            format!("a {kind} failed, as `inject io-errors` asked"),
        ))
    }

    /// Comes before a write. `overwritten` is called only if there is a cache.
    pub fn note_write(&mut self, overwritten: impl FnOnce() -> Result<Overwritten>) -> Result<()> {
        self.cache
            .as_mut()
            .map_or(Ok(()), |cache| overwritten().map(|write| cache.add(write)))
    }

    /// Comes after a discard.
    pub fn note_discard(&mut self, span: Span) {
        self.cache.iter_mut().for_each(|cache| cache.discard(span));
    }

    pub fn note_flush(&mut self) {
        self.cache.iter_mut().for_each(WriteCache::flush);
    }

    pub fn awaits(&self, moment: Moment) -> bool {
        self.triggers.iter().any(|trigger| trigger.moment == moment)
    }

    /// Fires the triggers of a moment, in the order in which they were set.
    pub fn reach(&mut self, moment: Moment, device: &mut impl BlockDevice) {
        let due = Vec::from_iter(
            self.triggers
                .extract_if(.., |trigger| trigger.moment == moment),
        );
        for trigger in due {
            let done = trigger.fault.map(|fault| self.strike(fault, device));
            self.fired.push_back((trigger.id, done));
        }
    }

    /// Says what the fault did.
    pub fn strike(
        &mut self,
        fault: InterfaceFault,
        device: &mut impl BlockDevice,
    ) -> Result<String> {
        self.check_power()?;
        match fault {
            InterfaceFault::PowerCut { is_torn, seed } => {
                self.has_lost_power = true;
                let random = &mut Pcg64Mcg::seed_from_u64(seed);
                let loss = self
                    .cache
                    .as_mut()
                    .map(|cache| cache.lose_power(device, is_torn, random));
                // A hybrid would otherwise forget writes that count as durable.
                let flushed = device.flush()();
                loss.transpose()
                    .and_then(|loss| flushed.map(|()| describe_power_cut(loss)))
            }
            InterfaceFault::IoErrors {
                on,
                count,
                rate,
                seed,
            } => {
                let errors = IoErrors {
                    on,
                    left: count,
                    rate,
                    random: Pcg64Mcg::seed_from_u64(seed),
                };
                let description = errors.describe();
                self.io_errors[on as usize] = (rate > 0.0).then_some(errors);
                Ok(description)
            }
        }
    }
}

impl IoErrors {
    fn describe(&self) -> String {
        match self.left {
            Some(1) => format!("the next {} fails", self.on),
            Some(left) => format!("the next {} fail", show_count(left, &self.on.to_string())),
            None => format!("each {} fails with probability {}", self.on, self.rate),
        }
    }
}

fn describe_power_cut(loss: Option<CacheLoss>) -> String {
    let Some(loss) = loss else {
        return "cut the power".to_owned();
    };
    let torn = loss.torn.map_or(String::new(), |row| {
        format!(
            ", and tore {} from {} on",
            show_count(row.sectors, "sector"),
            row.start.0
        )
    });
    let partial = match loss.partial_writes {
        0 => String::new(),
        count => format!(" and kept {count} in part"),
    };
    format!(
        "cut the power, which lost {} of {}{partial}{torn}",
        loss.lost_writes,
        show_count(loss.cached_writes, "cached write")
    )
}
