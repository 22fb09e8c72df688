//! Cutting a line into cells.

/// The separators, in the order in which they are tried. A space stands for any run of blanks.
pub(super) const SEPARATORS: [char; 5] = [';', '\t', '|', ',', ' '];

/// Cuts a line into cells, without their quotes and without empty ones at its end.
pub(super) fn cells(line: &str, separator: char) -> Vec<&str> {
    let mut cells = cells_with_empty_ones(line, separator);
    cells.retain(|cell| !cell.is_empty() || !separator.is_whitespace());
    cells
}

/// The same, but two blanks in a row have an empty cell between them.
pub(super) fn cells_with_empty_ones(line: &str, separator: char) -> Vec<&str> {
    let mut quoted = false;
    let separates = |c: char| {
        quoted ^= c == '"';
        !quoted && (c == separator || (separator == ' ' && c.is_whitespace()))
    };
    let mut cells = Vec::with_capacity(12);
    let bare = line
        .split(separates)
        .map(|cell| cell.trim_matches(|c: char| c.is_whitespace() || c == '"' || c == '\''));
    cells.extend(bare);
    while cells.pop_if(|cell| cell.is_empty()).is_some() {}
    cells
}

pub(super) fn without_comment(line: &str) -> &str {
    let mut marks = line.match_indices('#').map(|(at, _)| &line[..at]);
    marks
        .find(|before| before.ends_with([' ', '\t']))
        .map_or(line, str::trim_end)
}
