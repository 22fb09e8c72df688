//! The result of a test under a model as text.

use itertools::Itertools;

use crate::{
    crash_model::{Cause, CauseCall},
    failure_test::{Coverage, TestReport},
    text::printable,
    units::show_count,
};

/// The text shows this many lines of what the check and the server printed.
const SHOWN_LINES: usize = 10;

/// The lines are not yet safe to show.
fn describe_calls(calls: &[CauseCall]) -> impl Iterator<Item = String> {
    let width_of = |width: fn(&CauseCall) -> usize| calls.iter().map(width).max().unwrap_or(0);
    let number_width = width_of(|call| call.number.to_string().len());
    let name_width = width_of(|call| call.call.len());
    let detail_width = width_of(|call| call.detail.chars().count()).min(80);
    calls.iter().map(move |call| {
        let CauseCall {
            number,
            call: name,
            detail,
            ..
        } = call;
        let fate = if call.fate == "done" {
            String::new()
        } else {
            format!("{}  ", call.fate)
        };
        let crash = if call.is_last { "<- crash" } else { "" };
        let line = format!(
            "#{number:<number_width$}  {name:<name_width$}  {detail:<detail_width$}  {fate}{crash}"
        );
        line.trim_end().to_owned()
    })
}

/// Everything about a cause but its summary. The lines are not yet safe to show.
pub(super) fn describe_cause(cause: &Cause) -> Vec<String> {
    let mut lines = Vec::from_iter(describe_calls(&cause.calls));
    let mut add = |label: &str, text: &str| {
        let shown = text
            .lines()
            .filter(|line| !line.is_empty())
            .tail(SHOWN_LINES);
        lines.extend(shown.map(|line| format!("{label}{}", line.replace('\t', "    "))));
    };
    let is_of_check = cause.reason.starts_with("the check");
    add(
        if is_of_check { "check: " } else { "output: " },
        &cause.output,
    );
    add("server: ", &cause.server_log);
    add(
        "",
        &format!(
            "{}; {} with this cause",
            cause.reason,
            show_count(cause.failed, "state")
        ),
    );
    add("", cause.advice.as_deref().unwrap_or_default());
    add("kept: ", cause.kept.as_deref().unwrap_or_default());
    lines
}

pub(super) fn headline(cause: &Cause) -> String {
    let on_ext4 = match cause.possible_on_ext4 {
        Some(true) => " (also possible on ext4)",
        Some(false) => " (not possible on ext4)",
        None => "",
    };
    format!("{}{on_ext4}", cause.summary)
}

pub(super) fn summarize(report: &TestReport) -> String {
    let causes = match report.causes.len() {
        0 => String::new(),
        count => format!("{}; ", show_count(count, "cause")),
    };
    format!(
        "{causes}{} of {} failed (seed {})",
        report.failed,
        show_count(report.states, "state"),
        report.seed
    )
}

fn describe_coverage(coverage: &Coverage) -> String {
    let crashes = match coverage.has_all_simple_states {
        true => format!(
            "all simple states of {}, and others at random",
            show_count(coverage.crash_points, "crash point")
        ),
        false => format!(
            "some states of {} of {} crash points, and of {} of their {} kinds",
            coverage.crash_points_tried,
            coverage.crash_points,
            coverage.kinds_tried,
            coverage.kinds
        ),
    };
    let parts = [
        (coverage.crash_points, crashes),
        (
            coverage.recovery_crashes,
            format!(
                "{} during recovery",
                show_count(coverage.recovery_crashes, "crash")
            ),
        ),
        (
            coverage.file_faults,
            format!(
                "{} of {} of files",
                coverage.file_faults_tried,
                show_count(coverage.file_faults, "fault")
            ),
        ),
    ];
    let tried = Vec::from_iter(
        parts
            .into_iter()
            .filter(|part| part.0 > 0)
            .map(|part| part.1),
    );
    let tried = if tried.is_empty() {
        "nothing".to_owned()
    } else {
        tried.join("; ")
    };
    format!(
        "recorded {}, and tried {tried}",
        show_count(coverage.calls, "call")
    )
}

/// `warnings` are whole lines.
pub(super) fn describe(report: &TestReport, coverage: &Coverage, warnings: &str) -> String {
    let mut text = String::new();
    for cause in &report.causes {
        let details = describe_cause(cause)
            .into_iter()
            .map(|line| format!("  {line}"));
        for line in [headline(cause)]
            .into_iter()
            .chain(details)
            .chain([String::new()])
        {
            text += &(printable(line.as_bytes()) + "\n");
        }
    }
    format!(
        "{text}{warnings}{}\n{}",
        describe_coverage(coverage),
        summarize(report)
    )
}
