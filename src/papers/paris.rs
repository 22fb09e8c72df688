//! Pâris's arrays with bad blocks.

use super::{
    claim::Claim,
    section::{Section, ours},
};
use crate::{
    array::Raid,
    error::Result,
    plot::Plot,
    reliability::{ArrayModel, DAY_H, YEAR_H, life_against_repair},
};

/// What monthly scrubs gain over yearly ones, for repairs of 7 days and of half a day, in percent.
fn gains(model: ArrayModel, month_days: f64) -> [f64; 2] {
    [7.0, 0.5].map(|repair_days| {
        let life = |scrub_h| {
            ArrayModel {
                repair_h: repair_days * DAY_H,
                scrub_h,
                ..model
            }
            .chain()
            .mean_life()
        };
        100.0 * (life(month_days * DAY_H) / life(YEAR_H) - 1.0)
    })
}

pub(super) fn run(_seed: u64) -> Result<Section> {
    let mut section = Section::new(
        "Pâris",
        "Pâris, Amer, Long and Schwarz: Evaluating the Impact of Irrecoverable Read Errors on Disk Array Reliability",
    );
    let [mirror, five, six] = [Raid::Mirror, Raid::Five, Raid::Six].map(ArrayModel::paper);
    for (figure, model, claim, figures) in [
        (
            "Fig. 2",
            mirror,
            Claim::that("more than 300, and than 800", |gains| (300.0..400.0).contains(&gains[0]) && (800.0..900.0).contains(&gains[1])),
            ours(0, gains(mirror, 30.0)),
        ),
        (
            "Fig. 4",
            five,
            Claim::calculated("248, 630").or_same_order(),
            ours(0, gains(five, 30.0)).with("a month of 31 days", gains(five, 31.0)),
        ),
        (
            "Fig. 6",
            six,
            Claim::calculated("597, 987").or_same_order(),
            ours(0, gains(six, 30.0)).remark("The text leaves some transitions open. Here a repair keeps the other members' bad blocks."),
        ),
    ] {
        let result = format!(
            "{figure}, RAID {}: what monthly scrubs gain over yearly ones, for repairs of 7 days and of half a day, %",
            model.raid
        );
        section.compare(result, claim, figures);
        let plot = life_against_repair(model);
        section.plots.push(Plot {
            title: format!("{figure}: {}", plot.title),
            ..plot
        });
    }
    Ok(section)
}
