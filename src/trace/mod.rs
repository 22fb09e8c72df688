//! Block traces. One pass checks every line and spools the requests; runs stream from the spool.

mod blkparse;
mod detect;
mod formats;
mod header;
mod lines;
mod spool;
mod statistics;
#[cfg(test)]
mod tests;

use std::{fs::File, io::Read, path::Path};

use serde::Serialize;

use self::{
    detect::Start,
    formats::{Line, Parser},
    lines::{Lines, cells},
    spool::{Record, Spool, Spooler},
    statistics::{Census, Seat, Tally},
};
use crate::{
    error::{Error, Result},
    model::Op,
    sim::Request,
    text::{printable, show_path},
    units::show_count,
};

pub(crate) use formats::{Format, TimeUnit};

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
}

impl Default for Reading {
    fn default() -> Self {
        Self {
            format: None,
            time_unit: None,
            device: None,
            log_sector_bytes: 512,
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
    /// Of a log that says when one drive served each request, the mean service time. Its requests
    /// keep their order and their start times.
    pub recorded_service_ms: Option<f64>,
    spool: Spool,
    seats: Vec<Option<Seat>>,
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

/// Returns the parser and the time unit that a header names, and leaves the first line to parse in
/// `line`.
fn find_start(
    lines: &mut Lines<'_>,
    line: &mut String,
    reading: &Reading,
    notes: &mut Vec<String>,
) -> Result<(Parser, Option<TimeUnit>)> {
    let mut title = (0, String::new());
    while notes.len() <= MAX_TITLES && lines.next(line)? {
        match detect::examine(line, reading).map_err(at_line(lines.number, line))? {
            Start::Header(parser) if lines.next(line)? => return Ok((parser, None)),
            Start::Header(_) => return Err(Error::invalid("it has a header and no request")),
            Start::Data(parser) => {
                let unit = header::check_foreign(&cells(&title.1, parser.separator), parser.format);
                return Ok((parser, unit.map_err(at_line(title.0, &title.1))?));
            }
            Start::Title => {
                title = (lines.number, line.clone());
                notes.push(at_line(title.0, line)(Error::invalid("taken for a title")).to_string());
            }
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

/// Counts and spools the requests from `line` on. Those of a recording keep their order.
fn take_in(
    lines: &mut Lines<'_>,
    line: &mut String,
    mut parser: Parser,
    is_recording: bool,
) -> Result<(Census, Spool)> {
    let format = parser.format;
    let (mut census, mut spooler) = (
        Census::default(),
        Spooler::new(!is_recording && !format.is_closed())?,
    );
    loop {
        let take = |parsed: Line<'_>| match parsed {
            Line::Request(row) => {
                let (time, device) = census.count(&row, format)?;
                let mut record = Record::new(
                    time,
                    lines.number,
                    if is_recording { row.waited } else { 0.0 },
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
            .parse(&cells(line, parser.separator))
            .and_then(take)
            .map_err(at_line(lines.number, line))?;
        if !lines.next(line)? {
            break;
        }
    }
    if census.is_empty() {
        return Err(Error::invalid("it has no request that moves data"));
    }
    Ok((census, spooler.finish()?))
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
        let (parser, named_unit) = find_start(&mut lines, &mut line, reading, &mut notes)?;
        let (mut format, [.., start_column, done_column, member_column]) =
            (parser.format, parser.columns);
        let is_served_order = start_column.is_some();
        let is_recording = is_served_order
            && done_column.is_some()
            && (member_column.is_none() || reading.device.is_some());
        let (census, spool) = take_in(&mut lines, &mut line, parser, is_recording)?;
        let given_unit = reading.time_unit.or(named_unit);
        if (format, reading.format, given_unit) == (Format::DiskSim, None, None) {
            let (evident, reason) = census.format_by_evidence()?;
            format = evident;
            notes.push(reason);
        }
        let (time_unit, (seats, tally)) = (
            given_unit.unwrap_or(format.time_unit()),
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
        let devices = seats.iter().flatten().count();
        notes.extend(remarks(format, &tally, devices, census.without_data));
        if tally.late.0 > 0 && !format.is_closed() && !is_served_order {
            notes.push(format!(
                "out of order by up to {:.3} ms, and sorted in: {}",
                tally.late.1 / time_unit.per_ms(),
                show_count(tally.late.0, "request")
            ));
        }
        let service_ms =
            tally.recorded.iter().sum::<f64>() / tally.requests as f64 / time_unit.per_ms();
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
            recorded_service_ms: is_recording.then_some(service_ms),
            spool,
            seats,
            origin: if keeps_times { 0.0 } else { tally.times.0 },
        })
    }

    /// The same requests as they arrived, for a scheduler to order.
    pub fn by_arrival(&self) -> Result<Self> {
        let mut spooler = Spooler::new(true)?;
        self.spool
            .records()
            .try_for_each(|record| spooler.push(record?.unheld()))?;
        Ok(Self {
            summary: self.summary.clone(),
            recorded_service_ms: None,
            spool: spooler.finish()?,
            seats: self.seats.clone(),
            ..*self
        })
    }

    pub fn requests(&self) -> impl Iterator<Item = Result<Request>> {
        let per_ms = self.summary.time_unit.per_ms();
        let request = move |record: Record| {
            let seat =
                self.seats[usize::from(record.device)].filter(|seat| seat.event == record.event)?;
            Some(Request {
                offset: seat.start + record.offset,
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
        (devices > 1 && format == Format::Log).then(|| {
            "these are the accesses of a box's members, and not the requests that the box got"
                .to_owned()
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
