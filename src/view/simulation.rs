//! The results of simulations, as a table and as plots.

use super::{
    status::traffic,
    table::{row, table},
};
use crate::{
    plot::{Axis, Mark, Plot, by_name},
    sim::Run,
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

fn name(run: &Run) -> String {
    run.layout.map_or(scheduler(run), |layout| {
        format!("{}, {layout}", scheduler(run))
    })
}

pub(crate) fn describe(runs: &[Run], recorded: Option<&Recorded>) -> String {
    let ms = |ms: Option<f64>| ms.map_or("-".to_owned(), |ms| format!("{ms:.3}"));
    let rows = runs.iter().map(|run| {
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
        [row![name(run) + &rate, served], times.map(ms).into(), rest].concat()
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
    if let Some(run) = runs.first().filter(|run| run.folded > 0) {
        notes += &format!(
            "note: {} of the requests lie beyond the device, and are folded onto it\n",
            run.folded
        );
    }
    let traffic: String = runs
        .iter()
        .filter_map(|run| Some(format!("\n{}: {}", name(run), traffic(&run.traffic?))))
        .collect();
    format!(
        "{notes}\n{}{traffic}",
        table("<>>>>>>>>><", heads.into_iter().chain(rows).chain(baseline))
    )
}

/// Response against load where there are several rates, and otherwise a bar for each run.
pub(crate) fn plots(runs: &[Run], recorded: Option<&Recorded>) -> Vec<Plot> {
    if runs.iter().all(|run| run.rate_per_s == runs[0].rate_per_s) {
        let label = |run: &Run| {
            run.layout
                .filter(|_| runs.iter().all(|other| other.scheduler == run.scheduler))
                .map_or(name(run), |layout| layout.to_string())
        };
        let bars = |time: fn(&Run) -> f64| by_name(runs.iter().map(time));
        let baseline =
            recorded.map(|recorded| (runs.len() as f64, recorded.response_ms.summary.mean));
        let plot = Plot::new(
            "Mean times",
            Axis::names(
                "run",
                runs.iter()
                    .map(label)
                    .chain(recorded.map(|_| RECORDED.to_owned())),
            ),
            Axis::linear("time, ms"),
        );
        return vec![
            plot.with(Mark::Bars, "seek", bars(|run| run.seek_ms.mean))
                .with(Mark::Bars, "service", bars(|run| run.service_ms.mean))
                .with(
                    Mark::Bars,
                    "response",
                    bars(|run| run.response_ms.summary.mean).chain(baseline),
                ),
        ];
    }
    let curves = |title: &str, y: Axis, value: fn(&Run) -> f64| {
        let plot = runs.chunk_by(|a, b| name(a) == name(b)).fold(
            Plot::new(title, Axis::linear("arrival rate, requests a second"), y),
            |plot, runs| {
                let mut points: Vec<_> = runs
                    .iter()
                    .map(|run| (run.rate_per_s.unwrap_or(0.0), value(run)))
                    .collect();
                points.sort_by(|a, b| a.0.total_cmp(&b.0));
                plot.with(Mark::Line, name(&runs[0]), points)
            },
        );
        let saturated = runs
            .iter()
            .filter(|run| run.saturated)
            .map(|run| (run.rate_per_s.unwrap_or(0.0), value(run)));
        match Vec::from_iter(saturated) {
            points if points.is_empty() => plot,
            points => plot.with(Mark::Rings, "saturated", points),
        }
    };
    vec![
        curves("Response time", Axis::log("mean response, ms"), |run| {
            run.response_ms.summary.mean
        }),
        curves(
            "Starvation",
            Axis::linear("variance over squared mean (cv2)"),
            |run| run.response_ms.cv2,
        ),
    ]
}
