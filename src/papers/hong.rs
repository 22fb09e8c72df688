//! Hong's codes, enclosures and economy of spares.

use super::{Section, listed};
use crate::{
    error::Result,
    plot::{Axis, Mark, Plot, steps},
    reliability::{DAY_H, EnclosureModel, Repair, SpareEconomy, YEAR_H, block_code, survival},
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

pub(super) fn run(_seed: u64) -> Result<Section> {
    let mut section = Section::new(
        "Hong",
        "Hong, Schwarz, Brandt and Long: Reliability Issues in MEMS-Based Storage Systems",
    );
    for (bytes, bits, paper, why) in [
        (
            512,
            9,
            "94.4, 96.8, 97.7, 98.1",
            "We count whole symbols of nine bits as data. The paper leaves out the unused bits of the last.",
        ),
        (8, 8, "40, 50, 57.1, 66.7", ""),
    ] {
        let shares = [1e-4, 1e-5, 1e-6, 1e-7]
            .into_iter()
            .filter_map(|rate| block_code(bytes, bits, rate))
            .map(|code| 100.0 * code.1);
        section.compare(
            format!(
                "Table 2: space efficiency over {bytes} bytes at bit error rates of 1e-4 to 1e-7, %"
            ),
            paper,
            listed(1, shares),
            why,
        );
    }
    section.compare(
        "Mean life with 0 to 5 spares and no repair, years",
        "2.3, 3.5, 4.6, 5.8, 6.9, 8.1",
        listed(2, (0..=5).map(|spares| years(model(spares, Repair::None)))),
        "",
    );
    let losses = [(5, 3.0 * YEAR_H), (0, 30.0 * DAY_H), (0, YEAR_H)].map(|(spares, hours)| {
        100.0
            * model(spares, Repair::None)
                .chain()
                .state_after(hours)
                .loss_probability
    });
    section.compare(
        "Loss with 5 spares in 3 years; with none in 30 days and in a year, %",
        "1.75, 0.235, 21.06",
        listed(3, losses),
        "",
    );
    let models = Vec::from_iter(
        (0..=5).map(|spares| (show_count(spares, "spare"), model(spares, Repair::None))),
    );
    section.plots.push(Plot {
        title: "Fig. 4: survival without repair".into(),
        ..survival(&models, 5.0 * YEAR_H)
    });
    repairs(&mut section);
    durability(&mut section);
    let (economy, why) = (
        SpareEconomy::PAPER,
        "The paper misprints the result of its own formula. It also rounds the daily loss in value, which we do not.",
    );
    let days = economy.best_interval_days();
    section.compare(
        "Days between visits, and spares used, for 10,000 devices",
        "178, 213",
        listed(1, [days, days * economy.failures_per_day()]),
        why,
    );
    Ok(section)
}

fn repairs(section: &mut Section) {
    let cases = [
        (0, Repair::Mandatory),
        (1, Repair::Mandatory),
        (2, Repair::Mandatory),
        (1, Repair::Preventive),
        (2, Repair::Preventive),
    ];
    let plot = Plot::new(
        "Fig. 6: mean life with repair",
        Axis::linear("mean wait for a visit, days"),
        Axis::log("mean time to data loss, years"),
    );
    section
        .plots
        .push(cases.into_iter().fold(plot, |plot, (spares, repair)| {
            let life = |days: f64| {
                (
                    days,
                    years(EnclosureModel {
                        repair_h: days * DAY_H,
                        ..model(spares, repair)
                    }),
                )
            };
            plot.with(
                Mark::Line,
                format!("{}, {repair}", show_count(spares, "spare")),
                steps(89.0).map(|days| life(1.0 + days)),
            )
        }));
    let lives = cases.map(|(spares, repair)| years(model(spares, repair)));
    section.compare(
        "Fig. 6, visits within 7 days: 0, 1 and 2 spares mandatory, 1 and 2 preventive, years",
        "a figure only",
        listed(0, lives),
        "",
    );
    let drops = [Repair::Preventive, Repair::Mandatory].map(|repair| {
        years(model(2, repair))
            / years(EnclosureModel {
                correlation: 10.0,
                ..model(2, repair)
            })
    });
    section.compare(
        "How many times correlated failures shorten the life, preventive and mandatory",
        "9 to 10",
        listed(1, drops),
        "",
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
        "98.8, 84.6, 15.4, 3.5, 0.6",
        listed(2, percents),
        "",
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
