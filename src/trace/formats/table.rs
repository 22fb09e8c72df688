//! One line of a table as a request.

use std::borrow::Cow;

use super::{
    block_events::rwbs,
    catalog::Format,
    columns::{Column, OpCodes, Ops, Table},
};
use crate::{
    error::{Error, Result},
    model::Op,
    trace::{
        dates::Calendar,
        row::{
            Line, Row, Timestamp, duration, is_any, op, time, whole, without_zero_fraction, wrong,
        },
        thousands::Thousands,
    },
};

#[derive(Clone)]
pub(in crate::trace) struct TableParser {
    format: &'static Format,
    pub table: Table,
    /// The bytes in one unit of the offset, and in one of the size.
    pub units: (u64, u64),
    /// How many cells the header or the first line has. A cell too many or too few shifts the others.
    pub width: Option<usize>,
    /// Every bit that DiskSim's flags have had.
    pub flags_seen: u32,
    /// The whole part of the last time, and whether it could have had a mark between thousands.
    last_time: (u64, bool),
    /// The first line decides.
    pub has_dates: Option<bool>,
    calendar: Calendar,
    thousands: Thousands,
    pause: f64,
}

/// The operation, or what the line is if it has none that moves data.
type Operation = std::result::Result<Op, Line<'static>>;

fn scsi(cell: &str) -> Result<Operation> {
    match u8::from_str_radix(without_zero_fraction(cell).trim_start_matches("0x"), 16) {
        Ok(0x08 | 0x28 | 0x88 | 0xa8) => Ok(Ok(Op::Read)),
        Ok(0x0a | 0x2a | 0x2e | 0x8a | 0x8e | 0xaa | 0xae) => Ok(Ok(Op::Write)),
        Ok(_) => Ok(Err(Line::NoData)),
        Err(_) => Err(wrong("operation", cell, "a SCSI code such as 28 or 2a")),
    }
}

fn any_word(cell: &str) -> Result<Operation> {
    let without_data = [
        "flush", "sync", "fsync", "discard", "trim", "unmap", "erase",
    ];
    match op(cell) {
        Ok(op) => Ok(Ok(op)),
        _ if is_any(cell, &["rd", "diskread"]) => Ok(Ok(Op::Read)),
        _ if is_any(cell, &["wr", "diskwrite"]) => Ok(Ok(Op::Write)),
        _ if is_any(cell, &without_data) => Ok(Err(Line::NoData)),
        Err(error) => match rwbs(cell) {
            Ok(op) => Ok(op.ok_or(Line::NoData)),
            Err(_) if time(cell).is_ok() => Err(error.advise_flags(
                "traces differ in which number is a read, so give --op-codes 1,0 if it is 1 or --op-codes 0,1 if it is 0",
            )),
            Err(_) => Err(error.advise_flags("--op-codes READ,WRITE names other codes")),
        },
    }
}

fn is_code(cell: &str, code: &str) -> bool {
    cell.eq_ignore_ascii_case(code)
        || [("1", "true"), ("0", "false")]
            .iter()
            .any(|truth| truth.0 == code && is_any(cell, &[truth.1]))
}

/// Traces leave out the response of a request that did not complete, each in its own way.
fn response(cell: &str) -> Result<Option<f64>> {
    if is_any(cell, &["", "-", "-1", "na", "n/a", "nan", "null", "none"]) {
        return Ok(None);
    }
    duration("response", cell).map(Some)
}

fn address(cell: &str) -> Result<u64> {
    let hexadecimal = cell
        .strip_prefix("0x")
        .and_then(|digits| u64::from_str_radix(digits, 16).ok());
    hexadecimal.map_or_else(|| whole("address", cell), Ok)
}

fn joined<'a>(before: Option<Cow<'a, str>>, part: Cow<'a, str>) -> Option<Cow<'a, str>> {
    Some(match before {
        Some(before) => format!("{before}:{part}").into(),
        None => part,
    })
}

impl TableParser {
    pub fn new(format: &'static Format, table: Table) -> Self {
        Self {
            format,
            units: (table.offset_unit.bytes(512), table.size_unit.bytes(512)),
            table,
            width: None,
            flags_seen: 0,
            last_time: (0, false),
            has_dates: None,
            calendar: Calendar::default(),
            thousands: Thousands::default(),
            pause: 0.0,
        }
    }

    pub fn expected_cells(&self) -> usize {
        self.width.unwrap_or(self.table.columns.len())
    }

    /// A size in kilobytes could have decimals.
    fn learn_thousands(&mut self, cells: &[&str]) -> Result<()> {
        for (column, cell) in self.table.columns.iter().zip(cells) {
            match column {
                Column::Offset => self.thousands.learn(cell, self.units.0 <= 512)?,
                Column::Size => self.thousands.learn(cell, self.units.1 <= 512)?,
                Column::WholeTime => self.thousands.learn(cell, true)?,
                Column::Time | Column::Response => self.thousands.learn(cell, false)?,
                Column::Program => break,
                _ => {}
            }
        }
        Ok(())
    }

    pub fn parse<'a>(&mut self, cells: &[&'a str], separator: char) -> Result<Line<'a>> {
        let mut row = Row::default();
        let mut device = None;
        let mut times = [None; 2];
        let mut operation = Err(Line::NoData);
        let mut offset = "";
        let mut size = "";
        let mut rest = cells.iter().copied();
        let surplus = self.surplus(cells, separator)?;
        self.learn_thousands(cells)?;
        for nth in 0..self.table.columns.len() {
            let column = self.table.columns[nth];
            let cell = rest.next().unwrap_or_default();
            match (column, cell) {
                (Column::Time | Column::Offset | Column::Size, "") => Err(self.missing(column))?,
                (Column::Time, _) => {
                    let cell = self.thousands.remove(cell, separator)?;
                    row.time = self.arrival(&cell)?;
                }
                (Column::WholeTime, _) => {
                    row.time = Timestamp(
                        whole("time", &self.thousands.remove(cell, separator)?)?,
                        0.0,
                    )
                }
                (Column::Pause, _) => {
                    row.time.1 = std::mem::replace(&mut self.pause, duration("pause", cell)?)
                }
                (Column::Op, _) => operation = self.operation(cell)?,
                (Column::Offset, _) => offset = cell,
                (Column::Size, _) => size = cell,
                (Column::Response, _) => {
                    row.response = response(&self.thousands.remove(cell, separator)?)?
                }
                (Column::Skip, _) | (Column::Device | Column::Start | Column::Done, "") => {}
                (Column::Host, _) => device = joined(device, cell.to_lowercase().into()),
                (Column::Device, _) => device = joined(device, without_zero_fraction(cell).into()),
                (Column::DeviceNumber, _) => {
                    whole("device", cell)?;
                    device = joined(device, without_zero_fraction(cell).into());
                }
                (Column::Start, _) => {
                    times[0] = Some(time(&self.thousands.remove(cell, separator)?)?)
                }
                (Column::Done, _) => {
                    times[1] = Some(time(&self.thousands.remove(cell, separator)?)?)
                }
                (Column::Access, _) => row.access = whole("access", cell).ok(),
                (Column::Number, _) => whole("cell", cell).map(drop)?,
                (Column::Version, _) if matches!(without_zero_fraction(cell), "1" | "2") => {}
                (Column::Version, _) => Err(wrong("version", cell, "1 or 2"))?,
                (Column::Program, _) => rest.by_ref().take(surplus).for_each(drop),
            }
        }
        self.check_width(cells, separator)?;
        let [start, done] = times;
        row.service = start.zip(done).map(|(start, done)| done.since(start));
        row.waited = start.map_or(0.0, |start| start.since(row.time));
        row.response = row.response.or(done.map(|done| done.since(row.time)));
        row.device = device.unwrap_or(row.device);
        row.op = match operation {
            Ok(op) => op,
            Err(line) => return Ok(line),
        };
        let row = row.at(
            (
                address(&self.thousands.remove(offset, separator)?)?,
                self.units.0,
            ),
            (
                whole("size", &self.thousands.remove(size, separator)?)?,
                self.units.1,
            ),
        )?;
        match row.bytes {
            1.. => Ok(Line::Request(row)),
            0 if self.table.has_empty_requests => Ok(Line::NoData),
            0 => Err(Error::invalid("the request has no sectors")),
        }
    }

    /// How many more cells than one a program's name takes. Refuses a line that has too few or too many.
    fn surplus(&self, cells: &[&str], separator: char) -> Result<usize> {
        let columns = &self.table.columns;
        if columns.contains(&Column::Program) {
            // A hash for each sector may follow, or none.
            let op_at = columns
                .iter()
                .position(|&column| column == Column::Op)
                .unwrap_or(0);
            let surplus = cells.iter().skip(op_at).position(|cell| op(cell).is_ok());
            return Ok(surplus.filter(|_| separator == ' ').unwrap_or(0));
        }
        // Empty cells at a line's end are not counted, and an empty response is no fault.
        let may_be_empty = separator != ' ' && columns.ends_with(&[Column::Response]);
        let is_short = cells.len() + usize::from(may_be_empty) < columns.len();
        let is_long = cells.len() > columns.len();
        if !self.table.is_open_ended && (is_short || is_long) {
            return Err(Error::invalid(format!(
                "the format {} has {} columns: {}",
                self.format,
                columns.len(),
                self.format.description
            )));
        }
        Ok(0)
    }

    fn check_width(&mut self, cells: &[&str], separator: char) -> Result<()> {
        let columns = &self.table.columns;
        if !self.table.is_open_ended {
            return Ok(());
        }
        // SPC's lines end as they like. One whole number after a whole time may be its decimals.
        if self.format.name == "spc" {
            return match cells.get(columns.len() - 1..) {
                Some([at, next])
                    if separator == ','
                        && [at, next].iter().all(|cell| cell.parse::<u64>().is_ok()) =>
                {
                    Err(wrong(
                        "time",
                        &format!("{at},{next}"),
                        "clear between commas; write it with a decimal point",
                    ))
                }
                _ => Ok(()),
            };
        }
        let width = *self.width.get_or_insert(cells.len().max(columns.len()));
        // Only cells that have a name may be empty.
        let may_end_early = columns.len() == width && separator != ' ';
        if cells.len() > width || (cells.len() < width && !may_end_early) {
            return Err(Error::invalid(format!(
                "it has {} cells, and the table has {width} columns",
                cells.len()
            )));
        }
        Ok(())
    }

    fn missing(&self, column: Column) -> Error {
        let names = match column {
            Column::Time => ["arrival_ms", "the time"],
            Column::Offset => ["lbn", "the offset"],
            _ => ["sectors", "the size"],
        };
        Error::invalid(format!(
            "{} is missing",
            names[usize::from(!self.format.is_request_log())]
        ))
    }

    fn operation(&mut self, cell: &str) -> Result<Operation> {
        match &self.table.ops {
            Ops::WordsOrBlank if cell.is_empty() => Ok(Err(Line::Incomplete)),
            Ops::Words
                if self.format.is_request_log() && is_any(cell, &["flush", "read-ahead"]) =>
            {
                Ok(Err(Line::Other))
            }
            Ops::Words | Ops::WordsOrBlank => op(cell).map(Ok),
            Ops::AnyWords => any_word(cell),
            Ops::Scsi => scsi(cell),
            Ops::Flags => {
                let flags =
                    u32::from_str_radix(without_zero_fraction(cell).trim_start_matches("0x"), 16)
                        .map_err(|_| wrong("flag", cell, "1 for a read or 0 for a write"))?;
                self.flags_seen |= flags;
                Ok(Ok(if flags & 1 == 1 { Op::Read } else { Op::Write }))
            }
            Ops::Codes(OpCodes(read, write)) => match without_zero_fraction(cell) {
                code if is_code(code, read) => Ok(Ok(Op::Read)),
                code if is_code(code, write) => Ok(Ok(Op::Write)),
                _ => Err(wrong(
                    "operation",
                    cell,
                    &format!("{read:?} for a read or {write:?} for a write"),
                )),
            },
        }
    }

    /// An arrival time. `1.000` after `990` has no decimal mark, but one between thousands.
    fn arrival(&mut self, cell: &str) -> Result<Timestamp> {
        let has_dates = self.has_dates.unwrap_or_else(|| cell.contains(':'));
        let at = if has_dates {
            self.calendar.parse(cell)?
        } else {
            time(cell)?
        };
        self.has_dates = Some(has_dates);
        let is_grouped = !has_dates
            && cell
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
}
