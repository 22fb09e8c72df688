//! Choosing a format. Its parser must take the lines, and their values must fit it.

use itertools::Itertools;

use super::{
    doubts::{Doubt, doubts},
    header::Header,
    sample::{Sample, Values, read_sample},
    start::{Start, likely_separator, parser_for},
    units::choose_units,
};
use crate::{
    error::{Error, Result},
    text::printable,
    trace::{
        clock::TimeUnit,
        formats::{Column, FORMATS, Format, Identity, OpCodes, Parser, Syntax},
        input::{Lines, at_line},
        options::TraceOptions,
    },
};

/// How to read a trace.
pub(in crate::trace) struct Detected {
    pub parser: Parser,
    /// The units that its header gives the times and the responses.
    pub time_units: (Option<TimeUnit>, Option<TimeUnit>),
    /// Whether its times are dates or times of day, which are read as seconds.
    pub has_dates: bool,
    /// Whether other tools write the same columns, perhaps in other units.
    pub is_guess: bool,
    /// The lines that have been read to find out.
    pub sample: Sample,
    /// A line that files repeat when they are put together.
    pub header: Option<String>,
    pub notes: Vec<String>,
}

/// One way to read the sample.
struct Candidate {
    parser: Parser,
    values: Values,
    doubts: Vec<Doubt>,
}

impl Candidate {
    fn new(parser: Parser, sample: &Sample) -> Self {
        let values = Values::of(&parser, sample);
        Self {
            doubts: doubts(parser.format, &values),
            parser,
            values,
        }
    }

    fn identity(&self) -> Identity {
        let table = self.parser.format.table();
        table.map_or(Identity::Distinct, |table| table.identity)
    }

    fn only_units_are_in_doubt(&self) -> bool {
        self.doubts.iter().all(|doubt| doubt.is_about_units())
    }
}

/// The parser for `line` in a format, even if it then refuses the line.
fn forced(line: &str, make: impl Fn(char) -> Option<Parser>) -> Result<Parser> {
    let parser = parser_for(line, &make).or_else(|| make(likely_separator(line)));
    parser.ok_or_else(|| {
        Error::invalid(
            "it is text, and that format is binary; for blkparse's output give --format blkparse",
        )
    })
}

/// The parser for the columns that a header names.
fn by_header(header: &Header, line: &str, options: &TraceOptions) -> Result<Parser> {
    let columns = header
        .columns()
        .map_err(at_line(header.number, &header.line))?;
    let is_log =
        header.log_columns().is_some() && !options.format.is_some_and(Format::is_any_table);
    let format = Format::named(if is_log { "memsfs" } else { "table" });
    let make =
        |separator, codes: Option<&OpCodes>| Parser::for_header(format, separator, &columns, codes);
    let given = options.op_codes.as_ref();
    let named = header.op_codes();
    // Below `is_write` there may be words all the same.
    let fitting = [given, given.or(named.as_ref())]
        .into_iter()
        .find_map(|codes| parser_for(line, |separator| make(separator, codes)));
    fitting.map_or_else(|| forced(line, |_| make(header.separator, given)), Ok)
}

/// The parser, if a flag or a header leaves no choice.
fn dictated(start: &Start, options: &TraceOptions) -> Result<Option<Parser>> {
    let of = |format| forced(&start.line, |separator| options.parser(format, separator)).map(Some);
    let is_open = |format: &Format| format.is_any_table() || format.is_request_log();
    match (options.format, &start.header) {
        _ if options.columns.is_some() => of(Format::named("table")),
        (format, Some(header)) if header.log_columns().is_some() && format.is_none_or(is_open) => {
            by_header(header, &start.line, options).map(Some)
        }
        (Some(format), Some(header)) if format.is_any_table() => {
            by_header(header, &start.line, options).map(Some)
        }
        (Some(format), None) if format.is_any_table() => Err(Error::invalid(
            "--format table needs a header with common names, or --columns",
        )),
        (Some(format), header) => {
            let misfit = header
                .iter()
                .zip(format.table())
                .find_map(|(header, table)| {
                    let name = header
                        .misfit(format, table)
                        .filter(|_| !header.is_comment && options.size_unit.is_none())?;
                    let error = Error::invalid(format!(
                        "the column {name:?} does not fit the format {format}"
                    ));
                    Some(at_line(header.number, &header.line)(
                        error.advise_flags("leave out --format, or give --columns"),
                    ))
                });
            match (misfit, start.parsers.first()) {
                (Some(error), _) => Err(error),
                (None, Some(parser)) => Ok(Some(parser.clone())),
                (None, None) => of(format),
            }
        }
        (None, Some(header)) => {
            let is_published = |format: &&Format| {
                format
                    .table()
                    .is_some_and(|table| header.is_published(table))
            };
            FORMATS.iter().find(is_published).map_or(Ok(None), of)
        }
        (None, None) => Ok(None),
    }
}

fn fits(header: &Header, format: &Format) -> bool {
    match &format.syntax {
        Syntax::Table(table) => header.misfit(format, table).is_none(),
        Syntax::Biosnoop => header.has_word("comm"),
        _ => true,
    }
}

/// The one of several sound readings that is right, if that is clear.
fn best_of(sound: Vec<Candidate>, doubted: &[Candidate]) -> Result<Option<Candidate>> {
    let rank = |candidate: &Candidate| {
        (
            candidate.values.lines,
            candidate.identity() == Identity::Distinct,
        )
    };
    let mut best = sound.into_iter().max_set_by_key(rank);
    // Dates speak for a format even where its sizes are unusual.
    let is_rival = |other: &&Candidate| {
        other.identity() == Identity::Dated
            && other.only_units_are_in_doubt()
            && best.first().is_some_and(|best| rank(other) >= rank(best))
    };
    let readings = Vec::from_iter(best.iter().chain(doubted.iter().filter(is_rival)));
    if readings.len() > 1
        && readings
            .iter()
            .any(|reading| reading.identity() == Identity::Dated)
    {
        let formats = || readings.iter().map(|reading| reading.parser.format);
        return Err(Error::invalid(format!(
            "its values fit the formats {}",
            formats().join(" and ")
        ))
        .advise_flags(format!(
            "say which with --format {}",
            formats().join(" or --format ")
        )));
    }
    best.truncate(1);
    Ok(best.pop())
}

/// The reading whose only doubt `--size-unit` settles, unless the trace may be another format with its
/// times counted from zero.
fn settled_by_unit(doubted: &[Candidate]) -> Option<usize> {
    let (nth, settled) = doubted
        .iter()
        .find_position(|candidate| candidate.only_units_are_in_doubt())?;
    let is_rival = |other: &Candidate| {
        other.doubts == [Doubt::Undated] && other.values.lines >= settled.values.lines
    };
    (!doubted.iter().any(is_rival)).then_some(nth)
}

fn refusal(doubted: &[Candidate]) -> Error {
    let reading = |candidate: &Candidate| {
        format!(
            "as {}, {}",
            candidate.parser.format,
            candidate.doubts.iter().join(", and ")
        )
    };
    match settled_by_unit(doubted) {
        Some(nth) => Error::invalid(format!("read {}", reading(&doubted[nth])))
            .advise_flags("say which with --size-unit bytes or --size-unit sectors"),
        None => Error::invalid(format!(
            "its values fit no format: {}",
            doubted.iter().map(reading).join("; ")
        ))
        .advise_flags(
            "name the format with --format, or give --columns, --size-unit and --time-unit",
        ),
    }
}

fn choose(start: &Start, sample: &Sample, options: &TraceOptions) -> Result<Candidate> {
    if let Some(parser) = dictated(start, options)? {
        return Ok(Candidate::new(parser, sample));
    }
    let header = start.header.as_ref();
    let parsers = start
        .parsers
        .iter()
        .filter(|parser| header.is_none_or(|header| fits(header, parser.format)));
    let candidates = parsers.map(|parser| Candidate::new(parser.clone(), sample));
    let (sound, mut doubted): (Vec<_>, Vec<_>) =
        candidates.partition(|candidate| candidate.doubts.is_empty());
    if let Some(mut best) = best_of(sound, &doubted)? {
        // Without a request it has no date to speak for it.
        let is_unproven = best.identity() == Identity::Dated && best.values.requests == 0;
        if !is_unproven || doubted.iter().all(|other| other.values.requests == 0) {
            return Ok(best);
        }
        best.doubts.push(Doubt::NoData);
        doubted.push(best);
    }
    let by_names = header.map(|header| {
        by_header(header, &start.line, options).map(|parser| Candidate::new(parser, sample))
    });
    match (by_names, settled_by_unit(&doubted)) {
        (Some(Ok(named)), _) if named.values.lines > 0 => Ok(named),
        (_, Some(nth)) if options.size_unit.is_some() => Ok(doubted.swap_remove(nth)),
        (Some(named), None) => named,
        _ if !doubted.is_empty() => Err(refusal(&doubted)),
        _ => Err(at_line(start.number, &start.line)(
            Error::invalid("this line fits no format that memsfs knows")
                .advise_flags("describe the table with --columns, or name a format with --format to see what is wrong with it"),
        )),
    }
}

pub(in crate::trace) fn detect(
    start: Start,
    lines: &mut Lines<'_>,
    options: &TraceOptions,
) -> Result<Detected> {
    let mut sample = read_sample((start.number, start.line.clone()), lines)?;
    let header_line = start.header.as_ref().map(|header| header.line.clone());
    sample.retain(|line| Some(&line.1) != header_line.as_ref());
    let chosen = choose(&start, &sample, options)?;
    let is_guess = options.format.is_none() && chosen.identity() == Identity::Common;
    let Candidate {
        mut parser,
        values,
        doubts,
    } = chosen;
    let format = parser.format;
    let is_title = |title: &&(u64, String)| Some(&title.1) != header_line.as_ref();
    let note = |(number, title): &(u64, String)| {
        at_line(*number, title)(Error::invalid("taken for a title")).to_string()
    };
    let mut notes = Vec::from_iter(start.titles.iter().filter(is_title).map(note));
    if options.format.is_some() && options.size_unit.is_none() && start.header.is_none() {
        let about_units = doubts.iter().filter(|doubt| doubt.is_about_units());
        notes.extend(
            about_units
                .map(|doubt| format!("as {format}, {doubt}; --size-unit overrides the format")),
        );
    }
    let Some(table) = parser.table_mut() else {
        options.refuse_those_of_tables(format)?;
        return Ok(Detected {
            parser,
            time_units: (None, None),
            has_dates: false,
            is_guess,
            sample,
            header: header_line,
            notes,
        });
    };
    let header = start.header.map(|header| match &options.columns {
        Some(columns) => header.renamed(columns),
        None if format.is_request_log() => header.renamed(&table.table.columns),
        None => header,
    });
    match choose_units(
        (format, &table.table),
        header.as_ref(),
        &values,
        options,
        &mut notes,
    ) {
        Ok(units) => table.units = units,
        Err(error) if values.lines == sample.len() => return Err(error),
        // A line that is refused says more than the few values before it.
        Err(_) => table.units = (1, 1),
    }
    if format.is_any_table() && options.columns.is_none() {
        let has_times_of_day = values.has_dates && values.times().dated_unit().is_none();
        let is_date = |name: &str| ["date", "day"].contains(&&*name.to_lowercase());
        if has_times_of_day && header.iter().flat_map(Header::unused_names).any(is_date) {
            return Err(Error::invalid("its dates are in a column of their own")
                .advise("join them with the times, as in 2024-03-01 23:59:59.995"));
        }
        let unused = header.iter().flat_map(Header::unused_names).join(", ");
        notes.extend((!unused.is_empty()).then(|| {
            format!(
                "every line counts, whatever it has under {}",
                printable(unused.as_bytes())
            )
        }));
    }
    let unit = |column| header.as_ref()?.time_unit(column);
    Ok(Detected {
        parser,
        time_units: (unit(Column::Time), unit(Column::Response)),
        has_dates: values.has_dates,
        is_guess,
        sample,
        header: header_line,
        notes,
    })
}
