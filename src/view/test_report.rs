//! The result of a failure test as text, and as JUnit's XML.

use std::fmt::Write;

use crate::{
    failure_test::{TestFailure, TestReport},
    text::{markup, printable},
    units::show_count,
};

/// Everything about a failure but its headline. The lines are not yet safe to show.
fn details(failure: &TestFailure) -> impl Iterator<Item = String> {
    let faults = failure
        .faults
        .iter()
        .map(|fault| format!("fault:  {fault}"));
    let output = failure
        .output
        .lines()
        .map(|line| format!("output: {}", line.replace('\t', "    ")));
    let image = failure.image.iter().map(|image| format!("image:  {image}"));
    let replay = failure
        .replay
        .iter()
        .map(|replay| format!("replay: {replay}"));
    faults.chain(output).chain(image).chain(replay)
}

fn headline(failure: &TestFailure) -> String {
    format!(
        "seed {}, point {}: {}",
        failure.seed, failure.point, failure.reason
    )
}

pub(crate) fn describe(report: &TestReport) -> String {
    let mut text = String::new();
    for failure in &report.failures {
        let _ = writeln!(
            text,
            "run {} failed with {}",
            failure.run,
            headline(failure)
        );
        details(failure).for_each(|line| _ = writeln!(text, "  {}", printable(line.as_bytes())));
        text.push('\n');
    }
    report
        .warnings
        .iter()
        .for_each(|warning| _ = writeln!(text, "warning: {warning}"));
    format!(
        "{text}{}, {} failed (seed {}); without a fault the device had {} and {}",
        show_count(report.runs, "run"),
        report.failed,
        report.seed,
        show_count(report.writes, "write"),
        show_count(report.flushes, "flush")
    )
}

/// Each run is a test case.
pub(crate) fn junit(report: &TestReport) -> String {
    let counts = format!(
        r#"name="memsfs test" tests="{}" failures="{}" errors="0""#,
        report.runs, report.failed
    );
    let mut xml = format!(
        "<?xml version=\"1.0\" encoding=\"UTF-8\"?>\n<testsuites {counts}>\n<testsuite {counts}>\n"
    );
    let mut failures = report.failures.iter().peekable();
    for run in 1..=report.runs {
        let failure = failures
            .next_if(|failure| failure.run == run)
            .map(|failure| {
                let lines = Vec::from_iter(details(failure).map(|line| markup(&line)));
                format!(
                    r#"<failure message="{}">{}</failure>"#,
                    markup(&headline(failure)),
                    lines.join("\n")
                )
            });
        let _ = writeln!(
            xml,
            r#"<testcase classname="memsfs" name="run {run}">{}</testcase>"#,
            failure.unwrap_or_default()
        );
    }
    xml + "</testsuite>\n</testsuites>\n"
}
