//! What was understood of a trace, so that a person sees a wrong reading at once.

use serde::Serialize;

use super::{
    clock::TimeUnit,
    formats::{Format, Pacing},
    reading::{MAX_DISORDER_MS, Reading},
    response::{Response, ResponseStatistics},
    statistics::DeviceStatistics,
};
use crate::{error::Result, model::Op, units::show_count};

#[derive(Debug, Clone, PartialEq, Serialize)]
pub(crate) struct TraceSummary {
    pub format: &'static Format,
    pub time_unit: TimeUnit,
    pub requests: u64,
    pub devices: usize,
    /// From the first arrival to the last. In a closed loop, the sum of the pauses.
    pub duration_ms: f64,
    pub mean_request_bytes: f64,
    pub read_share: f64,
    pub whole_seconds: bool,
    pub recorded: Option<Recorded>,
    pub notes: Vec<String>,
}

/// How the device did on which the trace was taken.
#[derive(Debug, Clone, Copy, PartialEq, Serialize)]
pub(crate) struct Recorded {
    /// Those whose response the trace gives.
    pub requests: u64,
    pub response_ms: Response,
    pub read_response_ms: Option<f64>,
    pub write_response_ms: Option<f64>,
}

impl Recorded {
    /// From responses in milliseconds. None if there are none.
    pub(super) fn of(responses: impl Iterator<Item = Result<(Op, f64)>>) -> Result<Option<Self>> {
        let mut statistics = ResponseStatistics::default();
        for response in responses {
            let (op, ms) = response?;
            statistics.record(op, ms);
        }
        Ok((statistics.requests() > 0).then(|| Self {
            requests: statistics.requests(),
            response_ms: statistics.summary(),
            read_response_ms: statistics.mean_ms(Op::Read),
            write_response_ms: statistics.mean_ms(Op::Write),
        }))
    }

    /// Where it cannot be laid beside a simulation on equal terms.
    pub(super) fn notes(&self, summary: &TraceSummary) -> impl Iterator<Item = String> + use<> {
        let notes = [
            (self.requests < summary.requests).then(|| {
                format!(
                    "the trace gives the recorded device's response for {} of its {}",
                    self.requests,
                    show_count(summary.requests, "request")
                )
            }),
            (summary.devices > 1).then(|| {
                format!("the recorded responses are those of {} devices, whose requests all go to one here", summary.devices)
            }),
        ];
        notes.into_iter().flatten()
    }
}

/// The format and the unit of the times. Where only the times can tell, a note says how.
pub(super) fn settle_time_unit(reading: &mut Reading) -> Result<(&'static Format, TimeUnit)> {
    let format = reading.format;
    let times = reading.statistics.times();
    let (unit, note) = match (reading.time_units.0, format.time_unit) {
        (Some(given), _) => (given, None),
        (None, None) => times
            .evident_unit()
            .map(|(unit, note)| (unit, Some(note)))?,
        (None, Some(own)) if !reading.is_guess => {
            let is_foreign_table = format.table().is_some()
                && format.pacing() == Pacing::Open
                && !format.is_request_log();
            (own, times.unusual_note(own).filter(|_| is_foreign_table))
        }
        (None, Some(_)) if format.name == "disksim" => {
            let (unit, note) = times.disksim_unit()?;
            reading.notes.push(note);
            // Nanoseconds since the start look like any date.
            if unit == TimeUnit::Nanoseconds {
                reading.notes.extend(times.other_unit_note(unit));
                return Ok((Format::named("mqsim"), unit));
            }
            (unit, times.confirm(unit)?)
        }
        (None, Some(own)) => (own, times.confirm(own)?),
    };
    reading.notes.extend(note);
    Ok((format, unit))
}

fn disorder_note(totals: &DeviceStatistics, unit: TimeUnit) -> String {
    let late_ms = totals.late.1 / unit.per_ms();
    format!(
        "out of order by up to {late_ms:.3} ms, and replayed in the order of their times: {}{}",
        show_count(totals.late.0, "request"),
        if late_ms > MAX_DISORDER_MS {
            "; if the clock wraps, that order is wrong"
        } else {
            ""
        }
    )
}

pub(super) fn notes_about(
    reading: &Reading,
    summary: &TraceSummary,
    totals: &DeviceStatistics,
    spreads: bool,
) -> impl Iterator<Item = String> + use<> {
    let left_out = &reading.left_out;
    let devices = summary.devices;
    let pacing = summary.format.pacing();
    let notes = [
        (devices > 1).then(|| format!("its {devices} devices are laid side by side; --trace-device picks one")),
        (devices > 1 && summary.format.is_request_log()).then(|| {
            "this log holds the accesses of each member of an enclosure or a hybrid, not the requests that it received"
                .to_owned()
        }),
        (summary.format.name == "blkparse" && summary.mean_request_bytes >= 2e6).then(|| {
            "its requests are unusually large; if blkparse printed bytes after the +, as with %N, run it without -f".to_owned()
        }),
        (left_out.without_data > 0).then(|| {
            format!(
                "left out: {} without data, such as flushes and discards",
                show_count(left_out.without_data, "operation")
            )
        }),
        (left_out.incomplete > 0).then(|| {
            format!("left out: {} without an operation or an address", show_count(left_out.incomplete, "request"))
        }),
        (left_out.gaps > 0).then(|| {
            format!("the tracer dropped events in {}, so requests are missing", show_count(left_out.gaps, "place"))
        }),
        (pacing == Pacing::Pauses).then(|| {
            "each request follows the one before, after the pause that the trace gives".to_owned()
        }),
        (pacing == Pacing::OneAtATime).then(|| {
            "each request follows the one before, and a wait counts from the wait before it".to_owned()
        }),
        summary.whole_seconds.then(|| match spreads {
            true => "its times are whole seconds, and each second's requests are spread evenly over it".to_owned(),
            false => "its times are whole seconds, so each second's requests arrive at once; --spread spreads them evenly".to_owned(),
        }),
        (totals.late.0 > 0 && pacing == Pacing::Open && !reading.is_served_order)
            .then(|| disorder_note(totals, summary.time_unit)),
    ];
    notes.into_iter().flatten()
}
