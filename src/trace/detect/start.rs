//! Where a trace's entries start, after its titles and its header.

use super::header::Header;
use crate::{
    error::{Error, Result},
    trace::{
        cells::{SEPARATORS, cells},
        formats::{FORMATS, Format, Parser, Syntax, announced_version, names_input_file},
        input::{Lines, at_line},
        options::TraceOptions,
        row::{Line, time},
    },
};

/// More lines than this before the first request are no title.
const MAX_TITLES: usize = 20;

/// The first entry of a trace, and what stands before it.
pub(in crate::trace) struct Start {
    pub(super) number: u64,
    pub(super) line: String,
    pub(super) header: Option<Header>,
    pub(super) titles: Vec<(u64, String)>,
    /// A parser for each format that takes the line.
    pub(super) parsers: Vec<Parser>,
}

/// The parser that `make` gives for the first separator with which it takes `line` for an entry.
pub(super) fn parser_for(line: &str, make: impl Fn(char) -> Option<Parser>) -> Option<Parser> {
    let takes = |parser: &Parser| {
        let parsed = parser.without_units().parse(line);
        parsed.is_ok_and(|line| !matches!(line, Line::Remark | Line::Lost))
    };
    SEPARATORS.into_iter().filter_map(make).find(takes)
}

/// The separator that cuts `line` into the most cells.
pub(super) fn likely_separator(line: &str) -> char {
    let width = |separator: &char| cells(line, *separator).len();
    SEPARATORS.into_iter().max_by_key(width).unwrap_or(' ')
}

/// fio's iologs name their format on their first line.
fn announced_parser(line: &str, options: &TraceOptions) -> Option<Parser> {
    let is_fio = |format: &Format| matches!(format.syntax, Syntax::Fio(_));
    SEPARATORS.into_iter().rev().find_map(|separator| {
        let version = announced_version(&cells(line, separator))?;
        let has_version =
            |format: &&Format| matches!(format.syntax, Syntax::Fio(own) if own == version);
        let format = FORMATS.iter().find(has_version)?;
        options
            .parser(format, separator)
            .filter(|_| options.format.is_none_or(is_fio))
    })
}

fn parsers_for(line: &str, options: &TraceOptions) -> Vec<Parser> {
    let formats = match (&options.columns, options.format) {
        (Some(_), _) => vec![Format::named("table")],
        (None, Some(format)) => vec![format],
        (None, None) => FORMATS
            .iter()
            .filter(|format| format.is_detected())
            .collect(),
    };
    let parser = |format| parser_for(line, |separator| options.parser(format, separator));
    formats.into_iter().filter_map(parser).collect()
}

fn is_mostly_numbers(line: &str) -> bool {
    let cells = cells(line, likely_separator(line));
    let numbers = cells
        .iter()
        .filter(|cell| time(cell.trim_start_matches('-')).is_ok());
    2 * numbers.count() >= cells.len()
}

impl Start {
    pub fn find(lines: &mut Lines<'_>, options: &TraceOptions) -> Result<Self> {
        let mut line = String::new();
        let mut header = None::<Header>;
        let mut titles = Vec::new();
        while titles.len() <= MAX_TITLES && lines.next(&mut line)? {
            if names_input_file(&line) {
                continue;
            }
            let parsers = match announced_parser(&line, options) {
                Some(parser) if lines.next(&mut line)? => vec![parser],
                Some(_) => return Err(Error::invalid("it has a header and no request")),
                None => parsers_for(&line, options),
            };
            let as_header = Header::parse(lines.number, &line);
            let is_complete = |header: &Header| header.columns().is_ok();
            let follows_header = header.as_ref().is_some_and(is_complete)
                && as_header.is_none()
                && line.contains(|c: char| c.is_ascii_digit());
            if !parsers.is_empty()
                || follows_header
                || line.contains("block_rq_issue: ")
                || is_mostly_numbers(&line)
            {
                return Ok(Self {
                    number: lines.number,
                    header: header.or_else(|| commented_header(lines, &line)),
                    line,
                    titles,
                    parsers,
                });
            }
            titles.push((lines.number, line.clone()));
            header = as_header.or(header);
        }
        // The last line is the least likely to be a title.
        let named = options
            .format
            .zip(titles.last())
            .and_then(|(format, (number, line))| {
                let refusal = options
                    .parser(format, likely_separator(line))?
                    .parse(line)
                    .err()?;
                Some(at_line(*number, line)(refusal))
            });
        if let Some(refusal) = named {
            return Err(refusal);
        }
        Err(match (titles.first(), header) {
            (None, _) => Error::invalid("it has no request"),
            (_, Some(header)) if titles.len() <= MAX_TITLES && header.columns().is_ok() => {
                Error::invalid("it has a header and no request")
            }
            (Some((number, title)), _) => at_line(*number, title)(
                Error::invalid("from here on it is in no format that memsfs knows").advise_flags(
                    "`memsfs simulate --help` lists them, and --columns describes any other table",
                ),
            ),
        })
    }

    /// Whether anything says that this is a trace, and not some other table.
    pub fn is_trace(&self) -> bool {
        !self.parsers.is_empty()
            || self
                .header
                .as_ref()
                .is_some_and(|header| header.columns().is_ok())
    }
}

/// The last comment before `line`, if it names each of its columns.
fn commented_header(lines: &Lines<'_>, line: &str) -> Option<Header> {
    let (number, comment) = &lines.last_comment;
    let mut header = Header::parse(*number, comment)?;
    header.is_comment = true;
    let width = cells(line, likely_separator(line)).len();
    (header.columns().is_ok() && header.width() == width).then_some(header)
}
