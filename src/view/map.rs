//! The map as text: the subregions and the tips, and a list of files.

use super::{
    color::paint,
    costs::{Heat, notes},
    damage::list_damaged,
    picture::{self, CELL_WIDTH, Line},
    table::{row, table},
};
use crate::{
    fs::ZoneChoice,
    text::printable,
    units::{show_count, show_size},
    volume::{Map, MappedFile, Placed, Snapshot},
};

/// The pictures mark this many files, each with a letter.
const MAX_MARKED: usize = 26;

/// The first files, each with the letter that marks it in the pictures.
pub(super) fn marked(map: &Map) -> Vec<(char, &MappedFile)> {
    ('A'..).zip(&map.files).take(MAX_MARKED).collect()
}

/// Without `lists_all`, only the files that have a letter are listed.
pub(crate) fn describe(map: &Map, snapshot: &Snapshot, lists_all: bool) -> String {
    let listed = if lists_all { usize::MAX } else { MAX_MARKED };
    let picture = match snapshot.status.is_disk {
        true => "a disk has no subregions and no tips to draw\n".to_owned(),
        false => draw(map, &marked(map), snapshot),
    };
    picture + &list(&map.files, listed) + &list_directories(map) + &list_damaged(&map.unlisted)
}

pub(crate) fn describe_heat(snapshot: &Snapshot) -> String {
    let heat = Heat::of(&snapshot.costs);
    let mut lines = picture::both(heat.subregions(), &snapshot.tips);
    lines.extend([
        [vec![picture::plain("use:  ")], heat.legend()].concat(),
        [vec![picture::plain("tips: ")], picture::tip_legend()].concat(),
    ]);
    paint_lines(&lines) + &notes(&snapshot.status)
}

fn list_directories(map: &Map) -> String {
    let lines = map.directories.iter().map(|directory| {
        let path = printable(directory.path.as_bytes());
        format!(
            "new files in {path} go to the {} zone\n",
            directory.zone_choice
        )
    });
    lines.collect()
}

pub(crate) fn placed(placed: &Placed) -> String {
    format!(
        "chose {} for {}, and moved {}",
        placed.zone_choice,
        show_count(placed.files, "file"),
        show_size(placed.moved_bytes)
    )
}

/// The letters of the files that touch a subregion, as many as fit `width`.
pub(super) fn marks(marked: &[(char, &MappedFile)], x: usize, y: usize, width: usize) -> String {
    let here = marked
        .iter()
        .filter(|(_, file)| file.subregions.contains(&[x as u64, y as u64]));
    let letters: String = here.map(|mark| mark.0).collect();
    if letters.len() > width {
        format!("{}+", &letters[..width - 1])
    } else {
        letters
    }
}

/// A file's zones in the order of its bytes, and the one that is chosen for it.
pub(super) fn zones(file: &MappedFile) -> String {
    let mut zones: Vec<String> = Vec::new();
    for zone in file.extents.iter().map(|extent| extent.zone.to_string()) {
        zones.extend(Some(zone).filter(|zone| !zones.contains(zone)));
    }
    let zones = if zones.is_empty() {
        "none".to_owned()
    } else {
        zones.join("+")
    };
    match file.zone_choice {
        ZoneChoice::Auto => zones,
        choice if choice.to_string() == zones => format!("{zones} (chosen)"),
        choice => format!("{zones} ({choice} chosen)"),
    }
}

fn draw(map: &Map, marked: &[(char, &MappedFile)], snapshot: &Snapshot) -> String {
    let mut lines = picture::both(
        picture::subregions(&map.subregions, |x, y| marks(marked, x, y, CELL_WIDTH)),
        &snapshot.tips,
    );
    lines.extend([
        [vec![picture::plain("content: ")], picture::content_legend()].concat(),
        [vec![picture::plain("tips:    ")], picture::tip_legend()].concat(),
    ]);
    paint_lines(&lines)
}

fn paint_lines(lines: &[Line]) -> String {
    let painted = |line: &Line| {
        let pieces = line.iter().map(|(text, color)| {
            color.map_or(text.clone(), |color| paint(color.on_default(), text))
        });
        pieces.collect::<String>().trim_end().to_owned() + "\n"
    };
    lines.iter().map(painted).collect()
}

fn list(files: &[MappedFile], most: usize) -> String {
    let letters = ('A'..).take(MAX_MARKED).chain(std::iter::repeat(' '));
    let rows = letters.zip(files).take(most).map(|(letter, file)| {
        let first = file
            .extents
            .first()
            .map_or("-".to_owned(), |extent| extent.lbn.to_string());
        row![
            letter,
            show_size(file.size),
            zones(file),
            file.extents.len(),
            first,
            printable(file.path.as_bytes())
        ]
    });
    let listed = table(
        "<><>><",
        [row!["", "size", "zone", "extents", "first sector", "path"]]
            .into_iter()
            .chain(rows),
    );
    match files.len().checked_sub(most) {
        _ if files.is_empty() => String::new(),
        Some(rest @ 1..) => format!(
            "\n{listed}and {}; name a path, or use --json\n",
            show_count(rest, "more file")
        ),
        _ => format!("\n{listed}"),
    }
}
