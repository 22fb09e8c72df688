//! The best of the designs that `memsfs explore` has tried.

use super::table::{row, table};
use crate::{
    sim::{Design, GOALS, best_design},
    text::printable,
    units::show_size,
};

/// `settings` are the keys and values of `--set`, which the suggested commands repeat.
pub(crate) fn describe(designs: &[Design], settings: &[(&str, &str)]) -> String {
    let cells = |label: &str, d: &Design| {
        let [response_ms, energy_mj, capacity] = d.costs().unwrap_or_default();
        row![
            label,
            d.active_tips,
            d.sector_parallelism,
            d.sector_bytes,
            format!("{response_ms:.3}"),
            format!("{energy_mj:.1}"),
            show_size(-capacity as u64),
            format!("{:.1}%", 100.0 * d.parity_tip_share.unwrap_or(0.0)),
            format!("{:.1}%", 100.0 * d.spare_tip_share.unwrap_or(0.0)),
            if d.saturated == Some(true) {
                "saturated"
            } else {
                ""
            }
        ]
    };
    let mut front: Vec<&Design> = designs
        .iter()
        .filter(|design| design.pareto == Some(true))
        .collect();
    front.sort_by(|a, b| {
        a.response_ms
            .unwrap_or(0.0)
            .total_cmp(&b.response_ms.unwrap_or(0.0))
    });
    let best_of = |only_formatted: bool| {
        (0..GOALS.len()).filter_map(move |goal| {
            Some((GOALS[goal], best_design(designs, goal, only_formatted)?))
        })
    };
    let mut rows = vec![row![
        "",
        "active tips",
        "parallelism",
        "sector bytes",
        "response, ms",
        "energy, mJ",
        "capacity",
        "parity tips",
        "spares"
    ]];
    rows.extend(best_of(false).map(|(goal, design)| cells(&format!("best for {goal}"), design)));
    rows.extend(front.iter().map(|design| cells("Pareto-optimal", design)));
    let flags = settings
        .iter()
        .map(|(key, value)| printable(format!(" --set {key}={value}").as_bytes()));
    let extra: String = flags.collect();
    let command = |(goal, d): (&str, &Design)| {
        format!(
            "mkfs-memsfs {goal}.img --device ibm{extra} --set active_tips={} --set sector_parallelism={} --set sector_bytes={}\n",
            d.active_tips, d.sector_parallelism, d.sector_bytes
        )
    };
    format!(
        "{} of {} designs are feasible, and {} Pareto-optimal\n\n{}\nThe best of those that can be formatted:\n{}",
        designs.iter().filter(|design| design.feasible).count(),
        designs.len(),
        front.len(),
        table("<>>>>>>>><", rows),
        best_of(true).map(command).collect::<String>()
    )
}
