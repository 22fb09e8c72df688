//! HP's SRT format: a header of text up to a form feed, and then records of big-endian words.

use std::io::{self, BufRead, BufReader, Read};

use itertools::Itertools;
use rustc_hash::FxHashMap;

use crate::{
    error::{Error, Result},
    model::Op,
    trace::row::{Line, Row, Timestamp},
};

const MAGIC: &[u8] = b"$$TR_IOREC-";
const FORM_FEED: u8 = 0x0c;
const MAX_HEADER_BYTES: u64 = 16 << 20;
const RECORD_BYTES: std::ops::RangeInclusive<usize> = 8..=4096;

/// The type of the records that are requests. HP's tools give another to those that they suspect.
const REQUEST: u32 = 1;

/// For each version.
const REQUEST_BYTES: [(u32, usize); 2] = [(4, 56), (7, 88)];

pub(in crate::trace) fn is_srt(start: &[u8]) -> bool {
    start.starts_with(MAGIC)
}

/// For each disk, from `disks = { 0 -> { sectorsize = 256, ... }, ... }`.
fn sector_sizes(header: &str) -> FxHashMap<u32, u64> {
    let unquoted = header.split('"').step_by(2).join(" ");
    let spaced = unquoted
        .replace("->", " -> ")
        .replace('{', " { ")
        .replace('}', " } ");
    let words = spaced.split(|c: char| c.is_whitespace() || ",;=".contains(c));
    let mut sizes = FxHashMap::default();
    let mut depth = 0_i64;
    let mut disk: Option<u32> = None;
    for pair in words.filter(|word| !word.is_empty()).tuple_windows() {
        match pair {
            ("{", _) => depth += 1,
            ("}", _) => depth -= 1,
            (number, "->") if depth == 1 => disk = number.parse().ok(),
            ("sectorsize", bytes) if depth == 2 => {
                sizes.extend(disk.zip(bytes.parse::<u64>().ok().filter(|&bytes| bytes > 0)))
            }
            _ => {}
        }
    }
    sizes
}

pub(in crate::trace) struct SrtRecords<R> {
    source: BufReader<R>,
    sector_sizes: FxHashMap<u32, u64>,
    count: u64,
}

fn unreadable(cause: io::Error) -> Error {
    match cause.kind() {
        io::ErrorKind::UnexpectedEof => Error::invalid("the file is cut short"),
        _ => Error::io("cannot read it", cause),
    }
}

impl<R: Read> SrtRecords<R> {
    pub fn new(source: R) -> Result<Self> {
        let mut source = BufReader::new(source);
        let mut header = Vec::new();
        let mut start = source.by_ref().take(MAX_HEADER_BYTES);
        start
            .read_until(FORM_FEED, &mut header)
            .map_err(unreadable)?;
        if header.last() != Some(&FORM_FEED) {
            return Err(Error::invalid(
                "its SRT header has no end; the file is cut short or damaged",
            ));
        }
        Ok(Self {
            source,
            sector_sizes: sector_sizes(&String::from_utf8_lossy(&header)),
            count: 0,
        })
    }

    /// The words after the length. None at the end of the file.
    fn next_words(&mut self) -> Result<Option<Vec<u32>>> {
        if self.source.fill_buf().map_err(unreadable)?.is_empty() {
            return Ok(None);
        }
        let mut length = [0; 4];
        self.source.read_exact(&mut length).map_err(unreadable)?;
        let length = u32::from_be_bytes(length) as usize;
        if !RECORD_BYTES.contains(&length) {
            return Err(Error::invalid(format!(
                "it claims {length} bytes; the file is damaged"
            )));
        }
        let mut rest = vec![0; length - 4];
        self.source.read_exact(&mut rest).map_err(unreadable)?;
        Ok(Some(
            rest.as_chunks()
                .0
                .iter()
                .copied()
                .map(u32::from_be_bytes)
                .collect(),
        ))
    }

    fn line(&self, words: &[u32]) -> Result<Line<'static>> {
        // Counted from the length, as HP does.
        let word = |nth: usize| words[nth - 1];
        let version = word(1) >> 16;
        let Some(&(_, bytes)) = REQUEST_BYTES.iter().find(|it| it.0 == version) else {
            return Err(Error::invalid(format!(
                "it has version {version} of SRT, and memsfs reads only 4 and 7"
            )));
        };
        if word(1) & 0xffff != REQUEST {
            return Ok(Line::Incomplete);
        }
        if 4 * (words.len() + 1) != bytes || word(3) >= 1_000_000 {
            return Err(Error::invalid(
                "its length or its time is impossible; the file is damaged",
            ));
        }
        let (device, offset) = if version == 4 {
            let disk = word(8) >> 8 & 0xff;
            let sector_bytes = self.sector_sizes.get(&disk).ok_or_else(|| {
                Error::invalid(format!(
                    "the header gives no sectorsize for its disk {disk}"
                ))
            })?;
            (disk, (word(7).into(), *sector_bytes))
        } else {
            (
                word(8),
                (u64::from(word(16)) << 32 | u64::from(word(17)), 1),
            )
        };
        let row = Row {
            time: Timestamp(word(2).into(), f64::from(word(3)) / 1e6),
            response: (word(5) < u32::MAX).then(|| f64::from(word(5)) / 1e6),
            device: device.to_string().into(),
            op: if word(11) & 1 == 1 {
                Op::Read
            } else {
                Op::Write
            },
            ..Row::default()
        };
        match word(6) {
            0 => Ok(Line::NoData),
            bytes => row.at(offset, (bytes.into(), 1)).map(Line::Request),
        }
    }
}

impl<R: Read> Iterator for SrtRecords<R> {
    type Item = Result<Line<'static>>;

    fn next(&mut self) -> Option<Self::Item> {
        self.count += 1;
        let line = self
            .next_words()
            .transpose()?
            .and_then(|words| self.line(&words));
        Some(line.map_err(|error| error.about(format!("record {}", self.count))))
    }
}
