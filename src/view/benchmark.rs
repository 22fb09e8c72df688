//! The results of `memsfs run`, as a table, as CSV and as plots.

use super::table::{cells_of, csv_table, row, table};
use crate::{
    benchmark::{BenchmarkReport, Figure, Measured},
    plot::{Axis, Mark, Plot, by_name},
    units::{show_count, show_number},
};

/// The head of each column, and the factor for its unit.
const COLUMNS: [(&str, f64); 5] = [
    ("elapsed, ms", 1.0),
    ("busy, ms", 1.0),
    ("accesses", 1.0),
    ("MB", 1e-6),
    ("energy, mJ", 1.0),
];

/// Three digits, or all before the point.
fn number(value: f64) -> String {
    match value {
        100.0.. => format!("{value:.0}"),
        _ => show_number(format!("{value:.2e}").parse().unwrap_or(value)),
    }
}

fn rows(measured: &Measured, has_ratio: bool) -> Vec<Vec<String>> {
    let line = |name: &str, kind: &str, cell: &dyn Fn(Figure, f64) -> Option<String>| {
        let figures = measured.figures().into_iter().zip(COLUMNS);
        let cells = figures.map(|(figure, (_, factor))| {
            let cell = figure.and_then(|figure| cell(figure, factor));
            cell.unwrap_or("-".to_owned())
        });
        Vec::from_iter(row![name, kind].into_iter().chain(cells))
    };
    let median = |it: Figure, factor| Some(number(it.median * factor));
    let range = |it: Figure, factor| {
        Some(format!(
            "{}-{}",
            number(it.min * factor),
            number(it.max * factor)
        ))
    };
    let ratio = |it: Figure, _| Some(format!("{:.2}", it.ratio?));
    let mut rows = vec![line(&measured.combination.name, "median", &median)];
    rows.extend((measured.runs.len() > 1).then(|| line("", "range", &range)));
    rows.extend(has_ratio.then(|| line("", "ratio", &ratio)));
    rows
}

pub(crate) fn describe(report: &BenchmarkReport) -> String {
    let head = [row!["", ""], COLUMNS.map(|it| it.0.to_owned()).into()].concat();
    let results = report.results.iter().enumerate();
    let body = results.flat_map(|(nth, measured)| rows(measured, nth > 0));
    let aged = report.age.map_or(String::new(), |age| {
        format!(
            ", aged to {}% from seed {}",
            show_number(100.0 * age),
            report.seed
        )
    });
    let ratios = match report.results.len() {
        1 => "",
        _ => "; ratios are to the first",
    };
    format!(
        "{} of each{aged}{ratios}\n\n{}\n{}",
        show_count(report.repeat, "run"),
        table("<<>>>>>", [head].into_iter().chain(body)),
        String::from_iter(report.warnings.iter().map(|it| format!("warning: {it}\n")))
    )
}

pub(crate) fn csv(report: &BenchmarkReport) -> String {
    csv_table(report.results.iter().map(cells_of))
}

pub(crate) fn plots(report: &BenchmarkReport) -> Vec<Plot> {
    let plot = |title: &str, figure: fn(&Measured) -> Option<Figure>| {
        let names = report.results.iter().map(|it| &it.combination.name);
        let figures = || report.results.iter().filter_map(figure);
        let ranges = (0..).map(f64::from).zip(figures());
        Plot::new(
            title,
            Axis::names("", names),
            Axis::linear("median and range, ms"),
        )
        .with(Mark::Bars, "", by_name(figures().map(|it| it.median)))
        .with(
            Mark::Ranges,
            "",
            ranges.flat_map(|(x, it)| [(x, it.min), (x, it.max)]),
        )
    };
    vec![
        plot("The device's busy time", |it| it.busy_ms),
        plot("Elapsed time", |it| it.elapsed_ms),
    ]
}
