//! Tables: text in aligned columns, and CSV.

use itertools::Itertools;
use serde::Serialize;
use serde_json::Value;

use crate::text::csv_cell;

/// Aligns cells in columns. `alignment` has a `<` or a `>` for each.
pub(super) fn table(alignment: &str, rows: impl IntoIterator<Item = Vec<String>>) -> String {
    let rows: Vec<Vec<String>> = rows.into_iter().collect();
    let width = |column: usize| {
        rows.iter()
            .filter_map(|row| row.get(column))
            .map(|cell| cell.chars().count())
            .max()
    };
    let columns: Vec<(char, usize)> = alignment
        .chars()
        .enumerate()
        .map(|(nth, side)| (side, width(nth).unwrap_or(0)))
        .collect();
    let line = |row: &Vec<String>| {
        let cells = row.iter().zip(&columns).map(|(cell, &(side, width))| {
            let padding = " ".repeat(width - cell.chars().count());
            if side == '<' {
                format!("{cell}{padding}")
            } else {
                format!("{padding}{cell}")
            }
        });
        cells.collect::<Vec<_>>().join("  ").trim_end().to_owned() + "\n"
    };
    rows.iter().map(line).collect()
}

/// One row of a [`table`].
macro_rules! row {
    ($($cell:expr),* $(,)?) => { vec![$($cell.to_string()),*] };
}
pub(super) use row;

/// Rows of named cells as CSV. A column comes where its name first appears, and is empty in the rows that lack it.
pub(super) fn csv_table(rows: impl IntoIterator<Item = Vec<(String, String)>>) -> String {
    let rows = Vec::from_iter(rows);
    let names = Vec::from_iter(rows.iter().flatten().map(|cell| &cell.0).unique());
    let line = |row: &Vec<(String, String)>| {
        let cell = |name: &&String| row.iter().find(|cell| cell.0 == **name);
        let cells = names.iter().map(cell);
        cells
            .map(|cell| cell.map_or(String::new(), |cell| csv_cell(&cell.1)))
            .join(",")
    };
    let lines = [names.iter().join(",")]
        .into_iter()
        .chain(rows.iter().map(line));
    lines.map(|line| line + "\n").collect()
}

/// The values of a result's JSON as cells. A nested key is joined to its parent's with `_`, but a device's parameters
/// keep their own. Lists are left out.
pub(super) fn cells_of(result: &impl Serialize) -> Vec<(String, String)> {
    fn add(cells: &mut Vec<(String, String)>, name: String, value: &Value) {
        match value {
            Value::Object(fields) => {
                for (key, value) in fields {
                    match &*name {
                        "" | "parameters" => add(cells, key.clone(), value),
                        _ => add(cells, format!("{name}_{key}"), value),
                    }
                }
            }
            Value::Array(_) | Value::Null => {}
            Value::String(text) => cells.push((name, text.clone())),
            _ => cells.push((name, value.to_string())),
        }
    }
    let mut result = serde_json::to_value(result).unwrap_or_default();
    // There are many, so they come last.
    if let Some(fields) = result.as_object_mut()
        && let Some(parameters) = fields.shift_remove("parameters")
    {
        fields.insert("parameters".to_owned(), parameters);
    }
    let mut cells = Vec::new();
    add(&mut cells, String::new(), &result);
    cells
}
