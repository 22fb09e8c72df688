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
    /// As a cell has shown that can be read in no other way.
    decimal_mark: Option<char>,
    /// The last that could have been either, and was taken for a decimal mark.
    doubtful_mark: Option<char>,
    /// Whether a time has had three digits and no mark.
    has_hundreds: bool,
}

impl Thousands {
    /// Looks at a cell before its line is read. A whole number has no decimals, other than zeros.
    pub fn learn(&mut self, cell: &str, is_whole: bool) -> Result<()> {
        match grouping(cell) {
            Some((mark, is_certain)) => {
                let has_other_decimal_mark = self.decimal_mark.is_some_and(|other| other != mark);
                if is_certain || has_other_decimal_mark || (is_whole && !cell.ends_with("000")) {
                    self.mark.get_or_insert(mark);
                }
            }
            None if is_whole || cell.contains(':') => {}
            None => {
                let mark = cell.chars().find(|c| ",.".contains(*c));
                self.has_hundreds |= mark.is_none() && cell.len() == 3;
                self.decimal_mark = self.decimal_mark.or(mark);
            }
        }
        if self.mark.is_some() && [self.decimal_mark, self.doubtful_mark].contains(&self.mark) {
            let wanted =
                "unambiguous: the table has one mark both between thousands and as a decimal mark";
            return Err(wrong("number", cell, wanted));
        }
        Ok(())
    }

    /// Without a sign that it is a decimal mark, a comma is in doubt between commas, and after numbers such as 950.
    pub fn remove<'a>(&mut self, cell: &'a str, separator: char) -> Result<Cow<'a, str>> {
        match grouping(cell) {
            Some((mark, _)) if self.mark == Some(mark) => Ok(cell.replace(mark, "").into()),
            Some((',', _))
                if self.decimal_mark.is_none() && (separator == ',' || self.has_hundreds) =>
            {
                Err(wrong(
                    "number",
                    cell,
                    "unambiguous: its comma could separate thousands or decimals; write it without separators, or with a decimal point",
                ))
            }
            found => {
                self.doubtful_mark = found.map(|it| it.0).or(self.doubtful_mark);
                Ok(cell.into())
            }
        }
    }
}
