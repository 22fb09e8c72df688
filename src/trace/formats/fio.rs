//! fio's iologs, versions 2 and 3.

use crate::{
    error::{Error, Result},
    trace::row::{Line, Row, Timestamp, is_any, op, time, whole},
};

/// fio's manual has it discard shorter waits.
const LEAST_WAIT_US: u64 = 100;

const WITHOUT_DATA: [&str; 6] = [
    "sync",
    "datasync",
    "sync_file_range",
    "syncfs",
    "trim",
    "file_operation",
];

/// The version, if this is the first line of an iolog.
pub(in crate::trace) fn announced_version(cells: &[&str]) -> Option<u8> {
    match cells {
        [fio, _, version, iolog] if is_any(fio, &["fio"]) && is_any(iolog, &["iolog"]) => {
            version.parse().ok()
        }
        _ => None,
    }
}

#[derive(Clone)]
pub(in crate::trace) struct Fio {
    has_times: bool,
    /// In version 2 each `wait` counts from the one before, so their sum is the time.
    waited_us: u64,
}

impl Fio {
    pub fn new(version: u8) -> Self {
        Self {
            has_times: version >= 3,
            waited_us: 0,
        }
    }

    /// A file's name may have spaces, so the line is read from its end.
    pub fn parse(&mut self, cells: &[&str]) -> Result<Line<'static>> {
        let (at, rest) = match (announced_version(cells), cells) {
            (Some(_), _) if self.has_times => {
                return Err(Error::invalid(
                    "a second run starts here, with its clock at zero, because fio appends to a log; keep one run",
                ));
            }
            (Some(_), _) => return Ok(Line::Other),
            (None, [at, rest @ ..]) if self.has_times => (time(at)?, rest),
            _ => (Timestamp(self.waited_us, 0.0), cells),
        };
        match rest {
            [_, .., action] if is_any(action, &["add", "open", "close"]) => Ok(Line::Other),
            [_, .., action, microseconds, _] if is_any(action, &["wait"]) => {
                let wait_us = Some(whole("wait", microseconds)?).filter(|&us| us >= LEAST_WAIT_US);
                self.waited_us = self.waited_us.saturating_add(wait_us.unwrap_or(0));
                Ok(Line::Other)
            }
            [_, .., action, _, _] if is_any(action, &WITHOUT_DATA) => Ok(Line::NoData),
            // This covers the actions that a later fio adds.
            [_, .., action, _, "0"] if action.starts_with(char::is_alphabetic) => Ok(Line::NoData),
            [file @ .., action, offset, bytes] if !file.is_empty() => {
                let row = Row {
                    time: at,
                    device: file.join(" ").into(),
                    op: op(action)?,
                    ..Row::default()
                };
                let row = row.at((whole("address", offset)?, 1), (whole("size", bytes)?, 1))?;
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
