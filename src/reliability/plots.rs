//! The calculators' curves.

use super::{
    DAY_H, YEAR_H, array::ArrayModel, codes::sector_failure, enclosure::EnclosureModel,
    spares::SpareEconomy,
};
use crate::{
    model::Parameters,
    plot::{Axis, Mark, Plot, steps},
    units::{show_count, show_number},
};

/// The enclosures' chance to survive, beside that of a single device.
pub(crate) fn survival(models: &[(String, EnclosureModel)], lifetime_h: f64) -> Plot {
    let mut plot = Plot::new(
        "Survival",
        Axis::linear("time, years"),
        Axis::linear("probability of no loss"),
    );
    for (name, model) in models {
        let chain = model.chain();
        plot = plot.with(
            Mark::Line,
            name,
            steps(lifetime_h).map(|hours| {
                (
                    hours / YEAR_H,
                    1.0 - chain.state_after(hours).loss_probability,
                )
            }),
        );
    }
    plot.with(
        Mark::Line,
        "a single device",
        steps(lifetime_h).map(|hours| (hours / YEAR_H, (-hours / models[0].1.mttf_h).exp())),
    )
}

pub(crate) fn life_against_repair(model: ArrayModel) -> Plot {
    let plot = Plot::new(
        format!("RAID {} of {} members", model.raid, model.members),
        Axis::linear("repair time, days"),
        Axis::log("mean time to data loss, years"),
    );
    let mut intervals = vec![30.0 * DAY_H, 91.0 * DAY_H, YEAR_H];
    intervals.extend(Some(model.scrub_h).filter(|own| !intervals.contains(own)));
    let name = |scrub_h: f64| {
        if scrub_h.is_finite() {
            format!("scrub every {} days", show_number(scrub_h / DAY_H))
        } else {
            "no scrubs".to_owned()
        }
    };
    let models = [(
        "no bad blocks".to_owned(),
        ArrayModel {
            bad_blocks_per_year: 0.0,
            ..model
        },
    )]
    .into_iter();
    models
        .chain(
            intervals
                .into_iter()
                .map(|scrub_h| (name(scrub_h), ArrayModel { scrub_h, ..model })),
        )
        .fold(plot, |plot, (name, model)| {
            let times = steps(model.repair_h.max(7.0 * DAY_H)).skip(3);
            plot.with(
                Mark::Line,
                name,
                times.map(|repair_h| {
                    (
                        repair_h / DAY_H,
                        ArrayModel { repair_h, ..model }.chain().mean_life() / YEAR_H,
                    )
                }),
            )
        })
}

pub(crate) fn cost_against_interval(economy: SpareEconomy) -> Plot {
    let intervals = steps(4.0 * economy.best_interval_days()).skip(2);
    Plot::new(
        "The cost of visits and waiting spares",
        Axis::linear("days between visits"),
        Axis::linear("cost a day"),
    )
    .with(
        Mark::Line,
        "",
        intervals.map(|days| (days, economy.daily_cost(days))),
    )
}

/// For several numbers of parity tips.
pub(crate) fn failure_against_bit_errors(device: &Parameters) -> Plot {
    let curve = |plot: Plot, parity: u32| {
        let failure = |rate: f64| Some((rate, sector_failure(device, parity, rate).ok()?.1));
        let rates = steps(5.0).map(|power| 10_f64.powf(power - 7.0));
        plot.with(
            Mark::Line,
            show_count(parity, "parity tip"),
            rates.filter_map(failure),
        )
    };
    let plot = Plot::new(
        "What the codes leave",
        Axis::log("bit error rate"),
        Axis::log("share of unreadable sectors"),
    );
    [0, 1, 2, 4, 8].into_iter().fold(plot, curve)
}
