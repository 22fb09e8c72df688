//! Finding out a trace's format from its first lines.

use super::{
    formats::{Parser, TraceFormat},
    header::log_columns,
    lines::{SEPARATORS, cells},
    options::TraceOptions,
    row::{Line, time},
};
use crate::error::{Error, Result};

/// The stricter ones come first.
const TABLES: [TraceFormat; 6] = [
    TraceFormat::Blkparse,
    TraceFormat::Msr,
    TraceFormat::Validation,
    TraceFormat::Spc,
    TraceFormat::DiskSim,
    TraceFormat::Log,
];

pub(super) enum FirstLine {
    /// The line says what follows.
    Header(Parser),
    Data(Parser),
    Title,
}

pub(super) fn examine(line: &str, options: &TraceOptions) -> Result<FirstLine> {
    let parser = |format, separator| Parser::new(format, separator, options.log_sector_bytes);
    let allows = |format: TraceFormat| options.format.is_none_or(|wanted| wanted == format);
    for (format, version) in [(TraceFormat::Fio2, "2"), (TraceFormat::Fio3, "3")] {
        let is_fio = matches!(
            options.format,
            None | Some(TraceFormat::Fio2 | TraceFormat::Fio3)
        );
        let announces = |separator: &char| {
            cells(&line.to_lowercase(), *separator) == ["fio", "version", version, "iolog"]
        };
        if let Some(separator) = SEPARATORS
            .into_iter()
            .rev()
            .find(announces)
            .filter(|_| is_fio)
        {
            return Ok(FirstLine::Header(parser(format, separator)));
        }
    }
    for separator in SEPARATORS.into_iter().filter(|_| allows(TraceFormat::Log)) {
        let names = cells(line, separator);
        if let Some(columns) = log_columns(&names)? {
            let mut parser = parser(TraceFormat::Log, separator);
            (parser.columns, parser.header_cells) = (columns, Some(names.len()));
            return Ok(FirstLine::Header(parser));
        }
    }
    let formats = options
        .format
        .map_or(TABLES.to_vec(), |format| vec![format]);
    let mut candidates = formats
        .iter()
        .flat_map(|&format| SEPARATORS.map(|separator| parser(format, separator)));
    let understands = |parser: &Parser| {
        let (cells, mut trial) = (cells(line, parser.separator), parser.clone());
        // blkparse's own remarks are taken for titles, as a title could be taken for one of them.
        trial.parse(&cells).is_ok_and(|line| {
            !matches!(line, Line::Other)
                || cells.iter().filter(|cell| time(cell).is_ok()).count() >= 5
        })
    };
    if let Some(parser) = candidates.find(understands) {
        return Ok(FirstLine::Data(parser));
    }
    let (separator, split) = SEPARATORS
        .map(|separator| (separator, cells(line, separator)))
        .into_iter()
        .max_by_key(|split| split.1.len())
        .unwrap_or_default();
    match (
        options.format,
        2 * split
            .iter()
            .filter(|cell| time(cell.trim_start_matches('-')).is_ok())
            .count()
            >= split.len(),
    ) {
        (_, false) => Ok(FirstLine::Title),
        (Some(format), true) => Ok(FirstLine::Data(parser(format, separator))),
        (None, true) => Err(Error::invalid(
            "this line fits no format that memsfs knows; name one with --format to see what is wrong with it",
        )),
    }
}
