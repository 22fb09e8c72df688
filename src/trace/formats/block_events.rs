//! The kernel's block events as requests, however they were recorded. One request has several
//! events, and the time from its dispatch to its completion is the recorded device's response.

use lru::LruCache;
use rustc_hash::FxBuildHasher;

use crate::{
    error::Result,
    model::Op,
    trace::row::{Event, Line, Row, Timestamp, wrong},
};

/// A trace without completions would otherwise be kept whole.
const MAX_IN_FLIGHT: usize = 1 << 16;

/// Of the events at one sector, only so many wait for a completion, and only for so long once another
/// follows. Otherwise one completion that the trace lost would shift all later ones.
const SAME_SECTOR: (usize, f64) = (32, 1.0);

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Action {
    Of(Event),
    /// The driver hands the request back, and it is dispatched again.
    Requeue,
}

pub(super) struct BlockEvent {
    /// In seconds.
    pub time: Timestamp,
    /// Major and minor.
    pub device: (u32, u32),
    pub action: Action,
    /// The operation, the first sector and the bytes, if it moves data.
    pub transfer: Option<(Op, u64, u64)>,
}

/// The operation in the kernel's RWBS letters, if it moves data.
pub(super) fn rwbs(cell: &str) -> Result<Option<Op>> {
    let letters = cell.to_ascii_uppercase();
    if letters.is_empty()
        || !letters
            .chars()
            .all(|letter| "RWDNBFASMEUZOC".contains(letter))
    {
        return Err(wrong("kind of request", cell, "one of the kernel's"));
    }
    // A leading F is a flush before the operation.
    Ok(
        match letters.strip_prefix('F').unwrap_or(&letters).as_bytes() {
            [b'Z', b'A', ..] => Some(Op::Write),
            [b'D' | b'Z' | b'N' | b'F', ..] | [] => None,
            _ if letters.contains(['D', 'Z']) => None,
            [b'R', ..] => Some(Op::Read),
            [b'W', ..] => Some(Op::Write),
            _ => return Err(wrong("kind of request", cell, "one of the kernel's")),
        },
    )
}

/// A device as `major,minor`.
pub(super) fn device_number(cell: &str) -> Option<(u32, u32)> {
    let (major, minor) = cell.split_once(',')?;
    Some((major.parse().ok()?, minor.parse().ok()?))
}

#[derive(Clone, Default)]
struct InFlight {
    /// Oldest first.
    events: Vec<(Event, Timestamp)>,
    requeued: u32,
}

impl InFlight {
    /// Takes out the oldest request, and returns the event that stands for it.
    fn complete(&mut self) -> Option<(Event, Timestamp)> {
        let oldest = [Event::Dispatch, Event::Queue, Event::Insert].map(|kind| {
            let at = self.events.iter().position(|event| event.0 == kind)?;
            Some(self.events.remove(at))
        });
        oldest.into_iter().flatten().next()
    }
}

#[derive(Clone)]
pub(super) struct BlockEvents {
    /// By device, sector and whether it is a read.
    in_flight: LruCache<((u32, u32), u64, bool), InFlight, FxBuildHasher>,
}

impl Default for BlockEvents {
    fn default() -> Self {
        Self {
            in_flight: LruCache::unbounded_with_hasher(FxBuildHasher),
        }
    }
}

impl BlockEvents {
    pub fn line(&mut self, event: BlockEvent) -> Result<Line<'static>> {
        let Some((op, sector, bytes)) = event.transfer.filter(|transfer| transfer.2 > 0) else {
            let is_dispatch = event.action == Action::Of(Event::Dispatch);
            return Ok(if is_dispatch {
                Line::NoData
            } else {
                Line::Other
            });
        };
        let row = Row {
            time: event.time,
            device: format!("{},{}", event.device.0, event.device.1).into(),
            op,
            ..Row::default()
        };
        let mut row = row.at((sector, 512), (bytes, 1))?;
        if self.in_flight.len() == MAX_IN_FLIGHT {
            self.in_flight.pop_lru();
        }
        let key = (event.device, sector, op == Op::Read);
        let waiting = self.in_flight.get_or_insert_mut(key, InFlight::default);
        match event.action {
            Action::Requeue => {
                waiting.requeued = waiting.requeued.saturating_add(1);
                return Ok(Line::Other);
            }
            Action::Of(Event::Dispatch) if waiting.requeued > 0 => {
                waiting.requeued -= 1;
                return Ok(Line::Other);
            }
            Action::Of(Event::Complete) => {
                let began = waiting.complete();
                if waiting.events.is_empty() && waiting.requeued == 0 {
                    self.in_flight.pop(&key);
                }
                row.event = Event::Complete;
                if let Some((kind, at)) = began {
                    row.response = Some(event.time.since(at)).filter(|&seconds| seconds >= 0.0);
                    return Ok(Line::Completion(Row { event: kind, ..row }));
                }
            }
            Action::Of(kind) => {
                let is_lost = |earlier: &(Event, Timestamp)| {
                    earlier.0 == kind && event.time.since(earlier.1) > SAME_SECTOR.1
                };
                waiting.events.retain(|earlier| !is_lost(earlier));
                if waiting.events.len() == SAME_SECTOR.0 {
                    waiting.events.remove(0);
                }
                waiting.events.push((kind, event.time));
                row.event = kind;
            }
        }
        Ok(Line::Request(row))
    }
}
