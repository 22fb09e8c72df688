//! The papers' results beside ours: as text, as one web page that needs nothing else, and as CSV.

use itertools::Itertools;
use serde::Serialize;

use super::{
    plot::svg,
    table::{row, table},
};
use crate::{
    error::{Error, Result},
    papers::{Comparison, Section, Tally, tallies},
    plot::Axis,
    text::markup,
};

const HEAD: &str = "<!doctype html>\n<html lang='en'>\n<meta charset='utf-8'>\n<title>memsfs: the papers beside ours</title>\n\
    <meta name='viewport' content='width=device-width'>\n<style>\n\
    body { font: 15px/1.45 sans-serif; max-width: 1300px; margin: 2em auto; padding: 0 1em; color: #1c2127; background: white }\n\
    table { border-collapse: collapse; width: 100%; margin-bottom: 1.5em; table-layout: fixed }\n\
    th, td { border-bottom: 1px solid #dde1e6; padding: .35em .7em; text-align: left; vertical-align: top }\n\
    svg { max-width: 100%; height: auto }\n</style>\n<h1>The papers beside ours</h1>\n";

fn summary_rows(tallies: &[Tally]) -> impl Iterator<Item = Vec<String>> {
    let head = row!["Paper", "Agree", "Differ for a known cause", "Open"];
    let rows = tallies
        .iter()
        .map(|it| row![it.source, it.agree, it.explained, it.open]);
    [head].into_iter().chain(rows)
}

fn about_traces<'a>(comparisons: impl Iterator<Item = &'a Comparison>) -> String {
    match comparisons
        .filter_map(|it| it.trace.as_ref())
        .unique()
        .join(", ")
    {
        traces if traces.is_empty() => {
            "No row used a real trace; --traces names a directory with them.".to_owned()
        }
        traces => format!("The rows that say \"real\" used {traces}."),
    }
}

pub(crate) fn describe(
    comparisons: &[&Comparison],
    tallies: &[Tally],
    page: &str,
    seed: u64,
) -> String {
    let rows = comparisons.iter().flat_map(|one| {
        [
            row![one.source, one.result],
            row!["", format!("  paper: {}", one.paper)],
            row!["", format!("  ours:  {} ({})", one.ours, one.verdict)],
        ]
    });
    format!(
        "{}\n{}\n{}\nThe plots and the reasons for the differences are in {page} (seed {seed})",
        table("<<", rows),
        table("<>>>", summary_rows(tallies)),
        about_traces(comparisons.iter().copied())
    )
}

pub(crate) fn html(sections: &[Section], seed: u64) -> Result<String> {
    let version = env!("CARGO_PKG_VERSION");
    let mut page = format!(
        "{HEAD}<p>Every figure under <i>Ours</i> and every plot comes from one run of memsfs {version} with the seed {seed}. \
        A simulated figure <i>agrees</i> within 5% of the paper's, and a calculated one within 1%, or if it would be printed as the paper's. \
        <i>Same trend</i> means an effect in the same direction. \
        A difference counts as explained only if another run, with one change, agrees, or if DiskSim gives nearly our figure. {}</p>\n<table>\n",
        markup(&about_traces(
            sections.iter().flat_map(|it| &it.comparisons)
        ))
    );
    for (nth, cells) in summary_rows(&tallies(sections)).enumerate() {
        let tag = if nth == 0 { "<th>" } else { "<td>" };
        page += &format!(
            "<tr>{tag}{}\n",
            cells.iter().map(|cell| markup(cell)).join(tag)
        );
    }
    page += "</table>\n";
    for section in sections {
        page += &format!(
            "<h2>{}</h2>\n<table>\n<tr><th>Result<th>Paper<th>Ours<th>Verdict<th>Why they differ\n",
            markup(section.citation)
        );
        for one in &section.comparisons {
            page += &format!(
                "<tr>{}\n",
                [
                    &one.result,
                    &one.paper,
                    &one.ours,
                    &one.verdict.to_string(),
                    &one.why
                ]
                .map(|cell| format!("<td>{}", markup(cell)))
                .concat()
            );
        }
        page += "</table>\n";
        page += &section
            .plots
            .chunks(1)
            .map(svg)
            .collect::<Result<String>>()?;
    }
    Ok(page + "</html>\n")
}

#[derive(Serialize)]
struct Point<'a> {
    source: &'a str,
    plot: &'a str,
    series: &'a str,
    x_label: &'a str,
    x: String,
    y_label: &'a str,
    y: f64,
}

pub(crate) fn points(sections: &[Section]) -> impl Iterator<Item = impl Serialize> {
    let plots = sections
        .iter()
        .flat_map(|section| section.plots.iter().map(|plot| (section.short, plot)));
    let series = plots
        .flat_map(|(source, plot)| plot.series.iter().map(move |series| (source, plot, series)));
    series.flat_map(|(source, plot, series)| {
        series.points.iter().map(move |&(x, y)| {
            let x = if let Axis::Names(_, names) = &plot.x {
                names[x as usize].clone()
            } else {
                x.to_string()
            };
            Point {
                source,
                plot: &plot.title,
                series: &series.name,
                x_label: plot.x.label(),
                x,
                y_label: plot.y.label(),
                y,
            }
        })
    })
}

pub(crate) fn csv(rows: impl IntoIterator<Item = impl Serialize>) -> Result<String> {
    let mut writer = csv::Writer::from_writer(Vec::new());
    let failed = |cause: std::io::Error| Error::io("cannot write CSV", cause);
    rows.into_iter()
        .try_for_each(|row| writer.serialize(row))
        .map_err(|cause| failed(cause.into()))?;
    Ok(String::from_utf8_lossy(
        &writer
            .into_inner()
            .map_err(|cause| failed(cause.into_error()))?,
    )
    .into_owned())
}
