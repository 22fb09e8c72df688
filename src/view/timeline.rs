//! The calls of a test under a model as a web page: one lane for each path, with a bar for as long as a change is unsynced.

use std::fmt::Write;

use itertools::Itertools;

use super::model_report::{describe_cause, headline, summarize};
use crate::{
    crash_model::{Cause, Timeline, TimelineCall},
    failure_test::TimedReport,
    text::markup,
};

const MAX_CALLS: usize = 400;

/// A picture shows so many calls before and after those of its cause.
const CALLS_AROUND_CAUSE: usize = 15;

const COLUMN_PX: usize = 26;
const LANE_PX: usize = 30;
const AXIS_PX: usize = 24;

const STYLE: &str = "body{font:15px/1.4 system-ui,sans-serif;margin:2em;color:#222;background:#fff}
h2{font-size:1.1em;margin-top:2em}pre{background:#f5f5f5;padding:.7em;overflow-x:auto}
.lanes{display:flex}.paths{flex:none;max-width:30%;padding:24px .7em 0 0;text-align:right;font-family:monospace}
.paths div{height:30px;line-height:30px;overflow:hidden;text-overflow:ellipsis;white-space:pre}
.calls{overflow-x:auto}svg{display:block}svg text{font:11px monospace;text-anchor:middle}
.data{fill:#e69f00;color:#b37a00}.names{fill:#56b4e9;color:#0072b2}circle{fill:#fff;stroke:#222}
.sync{fill:#8fd9b6}.fault{stroke:#c00;stroke-width:3}";

const LEGEND: &str = "<p>Each circle is a call, with the first letters of its name; point at it to see all of it. A bar lasts for as long as a change of
<b class=\"data\">data</b> or of a <b class=\"names\">name</b> is unsynced. Syncs are green. A red ring marks a call that is lost,
torn or failed, and a red line the crash.</p>";

pub(crate) fn page(
    TimedReport {
        report, timelines, ..
    }: &TimedReport,
) -> String {
    let mut body = format!(
        "<h1>memsfs test</h1>\n<p>{}</p>\n{LEGEND}\n",
        markup(&summarize(report))
    );
    for (nth, timeline) in timelines.iter().enumerate() {
        let cause = report.causes.get(nth);
        if let Some(cause) = cause {
            let lines = describe_cause(cause);
            let details = lines.iter().map(|line| markup(line)).join("\n");
            let _ = writeln!(
                body,
                "<h2>{}</h2>\n<pre>{details}</pre>",
                markup(&headline(cause))
            );
        }
        body += &draw(timeline, cause);
    }
    format!(
        "<!DOCTYPE html>\n<html lang=\"en\">\n<meta charset=\"utf-8\">\n<title>memsfs test</title>\n<style>{STYLE}</style>\n{body}</html>\n"
    )
}

fn lane_of(call: &TimelineCall) -> &str {
    if call.path.is_empty() {
        "(output)"
    } else {
        &call.path
    }
}

fn draw(timeline: &Timeline, cause: Option<&Cause>) -> String {
    let listed = cause.map_or(&[][..], |cause| &cause.calls);
    let numbers = listed.iter().map(|call| call.number as usize);
    let end = numbers
        .clone()
        .max()
        .map_or(MAX_CALLS, |last| last + CALLS_AROUND_CAUSE);
    let end = end.min(timeline.calls.len());
    let start = numbers
        .min()
        .unwrap_or(0)
        .saturating_sub(CALLS_AROUND_CAUSE);
    let start = start.clamp(end.saturating_sub(MAX_CALLS), end);
    let calls = &timeline.calls[start..end];
    let lanes = Vec::from_iter(calls.iter().map(lane_of).unique());
    let width = (calls.len() + 1) * COLUMN_PX;
    let height = AXIS_PX + lanes.len() * LANE_PX;
    let x_of = |number: usize| (number.min(end + 1) - start) * COLUMN_PX - COLUMN_PX / 2;
    let y_of = |lane: usize| AXIS_PX + lane * LANE_PX + LANE_PX / 2;
    let mut bars = String::new();
    let mut marks = String::new();
    for y in (0..lanes.len()).map(y_of) {
        let _ = writeln!(bars, r##"<path d="M0 {y}H{width}" stroke="#ddd"/>"##);
    }
    for call in calls {
        let x = x_of(call.number);
        let y = y_of(
            lanes
                .iter()
                .position(|&lane| lane == lane_of(call))
                .unwrap_or(0),
        );
        if call.is_change {
            let length = x_of(call.synced_by.unwrap_or(usize::MAX)) - x;
            let (class, top) = if call.changes_names {
                ("names", y - 7)
            } else {
                ("data", y + 1)
            };
            let _ = writeln!(
                bars,
                r#"<rect class="{class}" x="{x}" y="{top}" width="{length}" height="6"/>"#
            );
        }
        let of_cause = listed
            .iter()
            .find(|listed| listed.number as usize == call.number);
        let is_at_fault = of_cause.is_some_and(|call| !matches!(&*call.fate, "kept" | "done"));
        let sync = if call.call.ends_with("sync") {
            "sync"
        } else {
            ""
        };
        let fault = if is_at_fault { "fault" } else { "" };
        let title = markup(&format!("#{} {} {}", call.number, call.call, call.detail));
        let _ = writeln!(
            marks,
            r#"<text x="{x}" y="14">{}</text><g><title>{title}</title><circle class="{sync} {fault}" cx="{x}" cy="{y}" r="10"/><text x="{x}" y="{}">{}</text></g>"#,
            call.number % 1000,
            y + 4,
            &call.call[..2],
        );
        if of_cause.is_some_and(|call| call.is_last) {
            let _ = writeln!(
                marks,
                r##"<path d="M{} 0V{height}" stroke="#c00" stroke-width="2"/>"##,
                x + COLUMN_PX / 2
            );
        }
    }
    let paths = lanes
        .iter()
        .map(|lane| format!("<div>{}</div>", markup(lane)))
        .join("");
    format!(
        "<p>Calls {} to {end} of {}:</p>\n<div class=\"lanes\"><div class=\"paths\">{paths}</div>\n<div class=\"calls\"><svg width=\"{width}\" height=\"{height}\">\n{bars}{marks}</svg></div></div>\n",
        (start + 1).min(end),
        timeline.calls.len()
    )
}
