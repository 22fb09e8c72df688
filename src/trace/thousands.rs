//! Digits that a spreadsheet has grouped. `1,500` could also have decimals, so a table must first show what its mark is.

use std::borrow::Cow;

use super::row::wrong;
use crate::error::Result;

const MARKS: [char; 7] = [',', '.', ' ', '\u{a0}', '\u{202f}', '\'', '’'];

/// The mark, if the cell reads as grouped digits, and whether it has no other reading as a number.
fn grouping(cell: &str) -> Option<(char, bool)> {
    let mark = cell
        .chars()
        .find(|c| !c.is_ascii_digit())
        .filter(|c| MARKS.contains(c))?;
    let is_decimal_mark = |c: char| c != mark && ",.".contains(c);
    let (digits, fraction) = cell.split_once(is_decimal_mark).unwrap_or((cell, ""));
    let mut groups = digits.split(mark);
    let is_first = |group: &str| (1..=3).contains(&group.len()) && !group.starts_with('0');
    let is_later = |group: &str| group.len() == 3 && group.bytes().all(|it| it.is_ascii_digit());
    let is_grouped = groups.next().is_some_and(is_first) && groups.clone().all(is_later);
    is_grouped.then(|| {
        (
            mark,
            groups.count() > 1 || !fraction.is_empty() || !",.".contains(mark),
        )
    })
}

#[derive(Clone, Default)]
pub(super) struct Thousands {
    mark: Option<char>,
    /// The last that could have been one, and was taken for a decimal mark.
    doubtful_mark: Option<char>,
}

impl Thousands {
    /// Looks at a cell before its line is read. A whole number has no decimals, other than zeros.
    pub fn learn(&mut self, cell: &str, is_whole: bool) -> Result<()> {
        let Some((mark, is_certain)) = grouping(cell).filter(|_| self.mark.is_none()) else {
            return Ok(());
        };
        if is_certain || (is_whole && !cell.ends_with("000")) {
            if self.doubtful_mark == Some(mark) {
                let wanted = "unambiguous: it has a thousands separator, which earlier lines had as a decimal mark";
                return Err(wrong("number", cell, wanted));
            }
            self.mark = Some(mark);
        }
        Ok(())
    }

    pub fn remove<'a>(&mut self, cell: &'a str) -> Cow<'a, str> {
        match grouping(cell) {
            Some((mark, _)) if self.mark == Some(mark) => cell.replace(mark, "").into(),
            found => {
                self.doubtful_mark = found.map(|it| it.0).or(self.doubtful_mark);
                cell.into()
            }
        }
    }
}
