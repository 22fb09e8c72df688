//! The subregions and the tip array as characters, for `map` and `top`. Color only repeats what the
//! characters say.

use anstyle::AnsiColor;

use crate::{
    device::{TipMap, TipState},
    fs::{Fill, Grid},
    model::GRID,
};

/// A piece of a line, in a color or in none.
pub(super) type ColoredText = (String, Option<AnsiColor>);
pub(super) type Line = Vec<ColoredText>;

pub(super) const CELL_WIDTH: usize = 8;
pub(super) const GRID_WIDTH: usize = (CELL_WIDTH + 1) * GRID as usize + 1;

pub(super) fn plain(text: impl Into<String>) -> ColoredText {
    (text.into(), None)
}

/// Never 0% unless it is empty, and never 100% unless it is full.
pub(super) fn percent(fill: &Fill) -> String {
    match (fill.metadata + fill.small + fill.large, fill.blocks) {
        (0, _) => "0%".to_owned(),
        (used, all) if used * 100 < all => "<1%".to_owned(),
        (used, all) => format!("{}%", used * 100 / all.max(1)),
    }
}

/// The kinds of content: a letter, a name, a color, and the blocks of that kind.
pub(super) fn contents(fill: &Fill) -> [(char, &'static str, AnsiColor, u64); 3] {
    [
        ('m', "metadata", AnsiColor::Magenta, fill.metadata),
        ('s', "small files", AnsiColor::Cyan, fill.small),
        ('L', "large files", AnsiColor::Blue, fill.large),
    ]
}

pub(super) fn content_legend() -> Line {
    contents(&Fill::default())
        .into_iter()
        .flat_map(|(letter, name, color, _)| {
            [(letter.into(), Some(color)), plain(format!(" {name}  "))]
        })
        .collect()
}

/// `cell` is given X and Y, and returns two lines of [`CELL_WIDTH`] characters. Y rises upward.
pub(super) fn grid(cell: impl Fn(usize, usize) -> [Line; 2]) -> Vec<Line> {
    let cells = GRID as usize;
    let rule = |left, middle, right| {
        vec![plain(format!(
            "{left}{}{right}",
            vec!["─".repeat(CELL_WIDTH); cells].join(middle)
        ))]
    };
    let mut lines = vec![rule("┌", "┬", "┐")];
    for y in (0..cells).rev() {
        let mut both = [vec![plain("│")], vec![plain("│")]];
        for x in 0..cells {
            for (line, more) in both.iter_mut().zip(cell(x, y)) {
                line.extend(more.into_iter().chain([plain("│")]));
            }
        }
        lines.extend(both);
        lines.push(match y {
            0 => rule("└", "┴", "┘"),
            _ => rule("├", "┼", "┤"),
        });
    }
    lines
}

/// Each cell has a line for its fill and one for `marks`, which is given X and Y.
pub(super) fn subregions(fills: &Grid<Fill>, marks: impl Fn(usize, usize) -> String) -> Vec<Line> {
    grid(|x, y| {
        let mut fill = vec![plain(format!("{:>4} ", percent(&fills[x][y])))];
        fill.extend(contents(&fills[x][y]).map(|(letter, _, color, blocks)| {
            (if blocks > 0 { letter } else { ' ' }.into(), Some(color))
        }));
        let marked = format!("{:^CELL_WIDTH$.CELL_WIDTH$}", marks(x, y));
        [fill, vec![plain(marked)]]
    })
}

pub(super) const TIP_STATES: [(TipState, char, &str, Option<AnsiColor>); 5] = [
    (TipState::Data, '·', "data", None),
    (TipState::Parity, 'p', "parity", Some(AnsiColor::Blue)),
    (TipState::Spare, 's', "spare", Some(AnsiColor::Green)),
    (TipState::Remapped, 'R', "remapped", Some(AnsiColor::Yellow)),
    (TipState::Dead, 'X', "dead", Some(AnsiColor::Red)),
];

fn tip_symbol(state: TipState) -> ColoredText {
    let (_, symbol, _, color) = TIP_STATES[state as usize];
    (symbol.into(), color)
}

pub(super) fn tip_legend() -> Line {
    TIP_STATES
        .into_iter()
        .flat_map(|(state, _, name, _)| [tip_symbol(state), plain(format!(" {name}  "))])
        .collect()
}

/// The chip in at most `columns` × `rows` characters. Each shows the most notable of its tips.
pub(super) fn tips(map: &TipMap, columns: usize, rows: usize) -> Vec<Line> {
    let states = map.states();
    let width = map.width.max(1) as usize;
    let height = states.len().div_ceil(width);
    let columns = columns.min(width);
    let rows = rows.min(height);
    let mut cells = vec![vec![TipState::Data; columns]; rows];
    for (tip, state) in states.into_iter().enumerate() {
        let cell = &mut cells[tip / width * rows / height][tip % width * columns / width];
        *cell = state.max(*cell);
    }
    cells
        .into_iter()
        .map(|row| row.into_iter().map(tip_symbol).collect())
        .collect()
}

/// The subregions and the tips side by side under their titles, within 80 columns.
pub(super) fn both(grid: Vec<Line>, map: &TipMap) -> Vec<Line> {
    let mut chip = tips(map, 80 - GRID_WIDTH - 3, grid.len()).into_iter();
    let title = vec![plain(format!(
        "{:GRID_WIDTH$}  tip array",
        "subregions (X to the right, Y up)"
    ))];
    let lines = grid
        .into_iter()
        .map(|line| [line, vec![plain("  ")], chip.next().unwrap_or_default()].concat());
    [title].into_iter().chain(lines).collect()
}
