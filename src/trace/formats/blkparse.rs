//! blkparse's default output.

use super::block_events::{Action, BlockEvent, BlockEvents, device_number, rwbs};
use crate::{
    error::{Error, Result},
    trace::row::{Event, Line, Timestamp, is_any, time, whole, wrong},
};

/// The events that never stand for a request.
const OTHER_ACTIONS: [&str; 13] = [
    "A", "B", "F", "G", "M", "P", "S", "T", "U", "UT", "X", "ZP", "ZU",
];

/// blkparse prints an event from before its zero as 2^64 ns less the difference, with the seconds cut to 32 bits.
const WRAPPED_ZERO: Timestamp = Timestamp(1_266_874_889, 0.709_551_616);
const BEFORE_ZERO_S: std::ops::Range<f64> = -3600.0..0.0;

fn event_time(cell: &str) -> Result<Timestamp> {
    let at = time(cell)?;
    let early_s = Some(at.since(WRAPPED_ZERO)).filter(|seconds| BEFORE_ZERO_S.contains(seconds));
    Ok(early_s.map_or(at, |seconds| Timestamp(0, seconds)))
}

/// Whether it is the line that blkparse prints for each processor's file.
pub(in crate::trace) fn names_input_file(line: &str) -> bool {
    line.get(..11)
        .is_some_and(|start| start.eq_ignore_ascii_case("input file "))
}

/// Whether the line heads the totals of a processor, of a device, or with `-s` of a program.
fn starts_summary(cells: &[&str]) -> bool {
    let [first, .., last] = cells else {
        return false;
    };
    first.to_ascii_lowercase().starts_with("cpu")
        || is_any(first, &["total", "throughput", "input", "reads"])
        || last.ends_with(')')
}

#[derive(Clone, Default)]
pub(in crate::trace) struct Blkparse {
    in_summary: bool,
    events: BlockEvents,
}

impl Blkparse {
    pub fn parse(&mut self, cells: &[&str]) -> Result<Line<'static>> {
        let device = cells.first().copied().and_then(device_number);
        self.in_summary = device.is_none() && (self.in_summary || starts_summary(cells));
        if self.in_summary {
            return Ok(Line::Remark);
        }
        let [first, _, _, at, _, action, rest @ ..] = cells else {
            return Err(Error::invalid(
                "an event has a device, a CPU, a number, a time, a process and an action",
            ));
        };
        let device = device.ok_or_else(|| wrong("device", first, "major,minor"))?;
        let action = match &*action.to_ascii_uppercase() {
            "D" => Action::Of(Event::Dispatch),
            "Q" => Action::Of(Event::Queue),
            "I" => Action::Of(Event::Insert),
            "C" => Action::Of(Event::Complete),
            "R" => Action::Requeue,
            other if OTHER_ACTIONS.contains(&other) => return Ok(Line::Other),
            other => return Err(wrong("action", other, "one of blkparse's")),
        };
        if at.strip_prefix('-').is_some_and(|rest| time(rest).is_ok()) {
            return Err(Error::invalid(
                "the clock wraps here, to a time below zero; remove the lines with such times",
            ));
        }
        let [kind, rest @ ..] = rest else {
            return Err(Error::invalid("the event ends after its action"));
        };
        let transfer = match (rwbs(kind)?, rest) {
            (Some(op), [sector, "+", sectors, ..]) => Some((
                op,
                whole("address", sector)?,
                whole("size", sectors)?.saturating_mul(512),
            )),
            (Some(_), other)
                if !other
                    .iter()
                    .take(2)
                    .any(|cell| cell.starts_with(['[', '('])) =>
            {
                return Err(Error::invalid("the event has no `sector + count`"));
            }
            _ => None,
        };
        self.events.line(BlockEvent {
            time: event_time(at)?,
            device,
            action,
            transfer,
        })
    }
}
