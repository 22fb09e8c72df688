//! The output of BCC's biosnoop, which prints a request when it completes.

use super::block_events::rwbs;
use crate::{
    error::{Error, Result},
    trace::{
        dates::Calendar,
        row::{Line, Row, Timestamp, duration, is_any, time, whole, wrong},
    },
};

#[derive(Clone, Default)]
pub(in crate::trace) struct Biosnoop {
    /// With `-t` the times are those of the day.
    calendar: Calendar,
}

impl Biosnoop {
    /// A program's name may have spaces, and options add columns between the size and the latency.
    pub fn parse<'a>(&mut self, cells: &[&'a str]) -> Result<Line<'a>> {
        match cells {
            [_, lost, _, _] if is_any(lost, &["lost"]) => return Ok(Line::Lost),
            [lost, _, _, ..] if is_any(lost, &["lost"]) => return Ok(Line::Lost),
            ["^C"] => return Ok(Line::Remark),
            _ => {}
        }
        let is_integer = |cell: &str| cell.parse::<i128>().is_ok();
        let starts_request = |&nth: &usize| {
            matches!(cells[nth - 2..], [pid, disk, kind, sector, bytes, _, ..]
                if (is_integer(pid) != is_integer(disk))
                    && rwbs(kind).is_ok()
                    && !is_any(kind, &["read"])
                    && is_integer(sector)
                    && is_integer(without_pattern(bytes)))
        };
        let found = (3..cells.len()).rev().take(6).find(starts_request);
        let Some(&[disk, kind, sector, bytes, .., latency]) = found.map(|nth| &cells[nth - 1..])
        else {
            return Err(Error::invalid(
                "biosnoop prints time, program, pid, disk, R or W, sector, bytes and latency",
            ));
        };
        let done = self.completion(cells[0].trim_start_matches("^C"))?;
        let latency_s = duration("latency", latency)? / 1e3;
        let bytes = whole("size", without_pattern(bytes))?;
        // A part of a sector is the answer to a command, as when the kernel polls a drive for its medium.
        let Some(op) = rwbs(kind)?.filter(|_| bytes > 0 && bytes.is_multiple_of(512)) else {
            return Ok(Line::NoData);
        };
        if ["-1", "18446744073709551615"].contains(&sector) {
            return Ok(Line::Incomplete);
        }
        let row = Row {
            time: Timestamp(done.0, done.1 - latency_s),
            response: Some(latency_s),
            // Where biosnoop does not know the disk, it prints nothing.
            device: if is_integer(disk) { "?" } else { disk }.into(),
            op,
            ..Row::default()
        };
        row.at((whole("address", sector)?, 512), (bytes, 1))
            .map(Line::Request)
    }

    fn completion(&mut self, cell: &str) -> Result<Timestamp> {
        if !cell.contains(['.', ',']) {
            return Err(wrong("time", cell, "seconds with a fraction"));
        }
        if cell.contains(':') {
            self.calendar.parse(cell)
        } else {
            time(cell)
        }
    }
}

/// With `-P`, a size of seven digits touches the letter for the pattern.
fn without_pattern(size: &str) -> &str {
    size.strip_suffix(['R', 'S', 'r', 's']).unwrap_or(size)
}
