//! The results of `memsfs reliability tips`, as a table, as CSV and as a plot.

use itertools::Itertools;
use serde::Serialize;

use super::table::{cells_of, csv_table, row, table};
use crate::{
    model::DeviceVariant,
    plot::{Axis, Mark, Plot, by_name},
    reliability::TipsReport,
    units::{show_number, show_years},
};

/// Curves start where they come within this factor of the lowest end.
const CURVE_DEPTH: f64 = 1e-6;

#[derive(Serialize)]
pub(crate) struct Design {
    #[serde(flatten)]
    pub device: DeviceVariant,
    pub crashes: Option<u64>,
    pub cluster: u32,
    pub converted_groups: u64,
    #[serde(flatten)]
    pub report: TipsReport,
    /// The probability of a loss against the years.
    #[serde(skip)]
    pub curve: Vec<(f64, f64)>,
}

#[derive(Serialize)]
pub(crate) struct Report {
    pub seed: u64,
    pub tip_mttf_years: Option<f64>,
    pub years: Option<f64>,
    pub weibull_shape: Option<f64>,
    pub silent: bool,
    pub scrub_interval_years: Option<f64>,
    pub target: Option<f64>,
    pub results: Vec<Design>,
}

/// To three digits.
fn number(value: f64) -> String {
    show_number(format!("{value:.2e}").parse().unwrap_or(value))
}

impl Report {
    /// What tells a design from the others, apart from its crashes, its parity and its spares.
    fn labels(&self, design: &Design) -> Vec<String> {
        let varies = |value: fn(&Design) -> u64| !self.results.iter().map(value).all_equal();
        let mut labels = design
            .device
            .labels(self.results.iter().map(|it| &it.device));
        labels.retain(|it| !it.starts_with("parity_tips=") && !it.starts_with("spare_tips="));
        labels.extend(
            varies(|it| it.converted_groups)
                .then(|| format!("{} converted", design.converted_groups)),
        );
        labels.extend(
            varies(|it| it.cluster.into()).then(|| match design.cluster {
                1 => "at random".to_owned(),
                tips => format!("clusters of {tips}"),
            }),
        );
        labels
    }

    fn name(&self, design: &Design) -> String {
        let mut labels = self.labels(design);
        labels.push(format!("{} parity", design.report.parity_tips));
        labels.extend(
            self.years
                .map(|_| format!("{} spares", design.report.spare_tips)),
        );
        labels.join(", ")
    }

    fn heading(&self) -> String {
        let (Some(mttf_years), Some(years)) = (self.tip_mttf_years, self.years) else {
            return "tips crash at once, with no rebuild between them".to_owned();
        };
        let shape = self.weibull_shape.filter(|&shape| shape != 1.0);
        let shape = shape.map_or(String::new(), |shape| {
            format!(", with a Weibull shape of {shape}")
        });
        let discovery = match self.scrub_interval_years {
            Some(interval) => format!(
                "; crashes wait for a scrub every {} d",
                number(365.0 * interval)
            ),
            None if self.silent => "; crashes are silent, and nobody scrubs".to_owned(),
            None => String::new(),
        };
        format!(
            "{} with tips that last {} on average{shape}{discovery}",
            show_years(years),
            show_years(mttf_years)
        )
    }
}

pub(crate) fn describe(report: &Report) -> String {
    let years = |years: Option<f64>| years.map_or("-".to_owned(), number);
    let cells = |design: &Design| {
        let it = &design.report;
        let [low, high] = it.loss_probability_interval;
        // Rounding must not make samples look certain.
        let [low, high] = [low.min(0.999), high].map(number);
        let bound = if it.is_bound { "< " } else { "" };
        row![
            report.labels(design).join(", "),
            design.crashes.unwrap_or_default(),
            it.parity_tips,
            it.spare_tips,
            format!("{bound}{}", number(it.loss_probability)),
            if it.is_bound {
                String::new()
            } else {
                format!("{low}-{high}")
            },
            years(it.mttdl_years),
            years(it.spares_out_years),
            format!("{bound}{}", number(it.lost_sector_share)),
            it.extra_tips,
            format!("{:.0}", it.energy_mj_per_gb)
        ]
    };
    let heads = [
        row![
            "",
            "",
            "",
            "",
            "probability",
            "95%",
            "first loss",
            "spares out",
            "share",
            "extra",
            "mJ"
        ],
        row![
            "",
            "crashes",
            "parity",
            "spares",
            "of a loss",
            "interval",
            "year",
            "year",
            "lost",
            "tips",
            "per GB"
        ],
    ];
    let has_labels = report
        .results
        .iter()
        .any(|it| !report.labels(it).is_empty());
    let is_shown = |column: usize| match column {
        0 => has_labels,
        1 => report.years.is_none(),
        3 => {
            report.years.is_some()
                || !report
                    .results
                    .iter()
                    .map(|it| it.report.spare_tips)
                    .all_equal()
        }
        6 | 7 => report.years.is_some(),
        _ => true,
    };
    let rows = heads.into_iter().chain(report.results.iter().map(cells));
    let rows = rows.map(|row| {
        Vec::from_iter(
            row.into_iter()
                .enumerate()
                .filter(|it| is_shown(it.0))
                .map(|it| it.1),
        )
    });
    let target = report.target.map_or(String::new(), |target| {
        format!(
            "\nthe fewest extra tips for a probability below {}",
            show_number(target)
        )
    });
    let bounds = match report.results.iter().any(|it| it.report.is_bound) {
        true => "\n< is an upper bound, for a loss that is too rare to sample",
        false => "",
    };
    let alignment = if has_labels {
        "<>>>>>>>>>>"
    } else {
        ">>>>>>>>>>>"
    };
    format!(
        "{} (seed {}){target}\n\n{}{bounds}",
        report.heading(),
        report.seed,
        table(alignment, rows)
    )
}

pub(crate) fn csv(report: &Report) -> String {
    let cells = |design: &Design| {
        let mut cells = cells_of(design);
        let after = cells
            .iter()
            .position(|it| it.0 == "loss_probability")
            .map_or(0, |at| at + 1);
        let ends = ["low", "high"]
            .into_iter()
            .zip(design.report.loss_probability_interval);
        cells.splice(
            after..after,
            ends.map(|(end, value)| (format!("loss_probability_{end}"), format!("{value:e}"))),
        );
        cells
    };
    csv_table(report.results.iter().map(cells))
}

/// The probability against the years, or against the crashes, or else as bars.
pub(crate) fn plot(report: &Report) -> Plot {
    let results = &report.results;
    let y = Axis::log("probability of a loss, or its bound");
    if report.years.is_some() {
        let ends = results.iter().map(|it| it.report.loss_probability);
        let floor = CURVE_DEPTH * ends.fold(1.0, f64::min);
        let plot = Plot::new("Loss of data to dead tips", Axis::linear("years"), y);
        return results.iter().fold(plot, |plot, design| {
            let curve = design
                .curve
                .iter()
                .copied()
                .filter(|point| point.1 >= floor);
            plot.with(Mark::Line, report.name(design), curve)
        });
    }
    let title = "Loss of data to tips that crash at once";
    if results.iter().map(|it| it.crashes).all_equal() {
        let x = Axis::names("", results.iter().map(|it| report.name(it)));
        let losses = results.iter().map(|it| it.report.loss_probability);
        return Plot::new(title, x, Axis::linear(y.label())).with(Mark::Bars, "", by_name(losses));
    }
    let names = Vec::from_iter(results.iter().map(|it| report.name(it)));
    names.iter().unique().fold(
        Plot::new(title, Axis::linear("crashes"), y),
        |plot, name| {
            let own = results.iter().zip(&names).filter(|it| it.1 == name);
            let points =
                own.map(|(it, _)| (it.crashes.unwrap_or(0) as f64, it.report.loss_probability));
            plot.with(
                Mark::Line,
                name,
                points.sorted_by(|a, b| a.0.total_cmp(&b.0)),
            )
        },
    )
}
