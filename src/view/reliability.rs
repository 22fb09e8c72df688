//! The reliability calculators' results in sentences.

use crate::{
    array::Sparing,
    model::Parameters,
    reliability::{
        ArrayModel, ArrayReport, EccReport, EnclosureModel, EnclosureReport, Lifetime, SparesReport,
    },
    units::{show_count, show_number},
};

fn percent(share: f64) -> String {
    format!("{}%", show_number(100.0 * share))
}

fn lifetime(lifetime: &Lifetime) -> String {
    format!(
        "loses data after {} years on average.\nThe chance of a loss within {} years is {}",
        show_number(lifetime.mttdl_years),
        show_number(lifetime.lifetime_years),
        percent(lifetime.loss_probability)
    )
}

pub(crate) fn enclosure(model: &EnclosureModel, report: &EnclosureReport) -> String {
    let visits = match report.more_than_one_visit_probability {
        None => "Nobody replaces dead members; --repair and --repair-time change that.".to_owned(),
        Some(more) => format!(
            "Expect {} service visits in that time; the chance that one is not enough is {}.",
            show_number(report.expected_visits),
            percent(more)
        ),
    };
    let parts = [
        ("controller", report.controller_loss_probability),
        ("power string", report.power_loss_probability),
    ];
    let part = |(name, share): (&str, f64)| {
        format!(
            "That includes the {name}, which fails with a chance of {}.\n",
            percent(share)
        )
    };
    let mut details = String::from_iter(parts.into_iter().filter(|part| part.1 > 0.0).map(part));
    if model.sparing == Sparing::Distributed && model.spares > 0 {
        details += &format!(
            "A rebuild takes {} minutes.\n",
            show_number(60.0 * report.rebuild_hours)
        );
    }
    format!(
        "An enclosure of {} + 1 members and {} {}, where a single device has {}.\n{details}{visits}",
        model.data,
        show_count(model.spares, &format!("{} spare", model.sparing)),
        lifetime(&report.lifetime),
        percent(report.single_device_loss_probability)
    )
}

pub(crate) fn array(model: &ArrayModel, report: &ArrayReport) -> String {
    format!(
        "RAID {} of {} members {}.\nWithout bad blocks it would last {} years.",
        model.raid,
        model.members,
        lifetime(&report.lifetime),
        show_number(report.mttdl_without_bad_blocks_years)
    )
}

pub(crate) fn spares(report: &SparesReport) -> String {
    format!(
        "{} devices fail a day. The cheapest is a visit every {} days, with {} spares used in between.\n\
         Visits and waiting spares then cost {} a day.",
        show_number(report.failures_per_day),
        show_number(report.interval_days),
        show_number(report.spares_used),
        show_number(report.daily_cost)
    )
}

pub(crate) fn ecc(device: &Parameters, report: &EccReport) -> String {
    let [large, small] = [
        report.space_efficiency_512_bytes,
        report.space_efficiency_8_bytes,
    ]
    .map(|share| share.map_or("none".to_owned(), |share| format!("{:.1}%", 100.0 * share)));
    format!(
        "A share of {} of the subsectors has more bad bits than its check corrects.\n\
         With {}, a share of {} of the sectors is unreadable: {} on the whole device.\n\
         A single code that fails once in 1e15 would leave {large} of the space for data over 512 bytes, and {small} over 8.",
        show_number(report.subsector_failure_probability),
        show_count(device.parity_tips, "parity tip"),
        show_number(report.sector_failure_probability),
        show_number(report.unreadable_sectors)
    )
}
