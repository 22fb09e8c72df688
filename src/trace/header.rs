//! What a line of column names says about the lines below it.

use super::formats::{Columns, LOG_COLUMNS, TimeUnit, TraceFormat};
use crate::error::{Error, Result};

#[derive(Clone, Copy, PartialEq)]
enum Role {
    Time,
    Device,
    Op,
    Address,
    Size,
}

/// The words that give a column's role away. The first that fits counts.
const WORDS: [(Role, &[&str]); 5] = [
    (Role::Time, &["time", "timestamp", "arrival"]),
    (Role::Address, &["lbn", "lba", "address", "offset", "blkno"]),
    (
        Role::Size,
        &["size", "bytes", "count", "length", "sectors", "bcount"],
    ),
    (Role::Device, &["device", "dev", "devno", "disk", "asu"]),
    (
        Role::Op,
        &["op", "opcode", "operation", "type", "flags", "rw"],
    ),
];

/// Where a header has the request log's columns, if it is one.
pub(super) fn log_columns(cells: &[&str]) -> Result<Option<Columns>> {
    let plain = |name: &str| {
        name.chars()
            .filter(|c| c.is_alphanumeric())
            .flat_map(char::to_lowercase)
            .collect::<String>()
    };
    let names: Vec<String> = cells.iter().map(|cell| plain(cell)).collect();
    let columns = LOG_COLUMNS.map(|wanted| names.iter().position(|name| *name == plain(wanted)));
    let twice = LOG_COLUMNS
        .iter()
        .find(|wanted| names.iter().filter(|name| **name == plain(wanted)).count() > 1);
    match (
        columns[0],
        columns[..4].iter().position(Option::is_none),
        twice,
    ) {
        (None, ..) if columns.iter().flatten().count() < 3 || names.len() > 4 => Ok(None),
        (_, Some(missing), _) => Err(Error::invalid(format!(
            "the header has no column {}",
            LOG_COLUMNS[missing]
        ))),
        (_, _, Some(name)) => Err(Error::invalid(format!(
            "the header has the column {name} twice"
        ))),
        _ => Ok(Some(columns)),
    }
}

/// Holds a header of somebody else's against the format that its lines were taken for. Returns the
/// time unit that it names, if any.
pub(super) fn check_foreign(names: &[&str], format: TraceFormat) -> Result<Option<TimeUnit>> {
    use Role::*;
    // The roles, and the words for bytes where the format counts sectors.
    let (roles, bytes): (&[Role], &[&str]) = match format {
        TraceFormat::Log => (&[Time, Op, Address, Size], &["bytes", "offset", "size"]),
        TraceFormat::DiskSim | TraceFormat::MqSim => {
            (&[Time, Device, Address, Size, Op], &["bytes"])
        }
        TraceFormat::Spc => (&[Device, Address, Size, Op, Time], &[]),
        TraceFormat::Msr => (&[Time, Device, Device, Op, Address, Size, Time], &[]),
        _ => return Ok(None),
    };
    let (mut unit, mut known, mut misfit) = (None, 0, None);
    for (name, &expected) in names.iter().zip(roles).rev() {
        let lowered = name.to_lowercase();
        let words = || lowered.split(|c: char| !c.is_alphanumeric());
        let has = |wanted: &[&str]| words().any(|word| wanted.contains(&word));
        let Some(&(role, _)) = WORDS.iter().find(|role| has(role.1)) else {
            continue;
        };
        known += 1;
        if role != expected || (has(bytes) && !has(&["sector", "sectors"])) {
            misfit = Some(name);
        } else if role == Time {
            unit = words().find_map(|word| word.parse().ok());
        }
    }
    match misfit {
        // A title can have such a word or two by chance.
        _ if known < 3 => Ok(None),
        None => Ok(unit),
        Some(name) => Err(Error::invalid(format!(
            "the column {name:?} does not fit the format {format}, which the lines below seem to have; \
             name the columns arrival_ms, op, lbn and sectors, and count in sectors"
        ))),
    }
}
