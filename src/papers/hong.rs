//! Hong's codes, enclosures and economy of spares.

use super::{
    claim::Claim,
    section::{Section, ours},
};
use crate::{
    array::Sparing,
    error::Result,
    plot::{Axis, Mark, Plot, steps},
    reliability::{
        DAY_H, EnclosureModel, EnclosureReport, Repair, SpareEconomy, YEAR_H, block_code, survival,
    },
    units::show_count,
};

fn model(spares: usize, repair: Repair) -> EnclosureModel {
    EnclosureModel {
        spares,
        repair,
        ..EnclosureModel::PAPER
    }
}

fn years(model: EnclosureModel) -> f64 {
    model.chain().mean_life() / YEAR_H
}

/// Against the wait for a visit.
fn life_curve(model: EnclosureModel) -> impl Iterator<Item = (f64, f64)> {
    steps(89.0).map(move |days| {
        (
            1.0 + days,
            years(EnclosureModel {
                repair_h: (1.0 + days) * DAY_H,
                ..model
            }),
        )
    })
}

fn life_plot(title: &str) -> Plot {
    Plot::new(
        title,
        Axis::linear("mean wait for a visit, days"),
        Axis::log("mean time to data loss, years"),
    )
}

pub(super) fn run(_seed: u64) -> Result<Section> {
    let mut section = Section::new(
        "Hong",
        "Hong, Schwarz, Brandt and Long: Reliability Issues in MEMS-Based Storage Systems",
    );
    for (bytes, bits, paper) in [
        (512, 9, "94.4, 96.8, 97.7, 98.1"),
        (8, 8, "40, 50, 57.1, 66.7"),
    ] {
        let codes = [1e-4, 1e-5, 1e-6, 1e-7]
            .into_iter()
            .filter_map(|rate| block_code(bytes, bits, rate));
        section.compare(
            format!(
                "Table 2: space efficiency over {bytes} bytes at bit error rates of 1e-4 to 1e-7, %"
            ),
            Claim::exactly(paper),
            ours(1, codes.map(|code| 100.0 * code.1)),
        );
    }
    without_repair(&mut section);
    repairs(&mut section);
    distributed_sparing(&mut section)?;
    shared_parts(&mut section);
    durability(&mut section);
    let days = SpareEconomy::PAPER.best_interval_days();
    let per_day = SpareEconomy::PAPER.failures_per_day();
    section.compare(
        "§7.2: days between visits, and spares used, for 10,000 devices",
        Claim::calculated("178, 213"),
        ours(1, [days, days * per_day]).with(
            "the formula's result taken for the spares, although it gives the days",
            [days / per_day, days],
        ),
    );
    Ok(section)
}

fn without_repair(section: &mut Section) {
    section.compare(
        "Mean life with 0 to 5 spares and no repair, years",
        Claim::calculated("2.3, 3.5, 4.6, 5.8, 6.9, 8.1"),
        ours(2, (0..=5).map(|spares| years(model(spares, Repair::None)))),
    );
    let loss = |(spares, hours)| {
        100.0
            * model(spares, Repair::None)
                .chain()
                .state_after(hours)
                .loss_probability
    };
    section.compare(
        "Loss with 5 spares in 3 years; with none in 30 days and in a year, %",
        Claim::calculated("1.75, 0.235, 21.06"),
        ours(
            3,
            [(5, 3.0 * YEAR_H), (0, 30.0 * DAY_H), (0, YEAR_H)].map(loss),
        ),
    );
    let models = Vec::from_iter(
        (0..=5).map(|spares| (show_count(spares, "spare"), model(spares, Repair::None))),
    );
    section.plots.push(Plot {
        title: "Fig. 4: survival without repair".into(),
        ..survival(&models, 5.0 * YEAR_H)
    });
}

fn repairs(section: &mut Section) {
    let cases = [
        (0, Repair::Mandatory),
        (1, Repair::Mandatory),
        (2, Repair::Mandatory),
        (1, Repair::Preventive),
        (2, Repair::Preventive),
    ];
    section.plots.push(cases.into_iter().fold(
        life_plot("Fig. 6: mean life with repair"),
        |plot, (spares, repair)| {
            plot.with(
                Mark::Line,
                format!("{}, {repair}", show_count(spares, "spare")),
                life_curve(model(spares, repair)),
            )
        },
    ));
    section.compare(
        "Fig. 6, visits within 7 days: 0, 1 and 2 spares mandatory, 1 and 2 preventive, years",
        Claim::that("spares help, and preventive visits more", |years| {
            years.is_sorted()
        }),
        ours(
            0,
            cases.map(|(spares, repair)| years(model(spares, repair))),
        ),
    );
    let drop = |repair| {
        years(model(2, repair))
            / years(EnclosureModel {
                correlation: 10.0,
                ..model(2, repair)
            })
    };
    section.compare(
        "§6.4: how many times correlated failures shorten the life, preventive and mandatory",
        Claim::between("9 to 10").or_above(1.0),
        ours(1, [Repair::Preventive, Repair::Mandatory].map(drop)),
    );
}

fn distributed_sparing(section: &mut Section) -> Result<()> {
    let mut plot = life_plot("Fig. 10: dedicated and distributed sparing");
    let mut gains = [Vec::new(), Vec::new()];
    let mut with_slower_visits = Vec::new();
    for spares in [1, 2] {
        let distributed = EnclosureModel {
            sparing: Sparing::Distributed,
            ..model(spares, Repair::None)
        }
        .with_simulated_rebuild()?;
        for (repair, gains) in [Repair::Mandatory, Repair::Preventive]
            .into_iter()
            .zip(&mut gains)
        {
            let pair = [
                model(spares, repair),
                EnclosureModel {
                    repair,
                    ..distributed
                },
            ];
            let gain = |days: f64| {
                let repair_h = days * DAY_H;
                let [dedicated, distributed] =
                    pair.map(|model| years(EnclosureModel { repair_h, ..model }));
                100.0 * (distributed / dedicated - 1.0)
            };
            gains.push(gain(1.0));
            if (spares, repair) == (1, Repair::Preventive) {
                with_slower_visits.extend([3.0, 7.0, 30.0, 90.0].map(gain));
            }
            for model in pair {
                plot = plot.with(
                    Mark::Line,
                    format!("{spares} {}, {repair}", model.sparing),
                    life_curve(model),
                );
            }
        }
    }
    let [mandatory, preventive] = gains;
    section.compare(
        "Fig. 10, mandatory visits within a day: what distributing 1 and 2 spares adds to the life, %",
        Claim::that("almost nothing (taken as 5)", |gains| gains.iter().all(|gain| gain.abs() < 5.0)),
        ours(1, mandatory),
    );
    section.compare(
        "Fig. 10: the same with preventive visits, %",
        Claim::that("distributed is better", |gains| {
            gains.iter().all(|&gain| gain > 0.0)
        }),
        ours(1, preventive)
            .remark("The two rebuild times are in the ratio of our simulated rebuilds."),
    );
    section.compare(
        "Fig. 10: that for 1 spare, with visits within 3, 7, 30 and 90 days, %",
        Claim::that(
            "better only if visits are fast (taken as a gain at 3 days, and under 5 from 30 on)",
            |gains| gains[0] > 0.0 && gains[2..].iter().all(|gain| gain.abs() < 5.0),
        ),
        ours(1, with_slower_visits),
    );
    section.plots.push(plot);
    Ok(())
}

fn shared_parts(section: &mut Section) {
    let model = EnclosureModel {
        controller_mttf_h: 1e6,
        power_mttf_h: 5e6,
        ..EnclosureModel::PAPER
    };
    let report = EnclosureReport::new(&model, 3.0 * YEAR_H);
    section.compare(
        "§6.4: loss from the controller and from the power string in 3 years, %",
        Claim::calculated("2.59, 0.52"),
        ours(
            3,
            [
                report.controller_loss_probability,
                report.power_loss_probability,
            ]
            .map(|share| 100.0 * share),
        ),
    );
}

fn durability(section: &mut Section) {
    let lasts = [(2, 1.0), (5, 5.0)].map(|(spares, years)| {
        1.0 - model(spares, Repair::None).needs_more_than(0, years * YEAR_H)
    });
    let twice = [
        (3, Repair::Preventive),
        (3, Repair::Mandatory),
        (4, Repair::Mandatory),
    ]
    .map(|(spares, repair)| model(spares, repair).needs_more_than(1, 5.0 * YEAR_H));
    let percents = lasts.into_iter().chain(twice).map(|share| 100.0 * share);
    section.compare(
        "Durability: lasting without a visit (two cases), needing a second one (three), %",
        Claim::calculated("98.8, 84.6, 15.4, 3.5, 0.6"),
        ours(2, percents),
    );
    let plot = Plot::new(
        "Fig. 11: durability",
        Axis::linear("time, years"),
        Axis::linear("probability of no more failures"),
    );
    section
        .plots
        .push([0, 2, 4, 6, 8].into_iter().fold(plot, |plot, spares| {
            let points = steps(5.0).skip(1).map(|years| {
                (
                    years,
                    1.0 - model(spares, Repair::None).needs_more_than(0, years * YEAR_H),
                )
            });
            plot.with(
                Mark::Line,
                format!("up to {}", show_count(spares + 1, "failure")),
                points,
            )
        }));
}
