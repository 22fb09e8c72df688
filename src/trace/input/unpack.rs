//! Taking the compression off a stream, which is known by its first bytes, within limits.

use std::{
    cell::Cell,
    io::{self, Cursor, Read},
    rc::Rc,
};

use super::compression::{Compression, MAX_WINDOW_BYTES};
use crate::{
    error::{Error, Result},
    trace::formats::{is_blktrace, is_srt},
    units::show_size,
};

pub(in crate::trace) type Stream<'a> = Box<dyn Read + 'a>;

/// Of compression and archives inside each other.
const MAX_LAYERS: usize = 6;

/// A file may unpack to this many bytes, and to this many more for each of its own.
const MAX_UNPACKED: (u64, u64) = (1 << 30, 2000);

/// As far as a tar header has its magic.
const PEEK_BYTES: u64 = 262;

pub(in crate::trace) enum Content<'a> {
    Empty,
    Text(Stream<'a>),
    Blktrace(Stream<'a>),
    Srt(Stream<'a>),
    /// With the number of layers around its members.
    Tar(Stream<'a>, usize),
}

pub(super) fn unreadable(cause: io::Error) -> Error {
    Error::io("cannot read it", cause)
}

/// The first bytes, and the whole stream again.
pub(super) fn peek(mut source: Stream<'_>) -> Result<(Vec<u8>, Stream<'_>)> {
    let mut start = Vec::new();
    source
        .by_ref()
        .take(PEEK_BYTES)
        .read_to_end(&mut start)
        .map_err(unreadable)?;
    Ok((start.clone(), Box::new(Cursor::new(start).chain(source))))
}

/// Counts the bytes of one trace, packed and unpacked.
#[derive(Default)]
pub(in crate::trace) struct Unpacker {
    packed: Rc<Cell<u64>>,
    unpacked: Rc<Cell<u64>>,
}

/// Shows each result of `read` to a function, which may change it.
struct Inspected<'a, F>(Stream<'a>, F);

impl<F: FnMut(io::Result<usize>) -> io::Result<usize>> Read for Inspected<'_, F> {
    fn read(&mut self, bytes: &mut [u8]) -> io::Result<usize> {
        (self.1)(self.0.read(bytes))
    }
}

fn explain(name: &str, cause: io::Error) -> io::Error {
    match cause.kind() {
        // These have come through the decoder from a layer around it.
        io::ErrorKind::FileTooLarge => cause,
        _ if cause.raw_os_error().is_some() => cause,
        io::ErrorKind::OutOfMemory => io::Error::other(format!(
            "its {name} data needs more than the limit of {} of memory; unpack it into a pipe",
            show_size(MAX_WINDOW_BYTES)
        )),
        _ => io::Error::other(format!("its {name} data is damaged or cut short ({cause})")),
    }
}

impl Unpacker {
    /// For a file as the user has it.
    pub fn open<'a>(&self, source: Stream<'a>) -> Result<Content<'a>> {
        let packed = Rc::clone(&self.packed);
        let count = move |read: io::Result<usize>| {
            read.inspect(|&bytes| packed.set(packed.get() + bytes as u64))
        };
        self.unpack(Box::new(Inspected(source, count)), 0)
    }

    pub(super) fn unpack<'a>(&self, source: Stream<'a>, layers: usize) -> Result<Content<'a>> {
        if layers > MAX_LAYERS {
            return Err(Error::invalid(format!(
                "it is packed more than the limit of {MAX_LAYERS} times"
            )));
        }
        let (start, source) = peek(source)?;
        if let Some(compression) = Compression::of(&start) {
            let decoder = self.limited(compression.name(), compression.decoder(source)?);
            return self.unpack(decoder, layers + 1);
        }
        match start[..] {
            [] => Ok(Content::Empty),
            [b'P', b'K', 3, 4, ..]
            | [b'7', b'z', 0xbc, 0xaf, ..]
            | [4, 0x22, 0x4d, 0x18, ..]
            | [0x5d, 0, 0, ..] => Err(Error::invalid(
                "it is packed with zip, 7z, lz4 or lzma, and memsfs unpacks only gzip, xz, bzip2, zstd and tar; unpack it first",
            )),
            _ if start.starts_with(b"PERFILE") => Err(Error::invalid(
                "it is perf's own file; give the output of `perf script`",
            )),
            _ if start.ends_with(b"ustar") && start.contains(&0) => {
                Ok(Content::Tar(source, layers + 1))
            }
            _ if is_blktrace(&start) => Ok(Content::Blktrace(source)),
            _ if is_srt(&start) => Ok(Content::Srt(source)),
            _ => Ok(Content::Text(source)),
        }
    }

    fn limited<'a>(&self, name: &'static str, decoder: Stream<'a>) -> Stream<'a> {
        let packed = Rc::clone(&self.packed);
        let unpacked = Rc::clone(&self.unpacked);
        Box::new(Inspected(decoder, move |read: io::Result<usize>| {
            let bytes = read.map_err(|cause| explain(name, cause))?;
            unpacked.set(unpacked.get() + bytes as u64);
            if unpacked.get() > MAX_UNPACKED.0 + MAX_UNPACKED.1 * packed.get() {
                let message = format!(
                    "it unpacks to more than the limit of {} and {} times its own size; unpack it into a pipe",
                    show_size(MAX_UNPACKED.0),
                    MAX_UNPACKED.1
                );
                return Err(io::Error::new(io::ErrorKind::FileTooLarge, message));
            }
            Ok(bytes)
        }))
    }
}
