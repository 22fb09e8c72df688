//! The binary records that the kernel gives blktrace, in either byte order.

use std::io::{self, BufRead, BufReader, Read};

use itertools::Itertools;

use super::block_events::{Action, BlockEvent, BlockEvents};
use crate::{
    error::{Error, Result},
    model::Op,
    trace::row::{Event, Line, Timestamp},
};

/// The lowest byte is the version.
const MAGIC: u32 = 0x6561_7400;

/// The bits of a record's category, which are those of its action from the 16th on.
const WRITE: u64 = 1 << 1;
const PASSTHROUGH: u64 = 1 << 9;
const NOTIFY: u64 = 1 << 10;
const DISCARD: u64 = 1 << 13;
/// Resetting, finishing, opening and closing zones, and writing zeros.
const ZONES_AND_ZEROS: u64 = 0x3f << 17;

/// Where the fields are that differ between the versions.
struct Layout {
    bytes: usize,
    /// With its length.
    action: (usize, usize),
    device: usize,
    payload_length: usize,
}

const VERSION_7: Layout = Layout {
    bytes: 48,
    action: (28, 4),
    device: 36,
    payload_length: 46,
};

const VERSION_8: Layout = Layout {
    bytes: 64,
    action: (32, 8),
    device: 40,
    payload_length: 50,
};

/// The version, and whether the byte order is big-endian.
fn version(start: &[u8]) -> Option<(u8, bool)> {
    let start = *start.first_chunk()?;
    [
        (u32::from_le_bytes(start), false),
        (u32::from_be_bytes(start), true),
    ]
    .into_iter()
    // Text can have the three letters of the magic, but not the control character beside them.
    .find(|(magic, _)| magic & !0xff == MAGIC && magic & 0xff < 9)
    .map(|(magic, is_big)| (magic as u8, is_big))
}

pub(in crate::trace) fn is_blktrace(start: &[u8]) -> bool {
    version(start).is_some()
}

fn unreadable(cause: io::Error) -> Error {
    match cause.kind() {
        io::ErrorKind::UnexpectedEof => Error::invalid("the file ends in the middle of it"),
        _ => Error::io("cannot read it", cause),
    }
}

/// Reads a record, and returns it if it is an event of a request.
fn read_record(file: &mut impl Read) -> Result<Option<BlockEvent>> {
    let mut record = [0; VERSION_8.bytes];
    file.read_exact(&mut record[..4]).map_err(unreadable)?;
    let (layout, is_big) = match version(&record) {
        Some((7, is_big)) => (VERSION_7, is_big),
        Some((8, is_big)) => (VERSION_8, is_big),
        Some((other, _)) => {
            return Err(Error::invalid(format!(
                "it has version {other}, and memsfs reads 7 and 8; run blkparse on it"
            )));
        }
        None => return Err(Error::invalid("it lacks blktrace's magic number")),
    };
    file.read_exact(&mut record[4..layout.bytes])
        .map_err(unreadable)?;
    let field = |(at, length): (usize, usize)| {
        let bytes = record[at..at + length].iter();
        let shift = |sum, &byte| sum << 8 | u64::from(byte);
        if is_big {
            bytes.fold(0, shift)
        } else {
            bytes.rfold(0, shift)
        }
    };
    let mut payload = vec![0; field((layout.payload_length, 2)) as usize];
    file.read_exact(&mut payload).map_err(unreadable)?;
    let ns = field((8, 8));
    let device = field((layout.device, 4)) as u32;
    let category = field(layout.action) >> 16;
    let action = match field(layout.action) & 0xff {
        _ if category & NOTIFY != 0 => return Ok(None),
        1 => Action::Of(Event::Queue),
        6 => Action::Requeue,
        7 => Action::Of(Event::Dispatch),
        8 => Action::Of(Event::Complete),
        12 => Action::Of(Event::Insert),
        _ => return Ok(None),
    };
    let op = if category & WRITE == 0 {
        Op::Read
    } else {
        Op::Write
    };
    Ok(Some(BlockEvent {
        time: Timestamp(ns / 1_000_000_000, (ns % 1_000_000_000) as f64 / 1e9),
        device: (device >> 20, device & 0xf_ffff),
        action,
        transfer: (category & (PASSTHROUGH | DISCARD | ZONES_AND_ZEROS) == 0)
            .then(|| (op, field((16, 8)), field((24, 4)))),
    }))
}

/// The events of one file. It ends after an error.
fn events<'a>(
    name: String,
    file: Box<dyn Read + 'a>,
) -> impl Iterator<Item = Result<BlockEvent>> + 'a {
    let mut file = BufReader::new(file);
    let next = move |number: u64| {
        let record = match file.fill_buf() {
            Ok([]) => return None,
            Ok(_) => read_record(&mut file),
            Err(cause) => Err(unreadable(cause)),
        };
        Some(record.map_err(|error| error.about(format!("record {number} of {name}"))))
    };
    (1..)
        .map_while(next)
        .take_while_inclusive(Result::is_ok)
        .filter_map(Result::transpose)
}

/// The events of a set of files, one for each processor, in the order of their times.
pub(in crate::trace) struct BlktraceRecords<'a> {
    merged: Box<dyn Iterator<Item = Result<BlockEvent>> + 'a>,
    events: BlockEvents,
}

impl<'a> BlktraceRecords<'a> {
    /// Each file comes with its name.
    pub fn new(files: Vec<(String, Box<dyn Read + 'a>)>) -> Self {
        let time = |event: &Result<BlockEvent>| event.as_ref().ok().map(|event| event.time);
        let each = files.into_iter().map(|(name, file)| events(name, file));
        Self {
            merged: Box::new(each.kmerge_by(move |a, b| time(a) < time(b))),
            events: BlockEvents::default(),
        }
    }
}

impl Iterator for BlktraceRecords<'_> {
    type Item = Result<Line<'static>>;

    fn next(&mut self) -> Option<Self::Item> {
        Some(
            self.merged
                .next()?
                .and_then(|event| self.events.line(event)),
        )
    }
}
