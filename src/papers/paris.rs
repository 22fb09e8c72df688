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

/// The days of a repair, with their name.
const REPAIRS: [(f64, &str); 2] = [(7.0, "7 days"), (0.5, "half a day")];

fn life_years(model: ArrayModel, repair_days: f64, scrub_h: f64) -> f64 {
    let model = ArrayModel {
        repair_h: repair_days * DAY_H,
        scrub_h,
        ..model
    };
    model.chain().mean_life() / YEAR_H
}

/// What monthly scrubs gain over yearly ones, in percent.
fn gain(model: ArrayModel, repair_days: f64, month_days: f64) -> f64 {
    let [monthly, yearly] =
        [month_days * DAY_H, YEAR_H].map(|scrub_h| life_years(model, repair_days, scrub_h));
    100.0 * (monthly / yearly - 1.0)
}

pub(super) fn run(_seed: u64) -> Result<Section> {
    let mut section = Section::new(
        "Pâris",
        "Pâris, Amer, Long and Schwarz: Evaluating the Impact of Irrecoverable Read Errors on Disk Array Reliability",
    );
    let more_than = |least: f64| {
        Claim::that(&format!("more than {least}"), move |gain| {
            (least..least + 100.0).contains(&gain)
        })
    };
    let about = |gain| Claim::calculated(gain).or_above(0.0);
    for (figure, raid, claims) in [
        ("Fig. 2", Raid::Mirror, [300.0, 800.0].map(more_than)),
        ("Fig. 4", Raid::Five, ["248", "630"].map(about)),
        ("Fig. 6", Raid::Six, ["597", "987"].map(about)),
    ] {
        let model = ArrayModel::paper(raid);
        for ((repair_days, repair), claim) in REPAIRS.into_iter().zip(claims) {
            let found = ours(0, gain(model, repair_days, 30.0));
            let found = match raid {
                Raid::Five => found.with("a month of 31 days", gain(model, repair_days, 31.0)),
                Raid::Six => found.remark("The text leaves some transitions open. Here a repair keeps the other members' bad blocks."),
                _ => found,
            };
            let result = format!(
                "{figure}, RAID {raid}, repairs of {repair}: what monthly scrubs gain over yearly ones, %"
            );
            section.compare(result, claim, found);
        }
        let plot = life_against_repair(model);
        section.plots.push(Plot {
            title: format!("{figure}: {}", plot.title),
            ..plot
        });
    }
    Ok(section)
}
