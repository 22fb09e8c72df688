//! The units of time, and which of them a trace's times could be in.

use std::ops::Range;

use crate::{
    error::{Error, Result},
    text::named,
};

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

const USUAL_UNITS: [TimeUnit; 4] = [
    TimeUnit::Seconds,
    TimeUnit::Milliseconds,
    TimeUnit::Microseconds,
    TimeUnit::Nanoseconds,
];

/// From 2001 to 2039, counted from 1970.
const DATES_MS: Range<f64> = 1e12..2.2e12;

/// The mean gaps between requests that most workloads have.
const USUAL_GAP_MS: Range<f64> = 0.02..1000.0;

/// A million requests a second.
const IMPOSSIBLE_GAP_MS: f64 = 0.001;

/// A mean gap outside of these is worth a note.
const LIKELY_GAP_MS: Range<f64> = 0.01..1000.0;

/// A trace that is this idle is not taken to count from 1970, even if its first time looks so.
const MAX_DATED_GAP_MS: f64 = 10_000.0;

/// A mean gap below this many whole units would be beyond any device in nanoseconds. From the
/// second on, it would leave any device idle in milliseconds.
const DISKSIM_GAP: (f64, f64) = (200.0, 10_000.0);

/// What is known of a trace's times, in its own unit.
#[derive(Debug, Clone, Copy)]
pub(super) struct Times {
    pub first: f64,
    pub mean_gap: f64,
    pub has_fractions: bool,
}

fn either(reason: &str, [one, other]: [TimeUnit; 2]) -> Error {
    Error::invalid(reason).advise_flags(format!(
        "say which with --time-unit {one} or --time-unit {other}"
    ))
}

impl Times {
    /// The unit in which they would count from 1970, if any.
    pub fn dated_unit(self) -> Option<TimeUnit> {
        USUAL_UNITS.into_iter().find(|&unit| {
            DATES_MS.contains(&(self.first / unit.per_ms()))
                && self.mean_gap / unit.per_ms() < MAX_DATED_GAP_MS
        })
    }

    /// Holds the times against the `unit` that their columns suggest. Returns a note if they are unusual.
    pub fn confirm(self, unit: TimeUnit) -> Result<Option<String>> {
        let gap_ms = |unit: TimeUnit| self.mean_gap / unit.per_ms();
        let suggested = format!("its times could be in {unit}, as its columns suggest");
        let usual = USUAL_UNITS
            .into_iter()
            .find(|&other| USUAL_GAP_MS.contains(&gap_ms(other)));
        match (self.dated_unit(), usual) {
            _ if self.mean_gap == 0.0 => Ok(None),
            (Some(dated), _) if dated != unit => Err(either(
                &format!("{suggested}, or count {dated} since 1970"),
                [unit, dated],
            )),
            (_, Some(other)) if gap_ms(unit) < IMPOSSIBLE_GAP_MS => Err(either(
                &format!(
                    "{suggested}, but then over a million requests would come each second, so they may be in {other}"
                ),
                [unit, other],
            )),
            _ => Ok(self
                .unusual_note(unit)
                .or_else(|| self.other_unit_note(unit))),
        }
    }

    pub fn unusual_note(self, unit: TimeUnit) -> Option<String> {
        let gap_ms = self.mean_gap / unit.per_ms();
        (gap_ms > 0.0 && !LIKELY_GAP_MS.contains(&gap_ms)).then(|| {
            format!("its requests are {gap_ms:.6} ms apart on average; if its times are not in {unit}, give --time-unit")
        })
    }

    pub fn other_unit_note(self, unit: TimeUnit) -> Option<String> {
        let is_usual = |other: &TimeUnit| {
            *other != unit && USUAL_GAP_MS.contains(&(self.mean_gap / other.per_ms()))
        };
        let other = USUAL_UNITS.into_iter().find(is_usual)?;
        Some(format!(
            "times in {other} would be as usual as in {unit}; check the duration, and give --time-unit {other} if so"
        ))
    }

    /// Tells DiskSim's milliseconds from MQSim's nanoseconds, and says how.
    pub fn disksim_unit(self) -> Result<(TimeUnit, String)> {
        let apart = format!(
            "the times are whole numbers, {:.0} apart on average",
            self.mean_gap
        );
        let taken = |whose: &str| {
            format!("{apart}, so they are taken for {whose}; --time-unit overrides that")
        };
        match self.mean_gap {
            _ if self.has_fractions => Ok((TimeUnit::Milliseconds, "the times have fractions, so they are DiskSim's milliseconds and not MQSim's nanoseconds".to_owned())),
            gap if gap < DISKSIM_GAP.0 => Ok((TimeUnit::Milliseconds, taken("DiskSim's milliseconds"))),
            gap if gap >= DISKSIM_GAP.1 => Ok((TimeUnit::Nanoseconds, taken("MQSim's nanoseconds"))),
            _ => Err(either(
                &format!("{apart}, which could be DiskSim's milliseconds or MQSim's nanoseconds"),
                [TimeUnit::Milliseconds, TimeUnit::Nanoseconds],
            )),
        }
    }

    /// The only unit that fits a table that does not name one, and why.
    pub fn evident_unit(self) -> Result<(TimeUnit, String)> {
        let taken = |unit: TimeUnit, reason: &str| {
            Ok((
                unit,
                format!(
                    "the times are taken to be in {unit}, {reason}; --time-unit overrides that"
                ),
            ))
        };
        let is_usual = |unit: &TimeUnit| USUAL_GAP_MS.contains(&(self.mean_gap / unit.per_ms()));
        let usual = Vec::from_iter(USUAL_UNITS.into_iter().filter(is_usual));
        let apart = format!("its times are {:.6} apart on average", self.mean_gap);
        match (self.dated_unit(), &usual[..]) {
            (Some(unit), _) => taken(unit, "because they then count from 1970"),
            _ if self.mean_gap == 0.0 => taken(TimeUnit::Milliseconds, "and are all the same"),
            (_, &[unit]) => taken(
                unit,
                "because only that gives from 1 to 50,000 requests a second",
            ),
            (_, &[one, other]) => Err(either(
                &format!("{apart}, which could be {one} or {other}"),
                [one, other],
            )),
            _ => Err(Error::invalid(format!("{apart}, which suggests no unit"))
                .advise_flags("give --time-unit")),
        }
    }
}
