//! The results of simulations, as a table and as plots.

use itertools::Itertools;

use super::{
    status::traffic,
    table::{cells_of, csv_table, row, table},
};
use crate::{
    plot::{Axis, Mark, Plot, by_name},
    sim::{Run, RunOnDevice},
    trace::{Recorded, TraceSummary},
    units::{show_count, show_size},
};

const RECORDED: &str = "recorded device";

/// The lines above a table of results: what was read from the trace, or else the seed.
pub(crate) fn heading(trace: Option<&TraceSummary>, seed: Option<u64>) -> String {
    let Some(trace) = trace else {
        return format!("seed {}\n", seed.unwrap_or_default());
    };
    let notes: String = trace
        .notes
        .iter()
        .map(|note| format!("note: {note}\n"))
        .collect();
    format!(
        "trace: {} format, times in {}, {} over {:.3} s, {} on average, {:.1}% reads\n{notes}",
        trace.format,
        trace.time_unit,
        show_count(trace.requests, "request"),
        trace.duration_ms / 1e3,
        show_size(trace.mean_request_bytes.round() as u64),
        100.0 * trace.read_share
    )
}

/// For a report that has no table of runs.
pub(crate) fn recorded_line(recorded: Option<&Recorded>) -> String {
    recorded.map_or(String::new(), |recorded| {
        let mean_ms = recorded.response_ms.summary.mean;
        format!("the {RECORDED}'s mean response is {mean_ms:.3} ms\n")
    })
}

fn scheduler(run: &Run) -> String {
    run.scheduler
        .map_or("recorded".to_owned(), |scheduler| scheduler.to_string())
}

/// What tells a run from the others, apart from its rate.
fn labels(of: &RunOnDevice, all: &[RunOnDevice]) -> Vec<String> {
    let mut labels = of.device.labels(all.iter().map(|other| &other.device));
    labels.push(scheduler(&of.run));
    labels.extend(of.run.layout.map(|layout| layout.to_string()));
    labels
}

fn name(of: &RunOnDevice, all: &[RunOnDevice]) -> String {
    labels(of, all).join(", ")
}

/// The same without a scheduler that all runs share, unless there is nothing else to say.
fn short_labels(of: &RunOnDevice, all: &[RunOnDevice]) -> Vec<String> {
    let mut labels = labels(of, all);
    if labels.len() > 1 && all.iter().map(|it| it.run.scheduler).all_equal() {
        labels.retain(|label| *label != scheduler(&of.run));
    }
    labels
}

pub(crate) fn csv(runs: &[RunOnDevice], seed: Option<u64>) -> String {
    let seed = Vec::from_iter(seed.map(|seed| ("seed".to_owned(), seed.to_string())));
    csv_table(
        runs.iter()
            .map(|run| [cells_of(run), seed.clone()].concat()),
    )
}

fn rebuild_line(name: String, run: &Run) -> Option<String> {
    let rebuild_ms = run.rebuild_ms?;
    let alone = match run.duration_ms < 0.95 * rebuild_ms {
        true => format!(
            ", of which only the first {:.1} s had requests beside it",
            run.duration_ms / 1e3
        ),
        false => String::new(),
    };
    let rate = run
        .rate_per_s
        .map_or(String::new(), |rate| format!(" at {rate}/s"));
    Some(format!(
        "\n{name}{rate}: the rebuild takes {:.1} s{alone}",
        rebuild_ms / 1e3
    ))
}

pub(crate) fn describe(runs: &[RunOnDevice], recorded: Option<&Recorded>) -> String {
    let ms = |ms: Option<f64>| ms.map_or("-".to_owned(), |ms| format!("{ms:.3}"));
    let rows = runs.iter().map(|of| {
        let run = &of.run;
        let response = run.response_ms.summary;
        let rate = run
            .rate_per_s
            .map_or(String::new(), |rate| format!(" at {rate}/s"));
        let times = [
            Some(run.seek_ms.mean),
            Some(run.service_ms.mean),
            Some(response.mean),
            Some(response.p99),
            run.read_response_ms,
            run.write_response_ms,
        ];
        let served = format!(
            "{:.0}",
            1e3 * run.requests as f64 / run.duration_ms.max(1e-9)
        );
        let rest = row![
            format!("{:.2}", run.response_ms.cv2),
            if run.energy_mj.total > 0.0 {
                format!("{:.1}", run.energy_mj.total)
            } else {
                "-".to_owned()
            },
            if run.saturated { "saturated" } else { "" }
        ];
        [
            row![name(of, runs) + &rate, served],
            times.map(ms).into(),
            rest,
        ]
        .concat()
    });
    let baseline = recorded.map(|recorded| {
        let response = recorded.response_ms;
        let times = [
            None,
            None,
            Some(response.summary.mean),
            Some(response.summary.p99),
            recorded.read_response_ms,
            recorded.write_response_ms,
        ];
        [
            row![RECORDED, "-"],
            times.map(ms).into(),
            row![format!("{:.2}", response.cv2), "-"],
        ]
        .concat()
    });
    let heads = [
        row![
            "", "served", "seek", "service", "response", "p99", "reads", "writes", "", "energy"
        ],
        row![
            "run", "per s", "ms", "ms", "ms", "ms", "ms", "ms", "cv2", "mJ"
        ],
    ];
    let mut notes = String::new();
    if let Some(run) = runs
        .iter()
        .map(|of| &of.run)
        .max_by_key(|run| run.folded)
        .filter(|run| run.folded > 0)
    {
        notes += &format!(
            "note: {} of the requests lie beyond the device, and are folded onto it\n",
            run.folded
        );
    }
    let traffic: String = runs
        .iter()
        .filter_map(|of| {
            Some(format!(
                "\n{}: {}",
                name(of, runs),
                traffic(&of.run.traffic?)
            ))
        })
        .collect();
    let rebuilds: String = runs
        .iter()
        .filter_map(|of| rebuild_line(name(of, runs), &of.run))
        .collect();
    format!(
        "{notes}\n{}{traffic}{rebuilds}",
        table("<>>>>>>>>><", heads.into_iter().chain(rows).chain(baseline))
    )
}

/// The first parameter that takes several numbers in all runs.
fn swept_key(runs: &[RunOnDevice]) -> Option<&str> {
    let mut keys = runs
        .first()?
        .device
        .varied
        .iter()
        .map(|setting| &*setting.0);
    keys.find(|key| runs.iter().all(|of| value_of(of, key).is_some()))
}

fn value_of(of: &RunOnDevice, key: &str) -> Option<f64> {
    let setting = of.device.varied.iter().find(|setting| setting.0 == key)?;
    setting
        .1
        .parse()
        .ok()
        .filter(|value: &f64| value.is_finite())
}

/// A line for each name, through the points of the runs that have it.
fn curves(
    plot: Plot,
    runs: &[RunOnDevice],
    name: impl Fn(&RunOnDevice) -> String,
    point: impl Fn(&RunOnDevice) -> (f64, f64),
) -> Plot {
    let names = Vec::from_iter(runs.iter().map(name));
    let plot = names.iter().unique().fold(plot, |plot, wanted| {
        let own = runs.iter().zip(&names).filter(|it| it.1 == wanted);
        let points = own
            .map(|it| point(it.0))
            .sorted_by(|a, b| a.0.total_cmp(&b.0));
        plot.with(Mark::Line, wanted, points)
    });
    match Vec::from_iter(runs.iter().filter(|of| of.run.saturated).map(point)) {
        points if points.is_empty() => plot,
        points => plot.with(Mark::Rings, "saturated", points),
    }
}

fn bars(runs: &[RunOnDevice], recorded: Option<&Recorded>) -> Plot {
    let names = runs.iter().map(|of| short_labels(of, runs).join(", "));
    let x = Axis::names("run", names.chain(recorded.map(|_| RECORDED.to_owned())));
    let bars = |time: fn(&Run) -> f64| by_name(runs.iter().map(move |of| time(&of.run)));
    let baseline = recorded.map(|recorded| (runs.len() as f64, recorded.response_ms.summary.mean));
    Plot::new("Mean times", x, Axis::linear("time, ms"))
        .with(Mark::Bars, "seek", bars(|run| run.seek_ms.mean))
        .with(Mark::Bars, "service", bars(|run| run.service_ms.mean))
        .with(
            Mark::Bars,
            "response",
            bars(|run| run.response_ms.summary.mean).chain(baseline),
        )
}

/// Response against load where there are several rates, or else against a parameter that is swept, or else a bar for each run.
pub(crate) fn plots(runs: &[RunOnDevice], recorded: Option<&Recorded>) -> Vec<Plot> {
    let response_ms = |of: &RunOnDevice| of.run.response_ms.summary.mean;
    if !runs.iter().map(|of| of.run.rate_per_s).all_equal() {
        let by_load = |title: &str, y: Axis, value: &dyn Fn(&RunOnDevice) -> f64| {
            let plot = Plot::new(title, Axis::linear("arrival rate, requests a second"), y);
            let point = |of: &RunOnDevice| (of.run.rate_per_s.unwrap_or(0.0), value(of));
            curves(plot, runs, |of| name(of, runs), point)
        };
        let cv2 = Axis::linear("variance over squared mean (cv2)");
        return vec![
            by_load(
                "Response time",
                Axis::log("mean response, ms"),
                &response_ms,
            ),
            by_load("Starvation", cv2, &|of| of.run.response_ms.cv2),
        ];
    }
    let Some(key) = swept_key(runs) else {
        return vec![bars(runs, recorded)];
    };
    let others = |of: &RunOnDevice| {
        let labels = labels(of, runs).into_iter();
        labels
            .filter(|it| !it.starts_with(&format!("{key}=")))
            .join(", ")
    };
    let plot = Plot::new(
        "Response time",
        Axis::tight(key),
        Axis::linear("mean response, ms"),
    );
    let point = |of: &RunOnDevice| (value_of(of, key).unwrap_or(0.0), response_ms(of));
    vec![curves(plot, runs, others, point)]
}
