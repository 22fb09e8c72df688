//! Pâris's arrays with bad blocks.

use super::{Section, listed};
use crate::{
    array::Raid,
    error::Result,
    plot::Plot,
    reliability::{ArrayModel, DAY_H, YEAR_H, life_against_repair},
};

pub(super) fn run(_seed: u64) -> Result<Section> {
    let mut section = Section::new(
        "Pâris",
        "Pâris, Amer, Long and Schwarz: Evaluating the Impact of Irrecoverable Read Errors on Disk Array Reliability",
    );
    for (figure, raid, paper, why) in [
        ("Fig. 2", Raid::Mirror, "more than 300 to 800", ""),
        (
            "Fig. 4",
            Raid::Five,
            "248 to 630",
            "Within 5%. A month has 30 days here, and the paper does not give its own.",
        ),
        (
            "Fig. 6",
            Raid::Six,
            "597 to 987",
            "The text leaves some transitions open. We let a repair keep the other members' bad blocks.",
        ),
    ] {
        let model = ArrayModel::paper(raid);
        let life = |repair_days: f64, scrub_h| {
            ArrayModel {
                repair_h: repair_days * DAY_H,
                scrub_h,
                ..model
            }
            .chain()
            .mean_life()
        };
        let gains =
            [7.0, 0.5].map(|days| 100.0 * (life(days, 30.0 * DAY_H) / life(days, YEAR_H) - 1.0));
        section.compare(format!("{figure}, RAID {raid}: what monthly scrubs gain over yearly ones, for repairs of 7 days to half a day, %"), paper, listed(0, gains).replace(", ", " to "), why);
        let plot = life_against_repair(model);
        section.plots.push(Plot {
            title: format!("{figure}: {}", plot.title),
            ..plot
        });
    }
    Ok(section)
}
