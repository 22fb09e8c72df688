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
#[derive(Debug, Clone, Copy, Default, PartialEq, PartialOrd)]
pub(super) struct Timestamp(pub u64, pub f64);

impl Timestamp {
    pub fn since(self, origin: Timestamp) -> f64 {
        (i128::from(self.0) - i128::from(origin.0)) as f64 + (self.1 - origin.1)
    }
}

/// The kernel's events of a request. Of those that a device has, the first stands for its requests.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Event {
    /// What a trace without events has, too.
    Dispatch,
    Queue,
    Insert,
    Complete,
}

/// A request as its line has it, with times in the trace's units.
pub(super) struct Row<'a> {
    pub time: Timestamp,
    /// How long the recorded device took from the arrival on.
    pub response: Option<f64>,
    /// In a request log, how long it waited, and how long it then took.
    pub waited: f64,
    pub service: Option<f64>,
    /// A request log gives an access that served several files as rows with one number.
    pub access: Option<u64>,
    pub device: Cow<'a, str>,
    pub op: Op,
    pub offset: u64,
    pub bytes: u64,
    pub event: Event,
}

impl Default for Row<'_> {
    fn default() -> Self {
        Self {
            time: Timestamp::default(),
            response: None,
            waited: 0.0,
            service: None,
            access: None,
            device: "0".into(),
            op: Op::Read,
            offset: 0,
            bytes: 0,
            event: Event::Dispatch,
        }
    }
}

impl Row<'_> {
    pub fn into_owned(self) -> Row<'static> {
        Row {
            device: self.device.into_owned().into(),
            ..self
        }
    }

    /// Adds `next` if that is the next part of the same access.
    pub fn join(&mut self, next: &Row<'_>) -> bool {
        let continues = (self.access, self.op, self.offset + self.bytes)
            == (next.access, next.op, next.offset)
            && self.bytes + next.bytes <= MAX_REQUEST_BYTES;
        if continues {
            self.bytes += next.bytes;
            self.response = next.response;
            self.service = self.service.zip(next.service).map(|(a, b)| a + b);
        }
        continues
    }

    /// Sets its place from two numbers, each with the bytes in its unit.
    pub fn at(self, offset: (u64, u64), size: (u64, u64)) -> Result<Self> {
        let beyond = |what, number: u64, limit| {
            wrong(
                what,
                &number.to_string(),
                &format!("within the limit of {limit}"),
            )
        };
        match (
            offset.0.saturating_mul(offset.1),
            size.0.saturating_mul(size.1),
        ) {
            (MAX_OFFSET.., _) => Err(beyond("address", offset.0, "2^56 bytes")),
            (offset, bytes @ ..=MAX_REQUEST_BYTES) => Ok(Self {
                offset,
                bytes,
                ..self
            }),
            _ => Err(beyond("size", size.0, "1 GiB")),
        }
    }
}

pub(super) enum Line<'a> {
    Request(Row<'a>),
    /// Gives the response of an earlier event.
    Completion(Row<'a>),
    /// An operation that moves no data, such as a flush or a discard.
    NoData,
    /// A request whose operation or address the trace does not know.
    Incomplete,
    /// The tracer says that it dropped events here.
    Lost,
    /// An entry of the format that is no operation.
    Other,
    /// Text that the tool prints around its entries, and that could be anyone's.
    Remark,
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

pub(super) fn duration(what: &str, cell: &str) -> Result<f64> {
    time(cell)
        .map(|length| length.since(Timestamp::default()))
        .map_err(|_| wrong(what, cell, "a number of 0 or more"))
}

pub(super) fn is_any(cell: &str, words: &[&str]) -> bool {
    words.iter().any(|word| cell.eq_ignore_ascii_case(word))
}

pub(super) fn op(cell: &str) -> Result<Op> {
    let op = is_any(cell, &["read", "r"])
        .then_some(Op::Read)
        .or(is_any(cell, &["write", "w"]).then_some(Op::Write));
    op.ok_or_else(|| wrong("operation", cell, "read or write"))
}
