//! What the user says about how to read a trace.

use super::{
    clock::TimeUnit,
    formats::{Column, Format, OpCodes, Parser, SizeUnit},
};
use crate::error::{Error, Result};

#[derive(Debug, Clone)]
pub(crate) struct TraceOptions {
    pub format: Option<&'static Format>,
    pub columns: Option<Vec<Column>>,
    pub op_codes: Option<OpCodes>,
    pub time_unit: Option<TimeUnit>,
    /// Overrides `time_unit` for the response.
    pub response_unit: Option<TimeUnit>,
    pub size_unit: Option<SizeUnit>,
    /// Overrides `size_unit` for the offset.
    pub offset_unit: Option<SizeUnit>,
    pub device: Option<String>,
    /// The file to take from an archive.
    pub member: Option<String>,
    /// Whether the requests of each whole second are spread over it.
    pub spreads: bool,
    pub log_sector_bytes: u64,
}

impl Default for TraceOptions {
    fn default() -> Self {
        Self {
            format: None,
            columns: None,
            op_codes: None,
            time_unit: None,
            response_unit: None,
            size_unit: None,
            offset_unit: None,
            device: None,
            member: None,
            spreads: false,
            log_sector_bytes: 512,
        }
    }
}

impl TraceOptions {
    pub(super) fn check(&self) -> Result<()> {
        let fault = self.columns.as_deref().and_then(Column::fault_in);
        match (fault, self.format) {
            (Some(fault), _) => Err(Error::invalid(format!("--columns has {fault}"))),
            (_, Some(format)) if self.columns.is_some() && !format.is_any_table() => {
                Err(Error::invalid(format!(
                    "the format {format} has its own columns; leave out --format or --columns"
                )))
            }
            _ => Ok(()),
        }
    }

    pub(super) fn parser(&self, format: &'static Format, separator: char) -> Option<Parser> {
        let parser = Parser::new(
            format,
            separator,
            self.columns.as_deref(),
            self.op_codes.as_ref(),
        )?;
        let has_columns = parser
            .table()
            .is_none_or(|table| !table.table.columns.is_empty());
        has_columns.then_some(parser)
    }

    /// For a format that is no table.
    pub(super) fn refuse_those_of_tables(&self, format: &Format) -> Result<()> {
        let flags = [
            ("--columns", self.columns.is_some()),
            ("--op-codes", self.op_codes.is_some()),
            ("--response-unit", self.response_unit.is_some()),
            ("--size-unit", self.size_unit.is_some()),
            ("--offset-unit", self.offset_unit.is_some()),
        ];
        match flags.into_iter().find(|flag| flag.1) {
            Some((flag, _)) => Err(Error::invalid(format!(
                "{flag} is for tables, and this trace has the format {format}; leave it out"
            ))),
            None => Ok(()),
        }
    }
}
