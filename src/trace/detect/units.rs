//! The units of a table's offsets and sizes: from the flags, the header, the format or the values.

use super::{doubts::PAGE_BYTES, header::Header, sample::Values};
use crate::{
    error::{Error, Result},
    trace::{
        formats::{Column, Format, SizeUnit, Table},
        options::TraceOptions,
    },
};

/// So many offsets are not all multiples of 512 sectors by chance.
const ALIGNED_BY_DESIGN: u64 = 4;

fn undecided(what: &str, flag: &str) -> Error {
    Error::invalid(format!("its {what} could be in bytes or in sectors"))
        .advise_flags(format!("say which with {flag} bytes or {flag} sectors"))
}

fn evident_size_unit(values: &Values) -> Result<SizeUnit> {
    match values.mean_size() {
        mean if values.sizes_are_multiples_of_512() || mean >= PAGE_BYTES as f64 => {
            Ok(SizeUnit::Bytes)
        }
        mean if mean < 512.0 => Ok(SizeUnit::Sectors),
        _ => Err(undecided("sizes", "--size-unit")),
    }
}

/// Most tables have one unit for both, so that is taken unless the alignment speaks against it.
fn evident_offset_unit(values: &Values, size_bytes: u64) -> Result<SizeUnit> {
    let is_aligned = values.offsets.unaligned == 0;
    match size_bytes {
        1 if is_aligned || values.sizes.unaligned > 0 => Ok(SizeUnit::Bytes),
        512 if !is_aligned || values.offsets.largest == 0 => Ok(SizeUnit::Sectors),
        _ => Err(undecided("offsets", "--offset-unit")),
    }
}

fn alignment_note(values: &Values, (offset_bytes, size_bytes): (u64, u64)) -> Option<&'static str> {
    let has_whole_sectors = size_bytes > 1 || values.sizes.unaligned == 0;
    let is_small = values.mean_size() * (size_bytes as f64) < (128 << 10) as f64;
    match (offset_bytes, values.offsets.unaligned) {
        (1, unaligned) if has_whole_sectors && 2 * unaligned > values.requests => Some(
            "most offsets are no multiple of 512 bytes, although all sizes are; if they count sectors, give --offset-unit sectors",
        ),
        (512, 0)
            if is_small && values.requests >= ALIGNED_BY_DESIGN && values.offsets.largest > 0 =>
        {
            Some(
                "all offsets are multiples of 512 sectors; if they count bytes, give --offset-unit bytes",
            )
        }
        _ => None,
    }
}

/// The bytes in one unit of the offset, and in one of the size.
pub(super) fn choose_units(
    (format, table): (&Format, &Table),
    header: Option<&Header>,
    values: &Values,
    options: &TraceOptions,
    notes: &mut Vec<String>,
) -> Result<(u64, u64)> {
    let sector_bytes = if format.is_request_log() {
        options.log_sector_bytes
    } else {
        512
    };
    if header.is_some_and(|header| header.has_word("pages lpn"))
        && format.is_any_table()
        && options.size_unit.is_none()
    {
        return Err(
            Error::invalid("its header counts in pages, whose size memsfs does not know")
                .advise("convert them to bytes or sectors"),
        );
    }
    let known = |given: Option<SizeUnit>, column, own: SizeUnit| match given {
        Some(unit) => Some(unit.bytes(sector_bytes)),
        None if format.is_any_table() => header?.unit_bytes(column),
        None => Some(own.bytes(sector_bytes)),
    };
    let mut taken = |what: &str, unit: SizeUnit, flag: &str| {
        notes.push(format!(
            "by their values the {what} are taken to be in {unit}; {flag} overrides that"
        ));
        unit.bytes(sector_bytes)
    };
    let size_bytes = match known(options.size_unit, Column::Size, table.size_unit) {
        Some(bytes) => bytes,
        None => taken("sizes", evident_size_unit(values)?, "--size-unit"),
    };
    // A header's word for the offset is more particular than the flag for both.
    let named_bytes = header
        .and_then(|header| header.unit_bytes(Column::Offset))
        .filter(|_| format.is_any_table());
    let offset_bytes = match known(
        options
            .offset_unit
            .or(options.size_unit.filter(|_| named_bytes.is_none())),
        Column::Offset,
        table.offset_unit,
    ) {
        Some(bytes) => bytes,
        None => taken(
            "offsets",
            evident_offset_unit(values, size_bytes)?,
            "--offset-unit",
        ),
    };
    let is_named =
        header.is_some_and(|header| header.unit_bytes(Column::Offset) == Some(offset_bytes));
    if options.offset_unit.is_none() && !is_named {
        notes.extend(alignment_note(values, (offset_bytes, size_bytes)).map(String::from));
    }
    Ok((offset_bytes, size_bytes))
}
