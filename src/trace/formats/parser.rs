//! The parser of any format that is text.

use super::{
    biosnoop::Biosnoop,
    blkparse::Blkparse,
    catalog::{Format, Syntax},
    columns::{Column, OpCodes, Ops},
    fio::Fio,
    table::TableParser,
    tracepoints::Tracepoints,
};
use crate::{
    error::Result,
    trace::{
        cells::{cells, cells_with_empty_ones, without_comment},
        row::Line,
    },
};

#[derive(Clone)]
enum State {
    Table(TableParser),
    Blkparse(Blkparse),
    Tracepoints(Tracepoints),
    Biosnoop(Biosnoop),
    Fio(Fio),
}

#[derive(Clone)]
pub(in crate::trace) struct Parser {
    pub format: &'static Format,
    pub separator: char,
    state: State,
}

impl Parser {
    /// None for a binary format. A table takes the columns and the codes that are given over its own.
    pub fn new(
        format: &'static Format,
        separator: char,
        columns: Option<&[Column]>,
        codes: Option<&OpCodes>,
    ) -> Option<Self> {
        let state = match &format.syntax {
            Syntax::Table(table) => {
                let mut table = table.clone();
                table.columns = columns.map_or(table.columns, |columns| columns.to_vec().into());
                table.ops = codes.cloned().map_or(table.ops, Ops::Codes);
                State::Table(TableParser::new(format, table))
            }
            Syntax::Blkparse => State::Blkparse(Blkparse::default()),
            Syntax::Tracepoints(prefix) => State::Tracepoints(Tracepoints::new(prefix)),
            Syntax::Biosnoop => State::Biosnoop(Biosnoop::default()),
            Syntax::Fio(version) => State::Fio(Fio::new(*version)),
            Syntax::Blktrace | Syntax::Srt => return None,
        };
        Some(Self {
            format,
            separator,
            state,
        })
    }

    /// For a table whose lines all have the cells that its header names.
    pub fn for_header(
        format: &'static Format,
        separator: char,
        columns: &[Column],
        codes: Option<&OpCodes>,
    ) -> Option<Self> {
        let mut parser = Self::new(format, separator, Some(columns), codes)?;
        parser.table_mut()?.width = Some(columns.len());
        Some(parser)
    }

    /// A copy that leaves a table's offsets and sizes as they are written.
    pub fn without_units(&self) -> Self {
        let mut copy = self.clone();
        if let Some(table) = copy.table_mut() {
            table.units = (1, 1);
        }
        copy
    }

    pub fn table(&self) -> Option<&TableParser> {
        match &self.state {
            State::Table(table) => Some(table),
            _ => None,
        }
    }

    pub fn table_mut(&mut self) -> Option<&mut TableParser> {
        match &mut self.state {
            State::Table(table) => Some(table),
            _ => None,
        }
    }

    pub fn parse<'a>(&mut self, line: &'a str) -> Result<Line<'a>> {
        let bare = without_comment(line);
        // What looks like a comment may be a part of a program's name, as in `Worker #2`.
        self.parse_cells(bare)
            .or_else(|error| match bare.len() < line.len() {
                true => self.parse_cells(line).map_err(|_| error),
                false => Err(error),
            })
    }

    fn parse_cells<'a>(&mut self, line: &'a str) -> Result<Line<'a>> {
        let cells = cells(line, self.separator);
        match &mut self.state {
            // Several tabs may align the cells, unless the line then has too few.
            State::Table(table)
                if self.separator == '\t' && cells.len() < table.expected_cells() =>
            {
                table.parse(&cells_with_empty_ones(line, '\t'), '\t')
            }
            State::Table(table) => table.parse(&cells, self.separator),
            State::Blkparse(blkparse) => blkparse.parse(&cells),
            State::Tracepoints(tracepoints) => tracepoints.parse(&cells),
            State::Biosnoop(biosnoop) => biosnoop.parse(&cells),
            State::Fio(fio) => fio.parse(&cells),
        }
    }
}
