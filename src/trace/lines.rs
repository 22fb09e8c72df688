//! A trace as numbered lines of cells, however it was saved.

use std::io::{BufRead, BufReader, Cursor, Read};

use crate::{
    error::{Error, Result},
    text::Encoding,
};

pub(super) const MAX_LINE_BYTES: usize = 4096;

pub(super) struct Lines<'a> {
    reader: BufReader<Box<dyn Read + 'a>>,
    bytes: Vec<u8>,
    follows_return: bool,
    pub number: u64,
}

fn unreadable(cause: std::io::Error) -> Error {
    Error::io("cannot read it", cause)
}

/// A row that begins with a spreadsheet's error value is a bad line, and must not be skipped.
fn is_comment(line: &str) -> bool {
    let errors = [
        "#N/A", "#DIV/0!", "#VALUE!", "#REF!", "#NAME?", "#NUM!", "#NULL!",
    ];
    (line.starts_with(['#', '%']) || line.starts_with("//"))
        && !errors.iter().any(|error| line.starts_with(error))
}

/// The first bytes, and the whole stream again.
fn peek<'a>(mut source: Box<dyn Read + 'a>) -> Result<(Vec<u8>, Box<dyn Read + 'a>)> {
    let mut start = Vec::new();
    source
        .by_ref()
        .take(4)
        .read_to_end(&mut start)
        .map_err(unreadable)?;
    Ok((start.clone(), Box::new(Cursor::new(start).chain(source))))
}

impl<'a> Lines<'a> {
    pub fn new(source: Box<dyn Read + 'a>) -> Result<Self> {
        let (mut start, mut source) = peek(source)?;
        if start.starts_with(b"\x1f\x8b") {
            (start, source) = peek(Box::new(flate2::read::MultiGzDecoder::new(source)))?;
        }
        // The decoder goes by the byte-order mark, so one that is missing is supplied.
        let mark: &[u8] = match Encoding::of(&start) {
            Encoding::Utf16Le if start[0] != 0xff => b"\xff\xfe",
            Encoding::Utf16Be if start[0] != 0xfe => b"\xfe\xff",
            _ => b"",
        };
        let text = encoding_rs_io::DecodeReaderBytesBuilder::new()
            .utf8_passthru(true)
            .strip_bom(true)
            .build(mark.chain(source));
        Ok(Self {
            reader: BufReader::with_capacity(1 << 16, Box::new(text)),
            bytes: Vec::new(),
            follows_return: false,
            number: 0,
        })
    }

    /// Puts the next line that says anything into `line`, without its comment. False at the end.
    pub fn next(&mut self, line: &mut String) -> Result<bool> {
        while self.read_line()? {
            let text = String::from_utf8_lossy(&self.bytes);
            let text =
                text.trim_matches(|c: char| c.is_whitespace() || c == '\u{feff}' || c == '\x1a');
            let said = text.trim_start_matches(|c: char| c.is_whitespace() || ",;\"".contains(c));
            if !said.is_empty() && !is_comment(said) {
                line.clear();
                line.push_str(
                    text.split_once(" #")
                        .or(text.split_once("\t#"))
                        .map_or(text, |parts| parts.0.trim_end()),
                );
                return Ok(true);
            }
        }
        Ok(false)
    }

    fn read_line(&mut self) -> Result<bool> {
        self.bytes.clear();
        self.number += 1;
        loop {
            let buffer = self.reader.fill_buf().map_err(unreadable)?;
            let skipped =
                usize::from(std::mem::take(&mut self.follows_return) && buffer.starts_with(b"\n"));
            let end = buffer[skipped..]
                .iter()
                .position(|byte| matches!(byte, b'\n' | b'\r' | 0))
                .map(|end| skipped + end);
            self.bytes
                .extend(&buffer[skipped..end.unwrap_or(buffer.len())]);
            let (ending, taken) = (
                end.map(|end| buffer[end]),
                end.map_or(buffer.len(), |end| end + 1),
            );
            self.reader.consume(taken);
            self.follows_return = ending == Some(b'\r');
            let refuse = |why: String| Err(Error::invalid(format!("line {} {why}", self.number)));
            match ending {
                Some(0) => return refuse("is not text; a trace is text, plain or gzip (for blktrace's own files, run blkparse)".to_owned()),
                _ if self.bytes.len() > MAX_LINE_BYTES => return refuse(format!("is longer than the limit of {MAX_LINE_BYTES} bytes")),
                Some(_) => return Ok(true),
                None if taken == 0 => return Ok(!self.bytes.is_empty()),
                None => {}
            }
        }
    }
}

/// The separators, in the order in which they are tried. A space stands for any run of blanks.
pub(super) const SEPARATORS: [char; 5] = [';', '\t', '|', ',', ' '];

/// Cuts a line into cells, without their quotes and without empty ones at its end.
pub(super) fn cells(line: &str, separator: char) -> Vec<&str> {
    let mut quoted = false;
    let separates = |c: char| {
        quoted ^= c == '"';
        !quoted && (c == separator || (separator == ' ' && c.is_whitespace()))
    };
    let mut cells = Vec::with_capacity(12);
    let bare = line
        .split(separates)
        .map(|cell| cell.trim_matches(|c: char| c.is_whitespace() || c == '"' || c == '\''));
    cells.extend(bare.filter(|cell| !cell.is_empty() || !separator.is_whitespace()));
    while cells.pop_if(|cell| cell.is_empty()).is_some() {}
    cells
}
