//! One line of a trace as a request, and the parsers of its cells, which all formats share.

use std::borrow::Cow;

use crate::{
    error::{Error, Result},
    model::Op,
};

const MAX_REQUEST_BYTES: u64 = 1 << 30;
const MAX_OFFSET: u64 = 1 << 56;

/// A time as its whole part and the rest, because some count from 1601 in more digits than an
/// `f64` has.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub(super) struct Timestamp(pub u64, pub f64);

impl Timestamp {
    pub fn since(self, origin: Timestamp) -> f64 {
        (i128::from(self.0) - i128::from(origin.0)) as f64 + (self.1 - origin.1)
    }
}

/// A request as its line has it.
pub(super) struct Row<'a> {
    pub time: Timestamp,
    /// How long the recorded device took for it, and how long it waited before that.
    pub recorded: Option<f64>,
    pub waited: f64,
    pub device: Cow<'a, str>,
    pub op: Op,
    pub offset: u64,
    pub bytes: u64,
    /// Which of a request's events this is. Only the lowest kind that a device has counts.
    pub event: u8,
}

pub(super) enum Line<'a> {
    Request(Row<'a>),
    /// An operation that moves no data, such as a flush or a discard.
    NoData,
    /// A part of the format that is no operation.
    Other,
}

pub(super) fn wrong(what: &str, cell: &str, wanted: &str) -> Error {
    Error::invalid(format!(
        "the {what} {:?} is not {wanted}",
        cell.chars().take(40).collect::<String>()
    ))
}

/// A spreadsheet may write 8 as 8.0. Three zeros could mark thousands.
pub(super) fn without_zero_fraction(cell: &str) -> &str {
    [".0", ",0", ".00", ",00"]
        .iter()
        .find_map(|end| cell.strip_suffix(end))
        .unwrap_or(cell)
}

pub(super) fn whole(what: &str, cell: &str) -> Result<u64> {
    without_zero_fraction(cell).parse().map_err(|_| {
        wrong(
            what,
            cell,
            "a whole number of 0 or more, without separators",
        )
    })
}

pub(super) fn time(cell: &str) -> Result<Timestamp> {
    let (digits, fraction) = cell.split_once(['.', ',']).unwrap_or((cell, ""));
    let exact = || {
        Some(Timestamp(
            digits.parse().ok()?,
            if fraction.is_empty() {
                0.0
            } else {
                fraction.parse::<u64>().ok()? as f64 / 10_f64.powi(fraction.len() as i32)
            },
        ))
    };
    let any = || {
        cell.replace(',', ".")
            .parse()
            .ok()
            .filter(|time| (0.0..1e19).contains(time))
            .map(|time: f64| Timestamp(time as u64, time.fract()))
    };
    exact()
        .filter(|_| !fraction.starts_with('+'))
        .or_else(any)
        .ok_or_else(|| wrong("time", cell, "a number of 0 or more"))
}

pub(super) fn op(cell: &str) -> Result<Op> {
    let is = |names: [&str; 2]| names.iter().any(|name| cell.eq_ignore_ascii_case(name));
    let op = is(["read", "r"])
        .then_some(Op::Read)
        .or(is(["write", "w"]).then_some(Op::Write));
    op.ok_or_else(|| wrong("operation", cell, "read or write"))
}

pub(super) fn row<'a>(
    time: Timestamp,
    device: impl Into<Cow<'a, str>>,
    op: Op,
    offset: (&str, u64),
    size: (&str, u64),
) -> Result<Row<'a>> {
    let bytes = whole("size", size.0)?
        .checked_mul(size.1)
        .filter(|&bytes| bytes <= MAX_REQUEST_BYTES);
    let start = whole("address", offset.0)?
        .checked_mul(offset.1)
        .filter(|&start| start < MAX_OFFSET);
    Ok(Row {
        time,
        recorded: None,
        waited: 0.0,
        device: device.into(),
        op,
        offset: start
            .ok_or_else(|| wrong("address", offset.0, "within the limit of 2^56 bytes"))?,
        bytes: bytes.ok_or_else(|| wrong("size", size.0, "within the limit of 1 GiB"))?,
        event: 0,
    })
}
