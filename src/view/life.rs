//! Years of wear, as a few lines and as plots.

use super::{
    damage::list_damaged,
    table::{row, table},
};
use crate::{
    device::Health,
    plot::{Axis, Mark, Plot},
    units::{show_count, show_number},
    volume::{Injection, WearEvent},
};

/// The JSON has them all.
const MAX_FILES_LISTED: usize = 5;

pub(crate) fn describe(life: &Injection) -> String {
    let when = |event: &WearEvent| format!("year {}", show_number(event.years));
    let turning_points = life.events.iter().filter(|it| it.kind.is_turning_point());
    let start = life.events.first().filter(|it| it.health != Health::Green);
    let start = start.map(|it| {
        let lost = show_count(it.lost_sectors, "sector");
        row![
            when(it),
            format!("health is {} already, with {lost} lost", it.health)
        ]
    });
    let rows = start
        .into_iter()
        .chain(turning_points.map(|event| row![when(event), event.description]));
    let end = life.events.last().map(|end| {
        let sectors = show_count(end.lost_sectors, "sector");
        let loss = match &life.damaged_files[..] {
            [] if end.lost_sectors == 0 => "no data lost".to_owned(),
            [] => format!("{sectors} lost, in no file"),
            [root] if root == "/" => format!("{sectors} lost, and with them the whole filesystem"),
            files => format!("{sectors} lost, in {}", show_count(files.len(), "file")),
        };
        let state = format!(
            "health is {}, with {}, {} and {loss}",
            end.health,
            show_count(end.dead_tips, "dead tip"),
            show_count(end.spares_free, "free spare"),
        );
        row![when(end), state]
    });
    let (listed, others) = life
        .damaged_files
        .split_at(life.damaged_files.len().min(MAX_FILES_LISTED));
    let more = match others.len() {
        0 => String::new(),
        count => format!("and {count} more; `memsfs scrub` names them"),
    };
    format!(
        "{} (seed {})\n{}{}{more}",
        life.description,
        life.seed,
        table("<<", rows.chain(end)),
        list_damaged(listed)
    )
}

pub(crate) fn plots(events: &[WearEvent]) -> Vec<Plot> {
    // A count stays as it is until the next event.
    let steps = |count: fn(&WearEvent) -> u64| {
        let changes = events
            .windows(2)
            .flat_map(move |two| [(two[1].years, &two[0]), (two[1].years, &two[1])]);
        let all = events
            .first()
            .map(|first| (first.years, first))
            .into_iter()
            .chain(changes);
        all.map(move |(years, event)| (years, count(event) as f64))
    };
    let plot =
        |title: &str, unit: &str| Plot::new(title, Axis::linear("years"), Axis::linear(unit));
    vec![
        plot("Tips", "tips")
            .with(Mark::Line, "dead tips", steps(|it| it.dead_tips))
            .with(Mark::Line, "free spares", steps(|it| it.spares_free)),
        plot("Data", "sectors").with(Mark::Line, "lost sectors", steps(|it| it.lost_sectors)),
    ]
}
