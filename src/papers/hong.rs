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
        (512, 9, ["94.4", "96.8", "97.7", "98.1"]),
        (8, 8, ["40.0", "50.0", "57.1", "66.7"]),
    ] {
        let rates = [1e-4, 1e-5, 1e-6, 1e-7];
        let efficiency =
            |rate| block_code(bytes, bits, rate).map_or(f64::NAN, |code| 100.0 * code.1);
        section.compare_series(
            &format!("Table 2, codes over {bytes} bytes"),
            Axis::names("bit error rate", rates.map(|rate| format!("{rate:e}"))),
            "space efficiency, %",
            &Vec::from_iter(paper.into_iter().zip(rates.map(efficiency))),
        );
    }
    without_repair(&mut section);
    repairs(&mut section);
    distributed_sparing(&mut section)?;
    shared_parts(&mut section);
    durability(&mut section);
    let days = SpareEconomy::PAPER.best_interval_days();
    let per_day = SpareEconomy::PAPER.failures_per_day();
    let misread = "the formula's result taken for the spares, although it gives the days";
    section.compare(
        "§7.2: days between visits to 10,000 devices",
        Claim::calculated("178"),
        ours(1, days).with(misread, days / per_day),
    );
    section.compare(
        "§7.2: the spares used between them",
        Claim::calculated("213"),
        ours(1, days * per_day).with(misread, days),
    );
    Ok(section)
}

fn without_repair(section: &mut Section) {
    let lives = (0..).map(|spares| years(model(spares, Repair::None)));
    section.compare_series(
        "Mean life without repair",
        Axis::names("spares", 0..=5),
        "years",
        &Vec::from_iter(
            ["2.3", "3.5", "4.6", "5.8", "6.9", "8.1"]
                .into_iter()
                .zip(lives),
        ),
    );
    for (case, spares, hours, paper) in [
        ("5 spares in 3 years", 5, 3.0 * YEAR_H, "1.75"),
        ("no spare in 30 days", 0, 30.0 * DAY_H, "0.235"),
        ("no spare in a year", 0, YEAR_H, "21.06"),
    ] {
        let state = model(spares, Repair::None).chain().state_after(hours);
        let found = ours(3, 100.0 * state.loss_probability);
        section.compare(
            format!("Loss with {case}, %"),
            Claim::calculated(paper),
            found,
        );
    }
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
    let life = |spares, repair| years(model(spares, repair));
    section.compare(
        "Fig. 6, mandatory visits within 7 days: the life with one spare over that with none",
        Claim::above(1.0),
        ours(1, life(1, Repair::Mandatory) / life(0, Repair::Mandatory)),
    );
    section.compare(
        "Fig. 6: the life with one spare and preventive visits, over that with two and mandatory ones",
        Claim::above(1.0),
        ours(1, life(1, Repair::Preventive) / life(2, Repair::Mandatory)),
    );
    let drop = |repair| {
        years(model(2, repair))
            / years(EnclosureModel {
                correlation: 10.0,
                ..model(2, repair)
            })
    };
    for repair in [Repair::Preventive, Repair::Mandatory] {
        section.compare(
            format!("§6.4, {repair} visits: how many times correlated failures shorten the life"),
            Claim::between("9", "10").or_above(1.0),
            ours(1, drop(repair)),
        );
    }
}

fn distributed_sparing(section: &mut Section) -> Result<()> {
    let mut plot = life_plot("Fig. 10: dedicated and distributed sparing");
    let slight = || Claim::that("almost nothing (taken as 5)", |gain| gain.abs() < 5.0);
    for spares in [1, 2] {
        let distributed = EnclosureModel {
            sparing: Sparing::Distributed,
            ..model(spares, Repair::None)
        }
        .with_simulated_rebuild()?;
        for repair in [Repair::Mandatory, Repair::Preventive] {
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
            let claims = match repair {
                Repair::Preventive => vec![
                    (1, Claim::above(0.0)),
                    (
                        30,
                        Claim::that("no gain (taken as under 5)", |gain| gain < 5.0),
                    ),
                ],
                _ => vec![(1, slight())],
            };
            for (days, claim) in claims {
                let result = format!(
                    "Fig. 10, {repair} visits within {}: what distributing {} adds to the life, %",
                    show_count(days, "day"),
                    show_count(spares, "spare")
                );
                section.compare(result, claim, ours(1, gain(days as f64)));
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
    for (part, paper, loss) in [
        ("controller", "2.59", report.controller_loss_probability),
        ("power string", "0.52", report.power_loss_probability),
    ] {
        let result = format!("§6.4: loss from the {part} in 3 years, %");
        section.compare(result, Claim::calculated(paper), ours(3, 100.0 * loss));
    }
}

fn durability(section: &mut Section) {
    for (spares, years, paper) in [(2, 1, "98.8"), (5, 5, "84.6")] {
        let visit = model(spares, Repair::None).needs_more_than(0, years as f64 * YEAR_H);
        let result = format!(
            "Durability: {spares} spares last {} without a visit, %",
            show_count(years, "year")
        );
        section.compare(
            result,
            Claim::calculated(paper),
            ours(2, 100.0 * (1.0 - visit)),
        );
    }
    for (spares, repair, paper) in [
        (3, Repair::Preventive, "15.4"),
        (3, Repair::Mandatory, "3.5"),
        (4, Repair::Mandatory, "0.6"),
    ] {
        let twice = model(spares, repair).needs_more_than(1, 5.0 * YEAR_H);
        let result =
            format!("Durability: {spares} spares need a second {repair} visit in 5 years, %");
        section.compare(result, Claim::calculated(paper), ours(2, 100.0 * twice));
    }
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
