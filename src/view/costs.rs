//! Where the busy time has gone, as lists and as a heat map.

use anstyle::AnsiColor;

use super::{
    picture::{CELL_WIDTH, Line, grid, plain},
    table::{row, table},
};
use crate::{
    model::GRID,
    text::printable,
    timing::{Cost, CostOfCause, CostOfFile, CostReport, HEAT_STRIPS},
    units::show_size,
    volume::Status,
};

/// From no use to that of the busiest strip.
const SHADES: [(char, Option<AnsiColor>); 5] = [
    (' ', None),
    ('░', Some(AnsiColor::Blue)),
    ('▒', Some(AnsiColor::Cyan)),
    ('▓', Some(AnsiColor::Yellow)),
    ('█', Some(AnsiColor::Red)),
];

pub(super) fn percent(part_ms: f64, whole_ms: f64) -> String {
    match 100.0 * part_ms / whole_ms {
        _ if part_ms == 0.0 => "0%".to_owned(),
        ..0.5 => "<1%".to_owned(),
        percent => format!("{percent:.0}%"),
    }
}

fn list(status: &Status, what: &str, costs: impl Iterator<Item = (String, Cost)>) -> String {
    let rows = costs.map(|(name, cost)| {
        row![
            format!("{:.1}", cost.busy_ms),
            percent(cost.busy_ms, status.io.busy_ms),
            cost.accesses,
            show_size(cost.read_bytes),
            show_size(cost.written_bytes),
            name
        ]
    });
    let head = row!["busy, ms", "share", "accesses", "read", "written", what];
    table(">>>>><", [head].into_iter().chain(rows))
        + &format!("\nbusy for {:.1} ms in all\n", status.io.busy_ms)
        + &notes(status)
}

pub(super) fn notes(status: &Status) -> String {
    String::from_iter(status.notes.iter().map(|note| format!("note: {note}\n")))
}

pub(crate) fn by_cause(status: &Status, causes: &[CostOfCause]) -> String {
    let costs = causes.iter().map(|it| (it.cause.to_string(), it.cost));
    list(status, "cause", costs)
}

pub(crate) fn by_file(status: &Status, files: &[CostOfFile]) -> String {
    let costs = files
        .iter()
        .map(|it| (printable(it.path.as_bytes()), it.cost));
    list(status, "file", costs)
}

/// The busy time of the sleds, by strip and subregion.
pub(super) struct Heat<'a> {
    strips: &'a [[f64; GRID as usize]],
    pub most_ms: f64,
    all_ms: f64,
}

impl<'a> Heat<'a> {
    pub fn of(costs: &'a CostReport) -> Self {
        let times = || costs.heat_ms.as_flattened().iter().copied();
        Self {
            strips: &costs.heat_ms,
            most_ms: times().fold(0.0, f64::max),
            all_ms: times().sum(),
        }
    }

    fn times_ms(&self, x: usize, y: usize) -> impl Iterator<Item = f64> {
        let strips = self.strips.iter().skip(x * HEAT_STRIPS).take(HEAT_STRIPS);
        strips.map(move |strip| strip[y])
    }

    /// For each strip of a subregion, from 0 for no use to `levels` for the busiest of all.
    pub fn levels(&self, x: usize, y: usize, levels: usize) -> impl Iterator<Item = usize> {
        self.times_ms(x, y)
            .map(move |ms| (levels as f64 * (ms / self.most_ms)).ceil() as usize)
    }

    pub fn share(&self, x: usize, y: usize) -> String {
        percent(self.times_ms(x, y).sum(), self.all_ms)
    }

    pub fn subregions(&self) -> Vec<Line> {
        grid(|x, y| {
            let shades = self
                .levels(x, y, SHADES.len() - 1)
                .map(|level| SHADES[level]);
            [
                vec![plain(format!("{:^CELL_WIDTH$}", self.share(x, y)))],
                Vec::from_iter(shades.map(|(shade, color)| (shade.into(), color))),
            ]
        })
    }

    pub fn legend(&self) -> Line {
        let shades = SHADES[1..]
            .iter()
            .map(|&(shade, color)| (shade.into(), color));
        let scale = format!(
            " up to {:.1} ms in a strip; the figures are shares of the busy time",
            self.most_ms
        );
        shades.chain([plain(scale)]).collect()
    }
}
