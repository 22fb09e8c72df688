//! The kernel's block tracepoints, as ftrace, `trace-cmd report` and `perf script` print them.

use super::block_events::{Action, BlockEvent, BlockEvents, device_number, rwbs};
use crate::{
    error::{Error, Result},
    trace::row::{Event, Line, is_any, time, whole, wrong},
};

const ACTIONS: [(&str, Action); 6] = [
    ("block_rq_issue:", Action::Of(Event::Dispatch)),
    ("block_bio_queue:", Action::Of(Event::Queue)),
    ("block_rq_insert:", Action::Of(Event::Insert)),
    ("block_rq_complete:", Action::Of(Event::Complete)),
    ("block_bio_complete:", Action::Of(Event::Complete)),
    ("block_rq_requeue:", Action::Requeue),
];

#[derive(Clone)]
pub(in crate::trace) struct Tracepoints {
    /// What stands before the name of an event.
    prefix: &'static str,
    events: BlockEvents,
}

/// A line without a time: a frame of a call stack, or word of events that did not fit the buffer.
fn remark(cells: &[&str]) -> Result<Line<'static>> {
    let is_address = |cell: &str| cell.chars().all(|digit| digit.is_ascii_hexdigit());
    match cells {
        [_, word, ..] | [.., word] if is_any(word, &["[lost", "dropped]"]) => Ok(Line::Lost),
        ["=>", ..] => Ok(Line::Remark),
        [first, .., last] if is_address(first) && last.ends_with(')') => Ok(Line::Remark),
        _ => Err(Error::invalid(
            "an event has a program, a time with a colon, and the name of the event",
        )),
    }
}

impl Tracepoints {
    pub fn new(prefix: &'static str) -> Self {
        Self {
            prefix,
            events: BlockEvents::default(),
        }
    }

    /// A program's name may have spaces, and the fields before the time depend on the tool's options.
    pub fn parse(&mut self, cells: &[&str]) -> Result<Line<'static>> {
        let stamp = |(nth, cell): (usize, &&str)| {
            let digits = cell
                .strip_suffix(':')
                .filter(|digits| nth > 0 || digits.contains('.'))?;
            Some((nth, time(digits).ok()?, digits.contains(['.', ','])))
        };
        let Some((nth, at, has_fraction)) = cells.iter().enumerate().find_map(stamp) else {
            return remark(cells);
        };
        // perf may print the event's period first.
        let mut fields = cells[nth + 1..]
            .iter()
            .copied()
            .skip_while(|cell| cell.parse::<u64>().is_ok());
        let name = fields.next().unwrap_or_default().to_ascii_lowercase();
        let known = |name: &str| ACTIONS.iter().find(|action| action.0 == name);
        let Some(&(_, action)) = name.strip_prefix(self.prefix).and_then(known) else {
            return match name.as_str() {
                _ if name.ends_with(':')
                    && !ACTIONS.iter().any(|action| name.ends_with(action.0)) =>
                {
                    Ok(Line::Other)
                }
                "<stack" | "<user" => Ok(Line::Other),
                _ => Err(wrong("event", &name, "one of this format")),
            };
        };
        if !has_fraction {
            return Err(Error::invalid(
                "its time is a count and not seconds; record with the trace clock local, global or mono",
            ));
        }
        let first = fields.next().unwrap_or_default();
        let kind = fields.next().unwrap_or_default();
        let device = device_number(first).ok_or_else(|| wrong("device", first, "major,minor"))?;
        let fields = Vec::from_iter(fields);
        let Some([sector, _, sectors]) = fields.windows(3).find(|three| three[1] == "+") else {
            return Err(Error::invalid("the event has no `sector + count`"));
        };
        let sector = whole("address", sector)?;
        let sectors = whole("size", sectors)?;
        self.events.line(BlockEvent {
            time: at,
            device,
            action,
            transfer: rwbs(kind)?.map(|op| (op, sector, sectors.saturating_mul(512))),
        })
    }
}
