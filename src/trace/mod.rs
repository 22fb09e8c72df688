//! Block traces. One pass checks every line and spools the requests; runs stream from the spool.

mod blkparse;
mod detect;
mod formats;
mod header;
mod lines;
mod options;
mod request;
mod row;
mod spool;
mod statistics;
#[cfg(test)]
mod tests;

use std::{fs::File, io::Read, path::Path};

use serde::Serialize;

use self::{
    detect::FirstLine,
    formats::Parser,
    lines::{Lines, cells},
    row::Line,
    spool::{Record, Spool, Spooler},
    statistics::{DevicePlacement, DeviceStatistics, TraceStatistics},
};
use crate::{
    error::{Error, Result},
    model::Op,
    text::{printable, show_path},
    units::show_count,
};

pub(crate) use formats::{TimeUnit, TraceFormat};
pub(crate) use options::TraceOptions;
pub(crate) use request::Request;

/// More lines than this before the first request are no title.
const MAX_TITLES: usize = 20;

/// Past this, an `f64` of milliseconds no longer resolves a microsecond: about 30 years.
const MAX_DURATION_MS: f64 = 1e12;

/// What was understood.
#[derive(Debug, Clone, PartialEq, Serialize)]
pub(crate) struct TraceSummary {
    pub format: TraceFormat,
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
    placements: Vec<Option<DevicePlacement>>,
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
    options: &TraceOptions,
    notes: &mut Vec<String>,
) -> Result<(Parser, Option<TimeUnit>)> {
    let mut title = (0, String::new());
    while notes.len() <= MAX_TITLES && lines.next(line)? {
        match detect::examine(line, options).map_err(at_line(lines.number, line))? {
            FirstLine::Header(parser) if lines.next(line)? => return Ok((parser, None)),
            FirstLine::Header(_) => return Err(Error::invalid("it has a header and no request")),
            FirstLine::Data(parser) => {
                let unit = header::check_foreign(&cells(&title.1, parser.separator), parser.format);
                return Ok((parser, unit.map_err(at_line(title.0, &title.1))?));
            }
            FirstLine::Title => {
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
fn spool_requests(
    lines: &mut Lines<'_>,
    line: &mut String,
    mut parser: Parser,
    is_recording: bool,
) -> Result<(TraceStatistics, Spool)> {
    let format = parser.format;
    let (mut statistics, mut spooler) = (
        TraceStatistics::default(),
        Spooler::new(!is_recording && !format.is_closed())?,
    );
    loop {
        let take = |parsed: Line<'_>| match parsed {
            Line::Request(row) => {
                let (time, device) = statistics.count(&row, format)?;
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
                statistics.without_data += u64::from(matches!(other, Line::NoData));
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
    if statistics.is_empty() {
        return Err(Error::invalid("it has no request that moves data"));
    }
    Ok((statistics, spooler.finish()?))
}

impl Trace {
    /// `-` is standard input.
    pub fn read(path: &Path, options: &TraceOptions) -> Result<Self> {
        if path == Path::new("-") {
            return Self::from_stream(Box::new(std::io::stdin()), options)
                .map_err(|error| error.about("the trace on standard input"));
        }
        let file = File::open(path).map_err(|cause| {
            Error::io(format!("cannot open the trace {}", show_path(path)), cause)
        })?;
        Self::from_stream(Box::new(file), options).map_err(|error| error.about(show_path(path)))
    }

    pub fn from_stream(source: Box<dyn Read + '_>, options: &TraceOptions) -> Result<Self> {
        let (mut lines, mut line, mut notes) = (Lines::new(source)?, String::new(), Vec::new());
        let (parser, named_unit) = find_start(&mut lines, &mut line, options, &mut notes)?;
        let (mut format, [.., start_column, done_column, member_column]) =
            (parser.format, parser.columns);
        let is_served_order = start_column.is_some();
        let is_recording = is_served_order
            && done_column.is_some()
            && (member_column.is_none() || options.device.is_some());
        let (statistics, spool) = spool_requests(&mut lines, &mut line, parser, is_recording)?;
        let given_unit = options.time_unit.or(named_unit);
        if (format, options.format, given_unit) == (TraceFormat::DiskSim, None, None) {
            let (evident, reason) = statistics.format_by_evidence()?;
            format = evident;
            notes.push(reason);
        }
        let (time_unit, (placements, totals)) = (
            given_unit.unwrap_or(format.time_unit()),
            statistics.place_devices(options.device.as_deref())?,
        );
        // A log keeps its own times, so that its replay can be laid beside it.
        let keeps_times = format.is_closed()
            || (format == TraceFormat::Log && totals.times.0 / time_unit.per_ms() < 1e9);
        let duration_ms = if format.is_closed() {
            totals.times.2
        } else {
            totals.times.1 - totals.times.0
        } / time_unit.per_ms();
        if duration_ms > MAX_DURATION_MS {
            return Err(Error::invalid(format!(
                "with times in {time_unit} it lasts more than the limit of 30 years; check --time-unit"
            )));
        }
        let devices = placements.iter().flatten().count();
        notes.extend(notes_about(
            format,
            &totals,
            devices,
            statistics.without_data,
        ));
        if totals.late.0 > 0 && !format.is_closed() && !is_served_order {
            notes.push(format!(
                "out of order by up to {:.3} ms, and replayed in the order of their times: {}",
                totals.late.1 / time_unit.per_ms(),
                show_count(totals.late.0, "request")
            ));
        }
        let service_ms =
            totals.recorded.iter().sum::<f64>() / totals.requests as f64 / time_unit.per_ms();
        Ok(Self {
            summary: TraceSummary {
                format,
                time_unit,
                requests: totals.requests,
                devices,
                duration_ms,
                notes,
            },
            is_closed: format.is_closed(),
            recorded_service_ms: is_recording.then_some(service_ms),
            spool,
            placements,
            origin: if keeps_times { 0.0 } else { totals.times.0 },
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
            placements: self.placements.clone(),
            ..*self
        })
    }

    pub fn requests(&self) -> impl Iterator<Item = Result<Request>> {
        let per_ms = self.summary.time_unit.per_ms();
        let request = move |record: Record| {
            let placement = self.placements[usize::from(record.device)]
                .filter(|placement| placement.event == record.event)?;
            Some(Request {
                offset: placement.start + record.offset,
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

fn notes_about(
    format: TraceFormat,
    totals: &DeviceStatistics,
    devices: usize,
    without_data: u64,
) -> impl Iterator<Item = String> {
    let mean_ms = |sum_us: f64, count: u64| sum_us / 1e3 / count.max(1) as f64;
    let [reads_us, writes_us] = totals.recorded;
    let notes_about = [
        (devices > 1).then(|| {
            format!("its {devices} devices are laid side by side; --trace-device picks one")
        }),
        (devices > 1 && format == TraceFormat::Log).then(|| {
            "this log holds the accesses of each member of an enclosure or a hybrid, not the requests that it received"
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
        (format == TraceFormat::Validation).then(|| {
            format!(
                "the real drive took {:.3} ms on average: {:.3} for reads and {:.3} for writes",
                mean_ms(reads_us + writes_us, totals.requests),
                mean_ms(reads_us, totals.reads),
                mean_ms(writes_us, totals.requests - totals.reads)
            )
        }),
    ];
    notes_about.into_iter().flatten()
}
