//! blkparse's default output, in which a request has several events.

use rustc_hash::FxHashSet;

use super::row::{Line, Row, row, time, wrong};
use crate::{
    error::{Error, Result},
    model::Op,
};

/// The events that never stand for a request.
const OTHER_ACTIONS: [&str; 11] = ["A", "B", "F", "G", "M", "P", "S", "T", "U", "UT", "X"];

/// The letters of its RWBS field.
const KINDS: &str = "RWDNBFASMEU";

#[derive(Clone, Default)]
pub(super) struct Blkparse {
    in_summary: bool,
    requeued: FxHashSet<(String, u64)>,
}

impl Blkparse {
    /// Dispatches are the requests as the device saw them. A device without any has only the other
    /// events.
    pub fn parse<'a>(&mut self, cells: &[&'a str]) -> Result<Line<'a>> {
        let is_device = |cell: &str| {
            cell.split_once(',').is_some_and(|(major, minor)| {
                [major, minor]
                    .iter()
                    .all(|part| part.parse::<u32>().is_ok())
            })
        };
        let first = cells
            .first()
            .copied()
            .unwrap_or_default()
            .to_ascii_lowercase();
        self.in_summary = !is_device(&first)
            && (self.in_summary
                || first.starts_with("cpu")
                || ["total", "throughput", "input"].contains(&&*first));
        let [device, _, _, at, _, action, rest @ ..] = cells else {
            return if self.in_summary {
                Ok(Line::Other)
            } else {
                Err(Error::invalid(
                    "an event has a device, a CPU, a number, a time, a process and an action",
                ))
            };
        };
        if self.in_summary {
            return Ok(Line::Other);
        }
        let (at, action) = (time(at)?, action.to_ascii_uppercase());
        let event = match ["D", "Q", "I", "C", "R"]
            .iter()
            .position(|known| *known == action)
        {
            _ if !is_device(device) => return Err(wrong("device", device, "major,minor")),
            Some(event) => event as u8,
            None if OTHER_ACTIONS.contains(&&*action) => {
                return Ok(Line::Other);
            }
            None => return Err(wrong("action", &action, "one of blkparse's")),
        };
        let way = rest
            .first()
            .ok_or_else(|| Error::invalid("the event ends after its action"))?
            .to_ascii_uppercase();
        if !way.chars().all(|letter| KINDS.contains(letter)) {
            return Err(wrong("kind of request", &way, "one of blkparse's"));
        }
        let op = [('R', Op::Read), ('W', Op::Write)]
            .into_iter()
            .find(|op| way.contains(op.0) && !way.contains('D'));
        let row = match (op, &rest[1..]) {
            (Some((_, op)), [lbn, "+", sectors, ..]) => {
                Some(row(at, *device, op, (lbn, 512), (sectors, 512))?)
            }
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
        let key = |row: &Row<'_>| (device.to_string(), row.offset);
        Ok(match row.filter(|row| row.bytes > 0) {
            None if event == 0 => Line::NoData,
            None => Line::Other,
            // A request that the driver hands back is dispatched twice.
            Some(row) if action == "R" => {
                self.requeued.insert(key(&row));
                Line::Other
            }
            Some(row)
                if event == 0 && !self.requeued.is_empty() && self.requeued.remove(&key(&row)) =>
            {
                Line::Other
            }
            Some(row) => Line::Request(Row { event, ..row }),
        })
    }
}
