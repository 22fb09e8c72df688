//! Block traces. One pass checks every line and spools the requests; runs stream from the spool.

mod census;
mod detect;
mod formats;
mod lines;
mod spool;
#[cfg(test)]
mod tests;

use std::{fs::File, io::Read, path::Path};

use census::{Census, Tally};
use detect::Start;
pub(crate) use formats::{Format, TimeUnit};
use formats::{Line, Parser};
use lines::{Lines, cells};
use serde::Serialize;
use spool::{Record, Spool, Spooler};

use super::Request;
use crate::{
    Error, Result,
    model::Op,
    text::{printable, show_path},
    units::show_count,
};

/// More lines than this before the first request are no title.
const MAX_TITLES: usize = 20;

/// Past this, an `f64` of milliseconds no longer resolves a microsecond: about 30 years.
const MAX_DURATION_MS: f64 = 1e12;

/// How to read a trace.
#[derive(Debug, Clone)]
pub(crate) struct Reading {
    pub format: Option<Format>,
    pub time_unit: Option<TimeUnit>,
    pub device: Option<String>,
    pub log_sector_bytes: u64,
    /// Whether a request log that has start times is served in its order, at those times.
    pub replays: bool,
}

impl Default for Reading {
    fn default() -> Self {
        Self {
            format: None,
            time_unit: None,
            device: None,
            log_sector_bytes: 512,
            replays: false,
        }
    }
}

/// What was understood.
#[derive(Debug, Clone, PartialEq, Serialize)]
pub(crate) struct TraceSummary {
    pub format: Format,
    pub time_unit: TimeUnit,
    pub requests: u64,
    pub devices: usize,
    /// From the first arrival to the last. In a closed loop, the sum of the pauses.
    pub duration_ms: f64,
    pub notes: Vec<String>,
}

#[derive(Debug)]
pub(crate) struct Trace {
    pub summary: TraceSummary,
    pub is_closed: bool,
    /// Whether it is a log that says when each request began, and whether that is followed.
    pub is_recording: bool,
    pub is_replay: bool,
    spool: Spool,
    event: u8,
    starts: Vec<Option<u64>>,
    origin: f64,
}

fn at_line(number: u64, line: &str) -> impl Fn(Error) -> Error {
    move |error| {
        error.about(format!(
            "line {number} (\"{}\")",
            printable(line.chars().take(80).collect::<String>().as_bytes())
        ))
    }
}

/// Returns the parser, and leaves the first line that it is to parse in `line`.
fn find_start(
    lines: &mut Lines<'_>,
    line: &mut String,
    reading: &Reading,
    notes: &mut Vec<String>,
) -> Result<Parser> {
    while notes.len() <= MAX_TITLES && lines.next(line)? {
        match detect::examine(line, reading).map_err(at_line(lines.number, line))? {
            Start::Header(parser) if lines.next(line)? => return Ok(parser),
            Start::Header(_) => return Err(Error::invalid("it has a header and no request")),
            Start::Data(parser) => return Ok(parser),
            Start::Title => notes
                .push(at_line(lines.number, line)(Error::invalid("taken for a title")).to_string()),
        }
    }
    Err(Error::invalid(match notes.first() {
        None => "it has no request".to_owned(),
        Some(first) => format!(
            "it is in no format that memsfs knows, from {} on; `memsfs simulate --help` lists them",
            first.trim_end_matches(": taken for a title")
        ),
    }))
}

impl Trace {
    /// `-` is standard input.
    pub fn read(path: &Path, reading: &Reading) -> Result<Self> {
        if path == Path::new("-") {
            return Self::from_stream(Box::new(std::io::stdin()), reading)
                .map_err(|error| error.about("the trace on standard input"));
        }
        let file = File::open(path).map_err(|cause| {
            Error::io(format!("cannot open the trace {}", show_path(path)), cause)
        })?;
        Self::from_stream(Box::new(file), reading).map_err(|error| error.about(show_path(path)))
    }

    pub fn from_stream(source: Box<dyn Read + '_>, reading: &Reading) -> Result<Self> {
        let (mut lines, mut line, mut notes) = (Lines::new(source)?, String::new(), Vec::new());
        let mut parser = find_start(&mut lines, &mut line, reading, &mut notes)?;
        let (mut format, [.., start_column, member_column]) = (parser.format, parser.columns);
        let is_recording =
            start_column.is_some() && (member_column.is_none() || reading.device.is_some());
        let is_replay = is_recording && reading.replays;
        let (mut census, mut spooler) = (
            Census::default(),
            Spooler::new(!is_replay && !format.is_closed())?,
        );
        loop {
            let take = |parsed: Line<'_>| match parsed {
                Line::Request(row) => {
                    let (time, device) = census.count(&row, format)?;
                    let mut record = Record::new(
                        time,
                        lines.number,
                        row.recorded.filter(|_| is_replay).unwrap_or(0.0),
                    );
                    (record.offset, record.bytes, record.device) =
                        (row.offset, row.bytes as u32, device);
                    (record.is_read, record.event) = ((row.op == Op::Read).into(), row.event);
                    spooler.push(record)
                }
                other => {
                    census.without_data += u64::from(matches!(other, Line::NoData));
                    Ok(())
                }
            };
            parser
                .parse(&cells(&line, parser.separator))
                .and_then(take)
                .map_err(at_line(lines.number, &line))?;
            if !lines.next(&mut line)? {
                break;
            }
        }
        let event = census
            .event()
            .ok_or_else(|| Error::invalid("it has no request that moves data"))?;
        if (format, reading.format, reading.time_unit) == (Format::DiskSim, None, None) {
            let (evident, reason) = census.format_by_evidence()?;
            format = evident;
            notes.push(reason);
        }
        let (time_unit, (starts, tally)) = (
            reading.time_unit.unwrap_or(format.time_unit()),
            census.lay_out(reading.device.as_deref())?,
        );
        // A log keeps its own times, so that its replay can be laid beside it.
        let keeps_times = format.is_closed()
            || (format == Format::Log && tally.times.0 / time_unit.per_ms() < 1e9);
        let duration_ms = if format.is_closed() {
            tally.times.2
        } else {
            tally.times.1 - tally.times.0
        } / time_unit.per_ms();
        if duration_ms > MAX_DURATION_MS {
            return Err(Error::invalid(format!(
                "with times in {time_unit} it lasts more than the limit of 30 years; check --time-unit"
            )));
        }
        let devices = starts.iter().flatten().count();
        notes.extend(remarks(format, &tally, devices, census.without_data));
        Ok(Self {
            summary: TraceSummary {
                format,
                time_unit,
                requests: tally.requests,
                devices,
                duration_ms,
                notes,
            },
            is_closed: format.is_closed(),
            is_recording,
            is_replay,
            spool: spooler.finish()?,
            event,
            starts,
            origin: if keeps_times { 0.0 } else { tally.times.0 },
        })
    }

    pub fn requests(&self) -> impl Iterator<Item = Result<Request>> {
        let per_ms = self.summary.time_unit.per_ms();
        let request = move |record: Record| {
            Some(Request {
                offset: self.starts[usize::from(record.device)]
                    .filter(|_| record.event == self.event)?
                    + record.offset,
                time_ms: (record.time() - self.origin) / per_ms,
                held_ms: (record.held() / per_ms).clamp(0.0, MAX_DURATION_MS),
                op: if record.is_read == 1 {
                    Op::Read
                } else {
                    Op::Write
                },
                bytes: record.bytes.into(),
            })
        };
        self.spool
            .records()
            .filter_map(move |record| record.map(request).transpose())
    }
}

fn remarks(
    format: Format,
    tally: &Tally,
    devices: usize,
    without_data: u64,
) -> impl Iterator<Item = String> {
    let mean_ms = |sum_us: f64, count: u64| sum_us / 1e3 / count.max(1) as f64;
    let [reads_us, writes_us] = tally.recorded;
    let remarks = [
        (devices > 1).then(|| {
            format!("its {devices} devices are laid side by side; --trace-device picks one")
        }),
        (without_data > 0).then(|| {
            format!(
                "left out: {} without data, such as flushes and discards",
                show_count(without_data, "operation")
            )
        }),
        format.is_closed().then(|| {
            "each request follows the one before, after the pause that the trace gives".to_owned()
        }),
        (format == Format::Validation).then(|| {
            format!(
                "the real drive took {:.3} ms on average: {:.3} for reads and {:.3} for writes",
                mean_ms(reads_us + writes_us, tally.requests),
                mean_ms(reads_us, tally.reads),
                mean_ms(writes_us, tally.requests - tally.reads)
            )
        }),
    ];
    remarks.into_iter().flatten()
}
