//! Times that are written as dates or as times of day. They become seconds.

use std::time::UNIX_EPOCH;

use super::row::{Timestamp, time, whole, wrong};
use crate::error::Result;

const DAY_S: u64 = 24 * 60 * 60;

/// Times of day start again at midnight, so this counts the days.
#[derive(Clone, Default)]
pub(super) struct Calendar {
    last_second: u64,
}

impl Calendar {
    pub fn parse(&mut self, cell: &str) -> Result<Timestamp> {
        let is_time_of_day = cell.find(':').is_some_and(|at| at <= 2);
        let at = if is_time_of_day {
            self.time_of_day(cell)
        } else {
            date(cell)
        };
        at.ok_or_else(|| {
            wrong(
                "time",
                cell,
                "a number, a time of day, or a date such as 2024-03-01 23:59:59.995",
            )
        })
    }

    fn time_of_day(&mut self, cell: &str) -> Option<Timestamp> {
        let [hours, minutes, seconds] = Vec::from_iter(cell.split(':'))[..] else {
            return None;
        };
        let at = time(seconds).ok()?;
        let parts = [whole("", hours).ok()?, whole("", minutes).ok()?, at.0];
        if parts.iter().any(|&part| part > 60) {
            return None;
        }
        let of_day = parts.iter().fold(0, |sum, part| sum * 60 + part);
        let days = (self.last_second + DAY_S / 2).saturating_sub(of_day) / DAY_S;
        self.last_second = days * DAY_S + of_day;
        Some(Timestamp(self.last_second, at.1))
    }
}

/// The year comes first, because the order of the day and the month is otherwise unknown.
fn date(cell: &str) -> Option<Timestamp> {
    let text = cell.to_uppercase().replace('/', "-").replace(',', ".");
    let text = text.trim_end_matches(" UTC");
    let (local, east_s) = match text.rfind(['+', '-']).filter(|&at| at > "2024-03-01".len()) {
        Some(at) => (text[..at].trim_end(), zone_s(&text[at..])?),
        None => (text, 0),
    };
    let since = humantime::parse_rfc3339_weak(local)
        .ok()?
        .duration_since(UNIX_EPOCH)
        .ok()?;
    let seconds = since.as_secs().checked_add_signed(-east_s)?;
    Some(Timestamp(seconds, f64::from(since.subsec_nanos()) / 1e9))
}

/// Of `+01:00`, `-0530` or `+01`.
fn zone_s(zone: &str) -> Option<i64> {
    let digits = zone.replace(':', "");
    let number = i64::from(digits.parse::<i16>().ok()?);
    match digits.len() {
        3 => Some(number * 3600),
        5 => Some(number / 100 * 3600 + number % 100 * 60),
        _ => None,
    }
}
