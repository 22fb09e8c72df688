//! The map as an SVG picture.

use super::{
    costs::Heat,
    map::{marked, marks, zones},
    picture::{TIP_STATES, contents, percent},
    status::health_reason,
};
use crate::{
    device::{TipMap, TipState},
    fs::{Fill, Grid, Zone},
    model::Subregion,
    text::{markup, printable},
    timing::HEAT_STRIPS,
    units::{show_count, show_size},
    volume::{Map, MappedFile, Snapshot},
};

const MARGIN: f64 = 24.0;
const TOP: f64 = 72.0;
/// Of each of the two squares.
const SIDE: f64 = 420.0;
const CHIP_LEFT: f64 = SIDE + 3.0 * MARGIN;
const LINE: f64 = 20.0;
const MAX_NAME_CHARS: usize = 70;

/// These differ in lightness too, for print and for readers who do not see every hue.
const CONTENT_COLORS: [&str; 3] = ["#5b2a86", "#e69f00", "#8fc1e3"];
const TIP_COLORS: [&str; 5] = ["#dde1e6", "#9dbbd8", "#4da37f", "#e69f00", "#b3001b"];

/// From little use to the most.
const HEAT_COLORS: [&str; 8] = [
    "#fff3c4", "#fee391", "#fec44f", "#fe9929", "#ec7014", "#cc4c02", "#993404", "#662506",
];

/// Figures stay readable on any color.
const HALO: &str = "stroke='white' stroke-width='3' stroke-linejoin='round' paint-order='stroke'";

fn rectangle(x: f64, y: f64, width: f64, height: f64, style: &str) -> String {
    format!("<rect x='{x:.1}' y='{y:.1}' width='{width:.1}' height='{height:.1}' {style}/>\n")
}

fn text(x: f64, y: f64, style: &str, text: &str) -> String {
    format!(
        "<text x='{x:.1}' y='{y:.1}' {style}>{}</text>\n",
        markup(text)
    )
}

/// With `shows_heat`, the subregions are colored by their use instead of their content.
pub(crate) fn draw(map: &Map, snapshot: &Snapshot, shows_heat: bool) -> String {
    let grid = &map.subregions;
    let marked = &marked(map);
    let status = &snapshot.status;
    let list_top = TOP + SIDE + 3.5 * LINE;
    let width = CHIP_LEFT + SIDE + MARGIN;
    let unmarked = map.files.len() - marked.len();
    let unmarked = (unmarked > 0).then(|| {
        format!(
            "and {}; name a path to mark it",
            show_count(unmarked, "more file")
        )
    });
    let notes = status.notes.iter().filter(|_| shows_heat);
    let remarks = Vec::from_iter(unmarked.iter().chain(notes));
    let height = list_top + LINE * (marked.len() + remarks.len()) as f64;
    let mut svg = format!(
        "<svg xmlns='http://www.w3.org/2000/svg' width='{width}' height='{height}' viewBox='0 0 {width} {height}' \
         font-family='sans-serif' font-size='13' fill='#1c2127'>\n"
    );
    svg += &rectangle(0.0, 0.0, width, height, "fill='white'");
    let title = format!(
        "{} device. Health is {}: {}",
        show_size(status.capacity_bytes),
        status.health,
        health_reason(status)
    );
    svg += &text(MARGIN, 28.0, "font-size='16' font-weight='bold'", &title);
    svg += &text(
        MARGIN,
        TOP - 10.0,
        "",
        "Subregions of the sled's travel (X to the right, Y up)",
    );
    svg += &text(CHIP_LEFT, TOP - 10.0, "", "Tip array");
    let heat = shows_heat.then(|| Heat::of(&snapshot.costs));
    svg += &subregions(grid, heat.as_ref(), marked);
    svg += &tips(&snapshot.tips);
    svg += &heat.as_ref().map_or_else(content_legend, heat_legend);
    svg += &legend(
        CHIP_LEFT,
        TIP_STATES
            .into_iter()
            .map(|(state, _, name, _)| (name, move |x, y, side| tip(state, x, y, side))),
    );
    for (nth, (letter, file)) in marked.iter().enumerate() {
        let y = list_top + LINE * nth as f64 - 6.0;
        let name = printable(file.path.as_bytes());
        let cut = name.chars().count().saturating_sub(MAX_NAME_CHARS);
        let name = if cut > 0 { "…" } else { "" }
            .chars()
            .chain(name.chars().skip(cut))
            .collect::<String>();
        svg += &text(MARGIN, y, "font-weight='bold'", &letter.to_string());
        svg += &text(
            MARGIN + LINE,
            y,
            "",
            &format!("{name}  ({}, {})", show_size(file.size), zones(file)),
        );
    }
    for (nth, remark) in (marked.len()..).zip(remarks) {
        svg += &text(
            MARGIN + LINE,
            list_top + LINE * nth as f64 - 6.0,
            "",
            remark,
        );
    }
    svg + "</svg>\n"
}

fn filled(color: &str) -> String {
    format!("fill='{color}'")
}

fn content_legend() -> String {
    let names = contents(&Fill::default()).map(|content| content.1);
    legend(
        MARGIN,
        names.into_iter().zip(CONTENT_COLORS).map(|(name, color)| {
            (name, move |x, y, side| {
                rectangle(x, y, side, side, &filled(color))
            })
        }),
    )
}

fn heat_legend(heat: &Heat<'_>) -> String {
    let y = TOP + SIDE + LINE + 4.0;
    let steps = (0..).zip(HEAT_COLORS).map(|(nth, color)| {
        rectangle(
            MARGIN + 11.0 * f64::from(nth),
            y - 10.0,
            11.0,
            11.0,
            &filled(color),
        )
    });
    let scale = format!(
        "up to {:.1} ms in a strip; shares of the busy time",
        heat.most_ms
    );
    String::from_iter(steps) + &text(MARGIN + 96.0, y, "", &scale)
}

/// A stacked bar, clear of the cell's border. What is there at all stays visible.
fn bar(fill: &Fill, left: f64, top: f64, side: f64) -> String {
    const INSET: f64 = 3.0;
    let inner = side - 2.0 * INSET;
    let mut svg = String::new();
    let mut level = top + INSET + inner;
    let layers = contents(fill).map(|content| content.3).into_iter();
    for (blocks, color) in layers.zip(CONTENT_COLORS).filter(|layer| layer.0 > 0) {
        let height = inner * blocks as f64 / fill.blocks.max(1) as f64;
        let height = height.max(3.0).min(level - top - INSET);
        level -= height;
        svg += &rectangle(left + INSET, level, inner, height, &filled(color));
    }
    svg
}

fn strips(levels: impl Iterator<Item = usize>, left: f64, top: f64, side: f64) -> String {
    let width = side / HEAT_STRIPS as f64;
    let used = (0..).zip(levels).filter(|strip| strip.1 > 0);
    String::from_iter(used.map(|(nth, level)| {
        let color = filled(HEAT_COLORS[level - 1]);
        rectangle(left + width * f64::from(nth), top, width, side, &color)
    }))
}

fn subregions(
    grid: &Grid<Fill>,
    heat: Option<&Heat<'_>>,
    marked: &[(char, &MappedFile)],
) -> String {
    let mut svg = String::new();
    let mut center = String::new();
    let side = SIDE / grid.len() as f64;
    for (x, y) in itertools::iproduct!(0..grid.len(), 0..grid.len()) {
        let left = MARGIN + x as f64 * side;
        let top = TOP + SIDE - (y + 1) as f64 * side;
        svg += &match heat {
            Some(heat) => strips(heat.levels(x, y, HEAT_COLORS.len()), left, top, side),
            None => bar(&grid[x][y], left, top, side),
        };
        let zone = Zone::of(Subregion {
            x: x as u64,
            y: y as u64,
        });
        let border = |stroke| rectangle(left, top, side, side, &format!("fill='none' {stroke}"));
        match zone {
            Zone::Center => center = border("stroke='#1c2127' stroke-width='2'"),
            _ => svg += &border("stroke='#8a939e'"),
        }
        let zone_style = format!("font-size='10' fill='#49525c' {HALO}");
        svg += &text(left + 6.0, top + 15.0, &zone_style, &zone.to_string());
        let middle = |below: f64, style: &str, label: &str| {
            let style = format!("text-anchor='middle' {style} {HALO}");
            text(left + side / 2.0, top + side / 2.0 + below, &style, label)
        };
        let figure = heat.map_or(percent(&grid[x][y]), |heat| heat.share(x, y));
        svg += &middle(0.0, "font-size='15'", &figure);
        svg += &middle(18.0, "font-weight='bold'", &marks(marked, x, y, 7));
    }
    svg + &center
}

/// A remapped tip is round and a dead one is a cross, so that shape tells them too.
fn tip(state: TipState, x: f64, y: f64, side: f64) -> String {
    let color = TIP_COLORS[state as usize];
    let half = side / 2.0;
    let x_middle = x + half;
    let y_middle = y + half;
    let arm = half.max(4.0);
    match state {
        TipState::Dead => format!(
            "<path d='M{:.1} {:.1}l{2:.1} {2:.1}m0 -{2:.1}l-{2:.1} {2:.1}' stroke='{color}' stroke-width='2.5'/>\n",
            x_middle - arm,
            y_middle - arm,
            2.0 * arm
        ),
        TipState::Remapped => format!(
            "<circle cx='{x_middle:.1}' cy='{y_middle:.1}' r='{:.1}' fill='{color}' stroke='#1c2127' stroke-width='0.7'/>\n",
            half.max(2.4)
        ),
        _ => rectangle(x, y, side, side, &format!("fill='{color}'")),
    }
}

/// Runs of plain tips are one dashed line each, which keeps the file small.
fn tips(map: &TipMap) -> String {
    let states = map.states();
    let width = map.width.max(1) as usize;
    let pitch = SIDE / width as f64;
    let mut plain = String::new();
    let mut notable = String::new();
    let side = pitch * 0.8;
    for (row, states) in states.chunks(width).enumerate() {
        let mut x = CHIP_LEFT;
        let y = TOP + row as f64 * pitch;
        for run in states.chunk_by(|a, b| a == b && *a < TipState::Remapped) {
            let length = run.len() as f64 * pitch;
            match run[0] {
                state @ (TipState::Remapped | TipState::Dead) => notable += &tip(state, x, y, side),
                state => {
                    plain += &format!(
                        "<path d='M{x:.2} {:.2}h{:.2}' stroke='{}'/>\n",
                        y + side / 2.0,
                        length - pitch + side,
                        TIP_COLORS[state as usize]
                    );
                }
            }
            x += length;
        }
    }
    format!(
        "<g stroke-width='{side:.2}' stroke-dasharray='{side:.3} {:.3}'>\n{plain}</g>\n{notable}",
        pitch - side
    )
}

fn legend<'a>(
    mut x: f64,
    entries: impl Iterator<Item = (&'a str, impl Fn(f64, f64, f64) -> String)>,
) -> String {
    let mut svg = String::new();
    let y = TOP + SIDE + LINE + 4.0;
    for (name, symbol) in entries {
        svg += &(symbol(x, y - 10.0, 11.0) + &text(x + 16.0, y, "", name));
        x += 34.0 + 7.5 * name.len() as f64;
    }
    svg
}
