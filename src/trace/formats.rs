//! The trace formats: what one line of each says.

use super::{
    blkparse::Blkparse,
    row::{Line, Row, Timestamp, op, row, time, whole, without_zero_fraction, wrong},
};
use crate::{
    error::{Error, Result},
    model::Op,
    text::named,
};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum TraceFormat {
    Log,
    DiskSim,
    Validation,
    MqSim,
    Blkparse,
    Fio2,
    Fio3,
    Msr,
    Spc,
}

named!(TraceFormat, "trace format", {
    Log => "memsfs", DiskSim => "disksim", Validation => "disksim-validation", MqSim => "mqsim", Blkparse => "blkparse",
    Fio2 => "fio2", Fio3 => "fio3", Msr => "msr", Spc => "spc",
});

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum TimeUnit {
    Nanoseconds,
    Ticks,
    Microseconds,
    Milliseconds,
    Seconds,
}

named!(TimeUnit, "time unit", { Nanoseconds => "ns", Ticks => "100ns", Microseconds => "us", Milliseconds => "ms", Seconds => "s" });

impl TimeUnit {
    pub fn per_ms(self) -> f64 {
        [1e6, 1e4, 1e3, 1.0, 1e-3][self as usize]
    }
}

impl TraceFormat {
    pub(super) fn time_unit(self) -> TimeUnit {
        match self {
            Self::Log | Self::DiskSim => TimeUnit::Milliseconds,
            Self::MqSim => TimeUnit::Nanoseconds,
            Self::Blkparse | Self::Spc => TimeUnit::Seconds,
            Self::Validation | Self::Fio2 | Self::Fio3 => TimeUnit::Microseconds,
            Self::Msr => TimeUnit::Ticks,
        }
    }

    /// Whether its times are pauses between requests that follow each other.
    pub(super) fn is_closed(self) -> bool {
        matches!(self, Self::Validation | Self::Fio2)
    }
}

/// Where the request log's columns are: those of [`LOG_COLUMNS`], in that order.
pub(super) type Columns = [Option<usize>; 7];
pub(super) const LOG_COLUMNS: [&str; 7] = [
    "arrival_ms",
    "op",
    "lbn",
    "sectors",
    "start_ms",
    "done_ms",
    "member",
];

#[derive(Clone)]
pub(super) struct Parser {
    pub format: TraceFormat,
    pub separator: char,
    pub columns: Columns,
    pub header_cells: Option<usize>,
    first_cells: Option<usize>,
    /// The whole part of the last time, and whether it could have had a mark between thousands.
    last_time: (u64, bool),
    /// The request log counts in the device's sectors. All others have 512 bytes.
    log_sector_bytes: u64,
    pause: f64,
    blkparse: Blkparse,
}

impl Parser {
    pub fn new(format: TraceFormat, separator: char, log_sector_bytes: u64) -> Self {
        let columns = [Some(0), Some(1), Some(2), Some(3), None, None, None];
        Self {
            format,
            separator,
            columns,
            header_cells: None,
            first_cells: None,
            last_time: (0, false),
            log_sector_bytes,
            pause: 0.0,
            blkparse: Blkparse::default(),
        }
    }

    pub fn parse<'a>(&mut self, cells: &[&'a str]) -> Result<Line<'a>> {
        let expected = |columns: &str| {
            Err(Error::invalid(format!(
                "the format {} has {columns}",
                self.format
            )))
        };
        let row = match (self.format, cells) {
            (TraceFormat::Log, _) => self.log(cells)?,
            (TraceFormat::DiskSim | TraceFormat::MqSim, [at, device, lbn, sectors, flags]) => {
                let flags =
                    u32::from_str_radix(without_zero_fraction(flags).trim_start_matches("0x"), 16)
                        .map_err(|_| wrong("flag", flags, "1 for a read or 0 for a write"))?;
                whole("device", device)?;
                row(
                    self.arrival(at)?,
                    without_zero_fraction(device),
                    if flags & 1 == 1 { Op::Read } else { Op::Write },
                    (lbn, 512),
                    (sectors, 512),
                )?
            }
            (TraceFormat::DiskSim | TraceFormat::MqSim, _) => {
                return expected("five columns: time, device, sector, count and flags");
            }
            (TraceFormat::Validation, [way, _, lbn, sectors, took, gap]) => {
                let pause =
                    std::mem::replace(&mut self.pause, time(gap)?.since(Timestamp::default()));
                Row {
                    recorded: Some(time(took)?.since(Timestamp::default())),
                    ..row(
                        Timestamp(0, pause),
                        "0",
                        op(way)?,
                        (lbn, 512),
                        (sectors, 512),
                    )?
                }
            }
            (TraceFormat::Validation, _) => {
                return expected(
                    "six columns: R or W, a word, sector, count, service time and gap",
                );
            }
            (TraceFormat::Msr, [at, host, disk, way, offset, bytes, _]) => row(
                Timestamp(whole("time", at)?, 0.0),
                format!("{}:{}", host.to_lowercase(), without_zero_fraction(disk)),
                op(way)?,
                (offset, 1),
                (bytes, 1),
            )?,
            (TraceFormat::Msr, _) => {
                return expected(
                    "seven columns: time, host, disk, Read or Write, offset, size and response",
                );
            }
            (TraceFormat::Spc, [.., at, next])
                if cells.len() == 6
                    && self.separator == ','
                    && [at, next].iter().all(|cell| cell.parse::<u64>().is_ok()) =>
            {
                return Err(wrong(
                    "time",
                    &format!("{at},{next}"),
                    "clear between commas; write it with a decimal point",
                ));
            }
            (TraceFormat::Spc, [unit, lbn, bytes, way, at, ..]) => {
                whole("unit", unit)?;
                row(
                    self.arrival(at)?,
                    without_zero_fraction(unit),
                    op(way)?,
                    (lbn, 512),
                    (bytes, 1),
                )?
            }
            (TraceFormat::Spc, _) => {
                return expected("five columns or more: unit, sector, size, r or w, and time");
            }
            (TraceFormat::Fio2 | TraceFormat::Fio3, _) => return self.fio(cells),
            (TraceFormat::Blkparse, _) => return self.blkparse.parse(cells),
        };
        match (row.bytes, self.format) {
            (1.., _) => Ok(Line::Request(row)),
            // The public traces in these formats have a few.
            (0, TraceFormat::Msr | TraceFormat::Spc) => Ok(Line::NoData),
            (0, _) => Err(Error::invalid("the request has no sectors")),
        }
    }

    fn log<'a>(&mut self, cells: &[&'a str]) -> Result<Row<'a>> {
        let columns = self.columns;
        let cell = |nth: usize| {
            columns[nth]
                .and_then(|column| cells.get(column).copied())
                .filter(|cell| !cell.is_empty())
        };
        let needed = |nth: usize| {
            cell(nth).ok_or_else(|| Error::invalid(format!("{} is missing", LOG_COLUMNS[nth])))
        };
        let unit = self.log_sector_bytes;
        let row = row(
            self.arrival(needed(0)?)?,
            cell(6).map_or("0", without_zero_fraction),
            op(needed(1)?)?,
            (needed(2)?, unit),
            (needed(3)?, unit),
        )?;
        let [start, done] = [4, 5].map(|nth| cell(nth).map(time).transpose());
        let (start, done) = (start?, done?);
        // A cell too many or too few shifts the others. Only a header lets the last ones be empty.
        let width = *self
            .first_cells
            .get_or_insert(self.header_cells.unwrap_or(cells.len()));
        let may_end_early = self.header_cells.is_some() && !self.separator.is_whitespace();
        if cells.len() > width || (cells.len() < width && !may_end_early) {
            return Err(Error::invalid(format!(
                "it has {} cells, and the first line has {width}",
                cells.len()
            )));
        }
        Ok(Row {
            recorded: start.zip(done).map(|(start, done)| done.since(start)),
            waited: start.map_or(0.0, |start| start.since(row.time)),
            ..row
        })
    }

    /// An arrival time. `1.000` after `990` has no decimal mark, but one between thousands.
    fn arrival(&mut self, cell: &str) -> Result<Timestamp> {
        let at = time(cell)?;
        let is_grouped = cell
            .split_once(['.', ','])
            .is_some_and(|(_, rest)| rest.len() == 3)
            && (1..1000).contains(&at.0);
        let (before, was_grouped) = std::mem::replace(&mut self.last_time, (at.0, is_grouped));
        if is_grouped && !was_grouped && (10 * at.0..1000).contains(&before) {
            return Err(wrong(
                "time",
                cell,
                "unambiguous: its mark could separate thousands or decimals; write times without a thousands separator",
            ));
        }
        Ok(at)
    }

    /// A file's name may have spaces, so the line is read from its end.
    fn fio<'a>(&mut self, cells: &[&'a str]) -> Result<Line<'a>> {
        let is = |cell: &str, actions: &[&str]| {
            actions
                .iter()
                .any(|action| cell.eq_ignore_ascii_case(action))
        };
        let (at, rest) = match (self.format, cells) {
            (TraceFormat::Fio3, [first, _, _, last])
                if is(first, &["fio"]) && is(last, &["iolog"]) =>
            {
                return Err(Error::invalid(
                    "a second run starts here, with its clock at zero, because fio appends to a log; keep one run",
                ));
            }
            (_, [first, _, _, last]) if is(first, &["fio"]) && is(last, &["iolog"]) => {
                return Ok(Line::Other);
            }
            (TraceFormat::Fio3, [at, rest @ ..]) => (time(at)?, rest),
            _ => (Timestamp(0, self.pause), cells),
        };
        match rest {
            [_, .., action] if is(action, &["add", "open", "close"]) => Ok(Line::Other),
            [_, .., action, _, _]
                if is(action, &["sync", "datasync", "trim", "sync_file_range"]) =>
            {
                Ok(Line::NoData)
            }
            [_, .., action, microseconds, _] if is(action, &["wait"]) => {
                self.pause += whole("wait", microseconds)? as f64;
                Ok(Line::Other)
            }
            [file @ .., action, offset, bytes] if !file.is_empty() => {
                self.pause = 0.0;
                let row = row(at, file.join(" "), op(action)?, (offset, 1), (bytes, 1))?;
                Ok(if row.bytes == 0 {
                    Line::NoData
                } else {
                    Line::Request(row)
                })
            }
            _ => Err(Error::invalid(
                "an iolog has a file and an action, and for reads and writes an offset and a length",
            )),
        }
    }
}
