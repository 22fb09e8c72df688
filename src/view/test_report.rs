//! The result of a failure test as text, and as JUnit's XML.

use std::{collections::BTreeMap, fmt::Write, time::Duration};

use itertools::Itertools;

use super::model_report;
use crate::{
    failure_test::{TestFailure, TestReport, TimedReport},
    text::{markup, printable},
    units::show_count,
};

/// The text names this many further runs with a failure's cause.
const LISTED_RUNS: usize = 10;

/// And it shows this many lines of a server's log.
const LOG_LINES: usize = 20;

const INTERRUPTED: &str = "the test was interrupted, and counts only the runs that had ended";

const NOT_TRIED: &str =
    "not tried: what another filesystem could lose or reorder; `--model posix` tries that\n";

/// Everything about a failure but its headline. The lines are not yet safe to show.
fn details(failure: &TestFailure) -> Vec<String> {
    let mut lines = Vec::new();
    let mut add = |label: &str, texts: &mut dyn Iterator<Item = &str>| {
        lines.extend(texts.map(|text| format!("{label:<8}{}", text.replace('\t', "    "))));
    };
    add("fault:", &mut failure.faults.iter().map(String::as_str));
    add(
        "stdout:",
        &mut failure.acknowledgments.iter().map(String::as_str),
    );
    add(
        "stderr:",
        &mut failure.program_errors.iter().map(String::as_str),
    );
    add("server:", &mut failure.server_log.lines().tail(LOG_LINES));
    add("output:", &mut failure.output.lines());
    add("image:", &mut failure.image.as_deref().into_iter());
    add("kept:", &mut failure.kept.as_deref().into_iter());
    add("replay:", &mut failure.replay.as_deref().into_iter());
    lines
}

fn headline(failure: &TestFailure) -> String {
    format!(
        "seed {}, point {}: {}",
        failure.seed, failure.point, failure.reason
    )
}

fn warnings(report: &TestReport) -> impl Iterator<Item = String> {
    let warnings = report.warnings.iter().map(String::as_str);
    warnings
        .chain(report.interrupted.then_some(INTERRUPTED))
        .map(|warning| format!("warning: {warning}"))
}

/// The first failure of each cause, and the warnings.
fn describe_findings(report: &TestReport) -> String {
    let mut causes = BTreeMap::<u64, Vec<&TestFailure>>::new();
    for failure in &report.failures {
        causes.entry(failure.cause).or_default().push(failure);
    }
    let mut text = String::new();
    for (first, others) in causes
        .values()
        .filter_map(|failures| failures.split_first())
    {
        let _ = writeln!(
            text,
            "run {} failed with {}",
            first.run,
            printable(headline(first).as_bytes())
        );
        for line in details(first) {
            let _ = writeln!(text, "  {}", printable(line.as_bytes()));
        }
        if !others.is_empty() {
            let runs = others
                .iter()
                .take(LISTED_RUNS)
                .map(|failure| failure.run)
                .join(", ");
            let more = if others.len() > LISTED_RUNS {
                ", ..."
            } else {
                ""
            };
            let _ = writeln!(
                text,
                "  {} runs have this cause: {}, {runs}{more}",
                others.len() + 1,
                first.run
            );
        }
        text.push('\n');
    }
    text + &warning_lines(report)
}

fn warning_lines(report: &TestReport) -> String {
    warnings(report).map(|warning| warning + "\n").collect()
}

pub(crate) fn describe(report: &TestReport) -> String {
    if let Some(coverage) = &report.coverage {
        return model_report::describe(report, coverage, &warning_lines(report));
    }
    let not_tried = if report.failed == 0 && !report.interrupted {
        NOT_TRIED
    } else {
        ""
    };
    format!(
        "{}{not_tried}{}, {} failed (seed {}); without a fault the device had {} and {}; {} delivered, at {}",
        describe_findings(report),
        show_count(report.runs, "run"),
        report.failed,
        report.seed,
        show_count(report.writes, "write"),
        show_count(report.flushes, "flush"),
        show_count(report.delivered, "fault"),
        show_count(report.points, "different point"),
    )
}

pub(crate) fn describe_recheck(report: &TestReport) -> String {
    let runs = show_count(report.runs, "kept run");
    format!(
        "{}{runs}, {} failed",
        describe_findings(report),
        report.failed
    )
}

/// A test case of JUnit.
struct Case {
    name: String,
    time: Duration,
    /// Its headline and its details, which are not yet safe to show.
    failure: Option<(String, Vec<String>)>,
}

fn cases_of_runs(TimedReport { report, times, .. }: &TimedReport) -> Vec<Case> {
    let mut failures = report.failures.iter().peekable();
    let case = |&(run, time): &(u64, Duration)| Case {
        name: format!("run {run}"),
        time,
        failure: failures
            .next_if(|failure| failure.run == run)
            .map(|failure| (headline(failure), details(failure))),
    };
    times.iter().map(case).collect()
}

/// Without a cause, one case stands for all states.
fn cases_of_causes(TimedReport { report, times, .. }: &TimedReport) -> Vec<Case> {
    let time: Duration = times.iter().map(|run| run.1).sum();
    let count = report.causes.len().max(1);
    let case = |nth| {
        let cause = report.causes.get(nth);
        Case {
            name: cause.map_or("all states".to_owned(), |_| format!("cause {}", nth + 1)),
            time: time / count as u32,
            failure: cause.map(|cause| {
                (
                    model_report::headline(cause),
                    model_report::describe_cause(cause),
                )
            }),
        }
    };
    (0..count).map(case).collect()
}

/// Each run is a test case, or under a model each cause. An interruption is one more, with an error, so that it never looks like a pass.
pub(crate) fn junit(timed: &TimedReport, name: Option<&str>) -> String {
    let report = &timed.report;
    let cases = match report.model {
        Some(_) => cases_of_causes(timed),
        None => cases_of_runs(timed),
    };
    let class = markup(name.unwrap_or("memsfs"));
    let errors = usize::from(report.interrupted);
    let time: Duration = cases.iter().map(|case| case.time).sum();
    let counts = format!(
        r#"name="{}" tests="{}" failures="{}" errors="{errors}" time="{:.3}""#,
        markup(name.unwrap_or("memsfs test")),
        cases.len() + errors,
        cases.iter().filter(|case| case.failure.is_some()).count(),
        time.as_secs_f64()
    );
    let mut xml = format!(
        "<?xml version=\"1.0\" encoding=\"UTF-8\"?>\n<testsuites {counts}>\n<testsuite {counts}>\n"
    );
    let mut add_case = |name: &str, time: Duration, body: &str| {
        let time_s = time.as_secs_f64();
        let _ = writeln!(
            xml,
            r#"<testcase classname="{class}" name="{name}" time="{time_s:.3}">{body}</testcase>"#
        );
    };
    for case in cases {
        let failure = case.failure.map(|(headline, details)| {
            let lines = details.iter().map(|line| markup(line)).join("\n");
            format!(
                r#"<failure message="{}">{lines}</failure>"#,
                markup(&headline)
            )
        });
        add_case(&case.name, case.time, &failure.unwrap_or_default());
    }
    if report.interrupted {
        add_case(
            "the other runs",
            Duration::ZERO,
            &format!(r#"<error message="{INTERRUPTED}"/>"#),
        );
    }
    let warnings = warnings(report).map(|warning| markup(&warning)).join("\n");
    format!("{xml}<system-err>{warnings}</system-err>\n</testsuite>\n</testsuites>\n")
}
