//! Entry points for the benchmarks and the fuzzers. A fuzzer's build skips the checksums, so its
//! edits to a sound image reach the code behind them.

mod fuzz_array;
mod fuzz_header;
mod fuzz_text;
mod fuzz_tree;
mod json_records;

pub use crate::ecc::encoders;
pub use fuzz_array::fuzz_array;
pub use fuzz_header::fuzz_header;
pub use fuzz_text::fuzz_text;
pub use fuzz_tree::fuzz_tree;

use crate::{
    error::Result,
    plot::{Axis, Mark, Plot, steps},
    view::plot::svg,
};

/// Measured against modeled milliseconds, for each of some devices.
pub fn latency_plot(series: &[(&str, Vec<(f64, f64)>)]) -> Result<String> {
    let plot = Plot::new(
        "4 KiB direct reads at random",
        Axis::linear("modeled, ms"),
        Axis::linear("measured by fio, ms"),
    );
    let plot = series.iter().fold(plot, |plot, (name, points)| {
        plot.with(Mark::Dots, name, points.iter().copied())
    });
    let longest = series
        .iter()
        .flat_map(|series| &series.1)
        .map(|point| point.0)
        .fold(0.0, f64::max);
    svg(&[plot.with(Mark::Line, "equal", [(0.0, 0.0), (longest, longest)])])
}

/// For each design, the calculated probability of a loss and the share of so many images that had one.
pub fn wear_plot(designs: &[(f64, f64)], images: u32) -> Result<String> {
    let edge = |side: f64| {
        let margin = move |p: f64| side * 1.96 * (p * (1.0 - p) / f64::from(images)).sqrt();
        steps(1.0).map(move |p| (p, (p + margin(p)).clamp(0.0, 1.0)))
    };
    let plot = Plot::new(
        "Loss of data in ten years",
        Axis::linear("calculated probability"),
        Axis::linear(&format!("share of {images} real images")),
    );
    let band = edge(-1.0).chain(Vec::from_iter(edge(1.0)).into_iter().rev());
    svg(&[plot
        .with(Mark::Dots, "designs", designs.iter().copied())
        .with(Mark::Line, "95% of samples", band)])
}

/// For each number of small files, what `columnar` and what `bipartite` save, in percent.
pub fn layouts_plot(savings: &[(f64, [f64; 2])]) -> Result<String> {
    let of = |nth: usize| savings.iter().map(move |it| (it.0, it.1[nth]));
    let plot = Plot::new(
        "Layouts on a mount",
        Axis::log("small files of 4 KiB"),
        Axis::linear("saving over the simple layout, %"),
    );
    svg(&[plot
        .with(Mark::Line, "columnar", of(0))
        .with(Mark::Line, "bipartite", of(1))])
}
