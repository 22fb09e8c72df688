//! The flags that say which trace to read, and how.

use std::{path::PathBuf, sync::Arc};

use clap::{ArgGroup, Args};
use itertools::Itertools;

use super::{output::refuse_to_overwrite, progress::Bar};
use crate::{
    error::{Error, Result},
    trace::{
        Column, FORMATS, Format, OpCodes, SizeUnit, TimeUnit, Trace, TraceOptions, trace_files,
    },
    units::parse_size,
};

fn format_help() -> String {
    let names = FORMATS.iter().map(|format| format.name).join(", ");
    format!("The trace's format: {names} [default: detected]")
}

fn format_long_help() -> String {
    let line = |format: &Format| format!("- {format}: {}", format.description);
    format!(
        "The trace's format [default: detected]\n\n{}",
        FORMATS.iter().map(line).join("\n")
    )
}

#[derive(Args)]
#[group(skip)]
#[command(group(ArgGroup::new("reading").multiple(true).conflicts_with("workload")))]
pub(super) struct TraceFlags {
    /// A trace, plain or packed with gzip, xz, bzip2, zstd or tar; - is standard input. Only blktrace's files may be several
    #[arg(long, value_name = "FILE", num_args = 1.., help_heading = "Traces")]
    trace: Vec<PathBuf>,
    /// The file to read from a tar archive that holds several traces
    #[arg(long, value_name = "NAME", group = "reading", help_heading = "Traces")]
    trace_member: Option<String>,
    #[arg(long, value_name = "NAME", help = format_help(), long_help = format_long_help(), group = "reading", help_heading = "Traces")]
    format: Option<&'static Format>,
    /// The columns of any other table, from time, op, offset, size, device, response and skip [default: those of its header]
    #[arg(
        long,
        value_name = "NAME,...",
        value_delimiter = ',',
        group = "reading",
        help_heading = "Traces"
    )]
    columns: Option<Vec<Column>>,
    /// What a table writes for a read and for a write, such as 0,1 [default: the format's, or common words]
    #[arg(
        long,
        value_name = "READ,WRITE",
        allow_hyphen_values = true,
        group = "reading",
        help_heading = "Traces"
    )]
    op_codes: Option<OpCodes>,
    /// The unit of a table's offsets and sizes: bytes or sectors [default: the format's]
    #[arg(long, value_name = "UNIT", group = "reading", help_heading = "Traces")]
    size_unit: Option<SizeUnit>,
    /// The unit of the offsets alone: bytes or sectors [default: --size-unit]
    #[arg(long, value_name = "UNIT", group = "reading", help_heading = "Traces")]
    offset_unit: Option<SizeUnit>,
    /// The unit of the trace's times: ns, 100ns, us, ms or s [default: the format's]
    #[arg(long, value_name = "UNIT", group = "reading", help_heading = "Traces")]
    time_unit: Option<TimeUnit>,
    /// The unit of a table's responses [default: that of its times]
    #[arg(long, value_name = "UNIT", group = "reading", help_heading = "Traces")]
    response_unit: Option<TimeUnit>,
    /// Where the times are whole seconds, spread each second's requests evenly over it
    #[arg(long, group = "reading", help_heading = "Traces")]
    spread: bool,
    /// Take only this device's requests [default: all, side by side]
    #[arg(long, value_name = "N", group = "reading", help_heading = "Traces")]
    trace_device: Option<String>,
    /// The sector size of a log that --record or --log wrote [default: the device's, and 512 for explore]
    #[arg(long, value_name = "SIZE", value_parser = parse_size, group = "reading", help_heading = "Traces")]
    log_sector_size: Option<u64>,
}

impl TraceFlags {
    pub fn refuse_to_overwrite<'a>(
        &self,
        outputs: impl IntoIterator<Item = &'a PathBuf>,
    ) -> Result<()> {
        refuse_to_overwrite(&trace_files(&self.trace)?, outputs)
    }

    /// `sector_bytes` is what a request log counts in.
    pub fn read(&self, sector_bytes: u64, notes: &mut Vec<String>) -> Result<Option<Arc<Trace>>> {
        if self.trace.is_empty() {
            return Ok(None);
        }
        let options = TraceOptions {
            format: self.format,
            columns: self.columns.clone(),
            op_codes: self.op_codes.clone(),
            time_unit: self.time_unit,
            response_unit: self.response_unit,
            size_unit: self.size_unit,
            offset_unit: self.offset_unit,
            device: self.trace_device.clone(),
            member: self.trace_member.clone(),
            spreads: self.spread,
            log_sector_bytes: self.log_sector_size.unwrap_or(sector_bytes),
        };
        if !(1..=1 << 20).contains(&options.log_sector_bytes) {
            return Err(Error::invalid(
                "--log-sector-size is out of range; choose from 1 to 1M",
            ));
        }
        let _spinner = Bar::spinner("reading the trace");
        let trace = Trace::read(&self.trace, &options)?;
        let format = trace.summary.format;
        match (format.is_request_log(), self.log_sector_size) {
            (true, None) if self.size_unit != Some(SizeUnit::Bytes) => notes.push(format!("its sectors are taken to have {sector_bytes} bytes; --log-sector-size overrides that")),
            (true, _) | (_, None) => {}
            (false, Some(_)) => return Err(Error::invalid(format!("--log-sector-size is for a log that memsfs wrote, and this trace has the format {format}"))),
        }
        Ok(Some(Arc::new(trace)))
    }
}
