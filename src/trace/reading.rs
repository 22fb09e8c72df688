//! The one pass over a trace, which checks each entry, counts it and spools it.

use super::{
    clock::TimeUnit,
    detect::{Start, detect},
    formats::{BlktraceRecords, Column, Format, Pacing, SrtRecords, Syntax},
    input::{Lines, Stream, at_line},
    options::TraceOptions,
    row::{Line, Row, Timestamp},
    spool::{Record, Spooler, WINDOW},
    statistics::{TraceStatistics, may_be_picked},
};
use crate::error::{Error, Result};

/// In a format whose tool sorts its events, a step back by more than the first or ahead by more than
/// the second is a clock that wraps.
const CLOCK_STEP_S: (f64, f64) = (1.0, 365.0 * 86_400.0);

/// In any other, so is a step back by this much and beyond the spooler's window.
pub(super) const MAX_DISORDER_MS: f64 = 60_000.0;

/// The entries that are no requests.
#[derive(Default)]
pub(super) struct LeftOut {
    pub without_data: u64,
    pub incomplete: u64,
    /// The places where the tracer dropped events.
    pub gaps: u64,
}

pub(super) struct Reading {
    pub format: &'static Format,
    /// The units of the times and of the responses, where a flag or a header gives them.
    pub time_units: (Option<TimeUnit>, Option<TimeUnit>),
    /// Whether other tools write the same columns, perhaps in other units.
    pub is_guess: bool,
    /// Whether it is a request log that says when each request started.
    pub is_served_order: bool,
    /// Whether it also says when they ended, and is of one drive. It then keeps its order.
    pub is_recording: bool,
    pub has_responses: bool,
    pub statistics: TraceStatistics,
    pub left_out: LeftOut,
    pub spooler: Spooler,
    pub notes: Vec<String>,
    picked: Option<String>,
    origin: Option<Timestamp>,
    entries: u64,
    /// The access of a request log that further rows may add to.
    open_access: Option<Row<'static>>,
}

impl Reading {
    fn new(format: &'static Format, columns: &[Column], options: &TraceOptions) -> Result<Self> {
        let is_served_order = columns.contains(&Column::Start);
        let is_recording = is_served_order
            && columns.contains(&Column::Done)
            && (!columns.contains(&Column::Device) || options.device.is_some());
        let is_open = format.pacing() == Pacing::Open;
        Ok(Self {
            format,
            time_units: (options.time_unit, None),
            is_guess: false,
            is_served_order,
            is_recording,
            has_responses: false,
            statistics: TraceStatistics::default(),
            left_out: LeftOut::default(),
            spooler: Spooler::new(is_open && !is_recording)?,
            notes: Vec::new(),
            picked: options.device.clone(),
            origin: (format.is_request_log() || !is_open).then(Timestamp::default),
            entries: 0,
            open_access: None,
        })
    }

    pub fn of_text(start: Start, mut lines: Lines<'_>, options: &TraceOptions) -> Result<Self> {
        let mut detected = detect(start, &mut lines, options)?;
        let columns = detected
            .parser
            .table()
            .map_or(&[][..], |table| &table.table.columns);
        let response_unit = options.response_unit.or(detected.time_units.1);
        let mut reading = Self {
            time_units: match detected.has_dates {
                true => (Some(TimeUnit::Seconds), response_unit.or(options.time_unit)),
                false => (options.time_unit.or(detected.time_units.0), response_unit),
            },
            is_guess: detected.is_guess,
            notes: detected.notes,
            ..Self::new(detected.parser.format, columns, options)?
        };
        let mut take = |number: u64, line: &str| {
            let entry = detected.parser.parse(line);
            entry
                .and_then(|entry| reading.take(entry))
                .map_err(at_line(number, line))
        };
        detected
            .sample
            .into_iter()
            .try_for_each(|(number, line)| take(number, &line))?;
        let mut line = String::new();
        while lines.next(&mut line)? {
            if Some(&line) != detected.header.as_ref() {
                take(lines.number, &line)?;
            }
        }
        reading.close_access()?;
        Ok(reading)
    }

    fn binary(name: &str, options: &TraceOptions) -> Result<Self> {
        let format = Format::named(name);
        options.refuse_those_of_tables(format)?;
        if let Some(other) = options.format.filter(|&other| other != format) {
            return Err(Error::invalid(format!(
                "it is a binary file of {name}, and not in the format {other}; leave out --format"
            )));
        }
        Self::new(format, &[], options)
    }

    pub fn of_srt(file: Stream<'_>, options: &TraceOptions) -> Result<Self> {
        let mut reading = Self::binary("srt", options)?;
        SrtRecords::new(file)?.try_for_each(|entry| reading.take(entry?))?;
        Ok(reading)
    }

    /// Each file comes with its name.
    pub fn of_blktrace(files: Vec<(String, Stream<'_>)>, options: &TraceOptions) -> Result<Self> {
        let mut reading = Self::binary("blktrace", options)?;
        if files.len() > 1 {
            reading.notes.push(format!(
                "its {} files, one for each processor, are read together",
                files.len()
            ));
        }
        BlktraceRecords::new(files).try_for_each(|entry| reading.take(entry?))?;
        Ok(reading)
    }

    fn take(&mut self, entry: Line<'_>) -> Result<()> {
        match entry {
            Line::Request(row) if row.access.is_some() => {
                if !self
                    .open_access
                    .as_mut()
                    .is_some_and(|open| open.join(&row))
                {
                    self.close_access()?;
                    self.open_access = Some(row.into_owned());
                }
            }
            Line::Request(row) => return self.close_access().and_then(|()| self.spool(row)),
            Line::Completion(row) => return self.spool(Row { bytes: 0, ..row }),
            Line::NoData => self.left_out.without_data += 1,
            Line::Incomplete => self.left_out.incomplete += 1,
            Line::Lost => self.left_out.gaps += 1,
            Line::Other | Line::Remark => {}
        }
        Ok(())
    }

    fn close_access(&mut self) -> Result<()> {
        self.open_access
            .take()
            .map_or(Ok(()), |row| self.spool(row))
    }

    fn spool(&mut self, row: Row<'_>) -> Result<()> {
        let time = row.time.since(*self.origin.get_or_insert(row.time));
        let device = self.statistics.device(&row.device)?;
        self.entries += 1;
        self.has_responses |= row.response.is_some();
        let record = Record::new(&row, time, device, self.entries);
        if row.bytes > 0 {
            let step = self.statistics.count(&row, time, device);
            // Near its start, blkparse may print what other processors saw before its zero.
            let since_zero = row.time.since(Timestamp::default());
            if since_zero >= 0.0 || since_zero - step >= CLOCK_STEP_S.0 {
                self.check_step(step, &record)?;
            }
        }
        if !may_be_picked(&row.device, self.picked.as_deref()) {
            return Ok(());
        }
        self.spooler.push(if self.is_recording {
            record
        } else {
            record.unheld()
        })
    }

    fn check_step(&self, step: f64, record: &Record) -> Result<()> {
        if self.format.is_sorted() && !(-CLOCK_STEP_S.0..CLOCK_STEP_S.1).contains(&step) {
            let error = Error::invalid(format!(
                "the clock wraps or is reset at event {}, by {step:+.3} s",
                self.entries
            ));
            return Err(error.advise(match self.format.syntax {
                Syntax::Blktrace => {
                    "if these are several processors' files joined, name the files themselves"
                }
                _ => "simulate the parts before and after that on their own",
            }));
        }
        let unit = self.time_units.0.or(self.format.time_unit);
        let is_far_back = unit.is_some_and(|unit| -step / unit.per_ms() > MAX_DISORDER_MS);
        if is_far_back && self.spooler.is_beyond_window(record) {
            return Err(Error::invalid(format!(
                "its time is over a minute earlier than those of more than {WINDOW} lines before it"
            ))
            .advise(
                "if the clock wraps here, split the trace, and otherwise sort the trace by time",
            ));
        }
        Ok(())
    }
}
