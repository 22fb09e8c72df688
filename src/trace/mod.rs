//! Block traces. One pass checks every entry and spools the requests; runs stream from the spool.

mod advice;
mod archive;
mod cells;
mod clock;
mod dates;
mod detect;
mod formats;
mod input;
mod options;
mod reading;
mod request;
mod response;
mod row;
mod source;
mod spool;
mod statistics;
mod summary;
#[cfg(test)]
mod tests;
mod thousands;

use std::path::PathBuf;

use itertools::{Either, Itertools};

use self::{
    input::missing_processor,
    reading::Reading,
    source::{name_of, read_files},
    spool::{Record, Spool, Spooler},
    statistics::DevicePlacement,
    summary::{notes_about, settle_time_unit},
};
use crate::error::{Error, Result};

pub(crate) use clock::TimeUnit;
pub(crate) use formats::{Column, FORMATS, Format, OpCodes, Pacing, SizeUnit};
pub(crate) use input::trace_files;
pub(crate) use options::TraceOptions;
pub(crate) use request::Request;
pub use response::Response;
pub(crate) use response::ResponseStatistics;
pub(crate) use summary::{Recorded, TraceSummary};

/// Past this, an `f64` of milliseconds no longer resolves a microsecond: about 30 years.
const MAX_DURATION_MS: f64 = 1e12;

/// The mean responses of real devices.
const LIKELY_RESPONSE_MS: std::ops::Range<f64> = 0.005..1000.0;

#[derive(Debug)]
pub(crate) struct Trace {
    pub summary: TraceSummary,
    /// Of a log that says when one drive served each request, the mean service time. Its requests
    /// keep their order and their start times.
    pub recorded_service_ms: Option<f64>,
    spool: Spool,
    placements: Vec<Option<DevicePlacement>>,
    origin: f64,
    spreads: bool,
}

impl Trace {
    /// `-` is standard input. Only blktrace's files may be several.
    pub fn read(paths: &[PathBuf], options: &TraceOptions) -> Result<Self> {
        options.check()?;
        let files = trace_files(paths)?;
        let trace = read_files(&files, options).and_then(|mut reading| {
            let missing = missing_processor(&files).filter(|_| reading.format.name == "blktrace");
            reading.notes.extend(missing.map(|cpu| {
                format!("the file of processor {cpu} is missing, and its requests with it")
            }));
            Self::new(reading, options)
        });
        trace.map_err(|error| error.about(name_of(&files)))
    }

    #[cfg(any(test, feature = "internals"))]
    pub fn from_stream(
        source: Box<dyn std::io::Read + '_>,
        options: &TraceOptions,
    ) -> Result<Self> {
        options.check()?;
        Self::new(source::read_stream(source, options)?, options)
    }

    fn new(mut reading: Reading, options: &TraceOptions) -> Result<Self> {
        if reading.statistics.is_empty() {
            let error = Error::invalid("it has no request that moves data");
            return Err(match reading.format.table() {
                Some(_) => error.advise_flags("--op-codes READ,WRITE names other codes for them"),
                None => error,
            });
        }
        let (format, time_unit) = settle_time_unit(&mut reading)?;
        let (placements, totals) = reading
            .statistics
            .place_devices(options.device.as_deref())?;
        let (first, last, sum) = totals.times;
        let per_ms = time_unit.per_ms();
        let (origin, duration) = match format.pacing() {
            Pacing::Pauses => (0.0, sum),
            Pacing::OneAtATime => (0.0, last),
            // A log keeps its own times, so that its replay can be laid beside it.
            Pacing::Open if format.is_request_log() && first / per_ms < 1e9 => (0.0, last - first),
            Pacing::Open => (first, last - first),
        };
        if duration / per_ms > MAX_DURATION_MS {
            return Err(Error::invalid(format!(
                "with times in {time_unit} it lasts more than the limit of 30 years"
            ))
            .advise_flags("check --time-unit, and whether its clock wraps"));
        }
        let mean = |sum: f64| sum / totals.requests as f64;
        let mut summary = TraceSummary {
            format,
            time_unit,
            requests: totals.requests,
            devices: placements.iter().flatten().count(),
            duration_ms: duration / per_ms,
            mean_request_bytes: mean(totals.bytes as f64),
            read_share: mean(totals.reads as f64),
            whole_seconds: format.pacing() == Pacing::Open
                && !reading.is_served_order
                && reading.statistics.has_whole_seconds(time_unit),
            recorded: None,
            notes: std::mem::take(&mut reading.notes),
        };
        let notes = notes_about(&reading, &summary, &totals, options.spreads);
        summary.notes.extend(notes);
        let mut trace = Self {
            summary,
            recorded_service_ms: reading
                .is_recording
                .then_some(mean(totals.service) / per_ms),
            spool: reading.spooler.finish()?,
            placements,
            origin,
            spreads: false,
        };
        if reading.has_responses {
            trace.summarize_responses(reading.time_units.1)?;
        }
        if options.spreads {
            trace.spread()?;
        }
        Ok(trace)
    }

    fn summarize_responses(&mut self, given_unit: Option<TimeUnit>) -> Result<()> {
        let unit = given_unit.unwrap_or(self.summary.time_unit);
        let response = |(record, _): (Record, u64)| {
            Some((
                record.op(),
                (record.response()? / unit.per_ms()).min(MAX_DURATION_MS),
            ))
        };
        let recorded = Recorded::of(self.records().filter_map_ok(response))?;
        if let Some(recorded) =
            recorded.filter(|_| given_unit.is_none() && self.summary.format.is_any_table())
        {
            let mean_ms = recorded.response_ms.summary.mean;
            if !LIKELY_RESPONSE_MS.contains(&mean_ms) {
                let note = format!(
                    "in {unit}, as its times are, its responses would take {mean_ms:.6} ms on average, so they are left out; give --response-unit"
                );
                self.summary.notes.push(note);
                return Ok(());
            }
            self.summary.notes.push(format!("its responses are taken to be in {unit}, as its times are; --response-unit overrides that"));
        }
        let notes = recorded.map(|recorded| recorded.notes(&self.summary));
        self.summary.notes.extend(notes.into_iter().flatten());
        self.summary.recorded = recorded;
        Ok(())
    }

    fn spread(&mut self) -> Result<()> {
        if !self.summary.whole_seconds {
            return Err(Error::invalid(
                "its times are not whole seconds; leave out --spread",
            ));
        }
        self.spreads = true;
        let times = self.requests().map_ok(|request| request.time_ms);
        let ends = times.process_results(|times| times.minmax().into_option())?;
        self.summary.duration_ms = ends.map_or(0.0, |(first_ms, last_ms)| last_ms - first_ms);
        Ok(())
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

    /// The records of the devices that are used, each with where its device starts.
    fn records(&self) -> impl Iterator<Item = Result<(Record, u64)>> {
        self.spool.records().filter_map_ok(|record| {
            let placement = self.placements[usize::from(record.device)]?;
            record
                .is_of(placement.event)
                .then_some((record, placement.start))
        })
    }

    fn as_recorded(&self) -> impl Iterator<Item = Result<Request>> {
        let per_ms = self.summary.time_unit.per_ms();
        self.records().filter_map_ok(move |(record, start)| {
            (record.bytes > 0).then(|| Request {
                offset: start + record.offset,
                time_ms: (record.time() - self.origin) / per_ms,
                held_ms: (record.held() / per_ms).clamp(0.0, MAX_DURATION_MS),
                op: record.op(),
                bytes: record.bytes.into(),
            })
        })
    }

    pub fn requests(&self) -> impl Iterator<Item = Result<Request>> {
        if !self.spreads {
            return Either::Left(self.as_recorded());
        }
        // A second reader runs ahead and counts, because one second may have any number of requests.
        let seconds = self
            .as_recorded()
            .map_ok(|request| request.time_ms)
            .dedup_with_count();
        let delays_ms = seconds.flat_map(|(count, second)| {
            (0..count).map(move |nth| second.clone().map(|_| 1e3 * nth as f64 / count as f64))
        });
        Either::Right(
            self.as_recorded()
                .zip(delays_ms)
                .map(|(request, delay_ms)| {
                    let request = request?;
                    Ok(Request {
                        time_ms: request.time_ms + delay_ms?,
                        ..request
                    })
                }),
        )
    }
}
