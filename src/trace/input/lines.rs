//! A trace as numbered lines, however its text was saved.

use std::io::{BufRead, BufReader, Read};

use super::unpack::{Stream, peek, unreadable};
use crate::{
    error::{Error, Result},
    text::{Encoding, printable},
    units::show_size,
};

const MAX_LINE_BYTES: usize = 4096;

/// Of comments and blank lines in a row. A small packed file could otherwise be read for minutes.
const MAX_SKIPPED_BYTES: usize = 16 << 20;

pub(in crate::trace) struct Lines<'a> {
    reader: BufReader<Stream<'a>>,
    bytes: Vec<u8>,
    follows_return: bool,
    pub number: u64,
    /// With its number, and without its mark.
    pub last_comment: (u64, String),
}

/// Puts a line's number and its start in front of an error.
pub(in crate::trace) fn at_line(number: u64, line: &str) -> impl Fn(Error) -> Error {
    move |error| {
        error.about(format!(
            "line {number} (\"{}\")",
            printable(line.chars().take(80).collect::<String>().as_bytes())
        ))
    }
}

/// A row that begins with a spreadsheet's error value is a bad line, and must not be skipped.
fn is_comment(line: &str) -> bool {
    let errors = [
        "#N/A", "#DIV/0!", "#VALUE!", "#REF!", "#NAME?", "#NUM!", "#NULL!",
    ];
    (line.starts_with(['#', '%']) || line.starts_with("//"))
        && !errors.iter().any(|error| line.starts_with(error))
}

impl<'a> Lines<'a> {
    pub fn new(source: Stream<'a>) -> Result<Self> {
        let (start, source) = peek(source)?;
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
            last_comment: (0, String::new()),
        })
    }

    /// Puts the next line that says anything into `line`. False at the end.
    pub fn next(&mut self, line: &mut String) -> Result<bool> {
        let mut skipped_bytes = 0;
        while self.read_line()? {
            let text = String::from_utf8_lossy(&self.bytes);
            let text =
                text.trim_matches(|c: char| c.is_whitespace() || c == '\u{feff}' || c == '\x1a');
            let said = text.trim_start_matches(|c: char| c.is_whitespace() || ",;\"".contains(c));
            if !said.is_empty() && !is_comment(said) {
                text.clone_into(line);
                return Ok(true);
            }
            if !said.is_empty() {
                self.last_comment.0 = self.number;
                said.trim_start_matches(['#', '%', '/', ' '])
                    .clone_into(&mut self.last_comment.1);
            }
            skipped_bytes += self.bytes.len() + 1;
            if skipped_bytes > MAX_SKIPPED_BYTES {
                return Err(Error::invalid(format!(
                    "line {} follows more than the limit of {} of comments and blank lines",
                    self.number,
                    show_size(MAX_SKIPPED_BYTES as u64)
                )));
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
            let ending = end.map(|end| buffer[end]);
            let taken = end.map_or(buffer.len(), |end| end + 1);
            self.reader.consume(taken);
            self.follows_return = ending == Some(b'\r');
            let refuse = |why: String| Err(Error::invalid(format!("line {} {why}", self.number)));
            match ending {
                Some(0) => {
                    return refuse(
                        "is not text; the only binary traces that memsfs reads are blktrace's"
                            .to_owned(),
                    );
                }
                _ if self.bytes.len() > MAX_LINE_BYTES => {
                    return refuse(format!(
                        "is longer than the limit of {MAX_LINE_BYTES} bytes"
                    ));
                }
                Some(_) => return Ok(true),
                None if taken == 0 => return Ok(!self.bytes.is_empty()),
                None => {}
            }
        }
    }
}
