//! From files or a stream to the one trace in them.

use std::{
    fs::File,
    io,
    path::{Path, PathBuf},
};

use super::{
    archive::read_archive,
    detect::Start,
    input::{Content, Lines, Stream, Unpacker},
    options::TraceOptions,
    reading::Reading,
};
use crate::{
    error::{Error, Result},
    text::show_path,
};

/// `-` is standard input.
fn open(path: &Path) -> Result<Stream<'static>> {
    if path == Path::new("-") {
        return Ok(Box::new(io::stdin()));
    }
    match File::open(path) {
        Ok(file) => Ok(Box::new(file)),
        Err(cause) => Err(Error::io("cannot open the trace", cause)),
    }
}

/// What a message calls the trace in these files.
pub(super) fn name_of(files: &[PathBuf]) -> String {
    match files {
        [path] if path == Path::new("-") => "the trace on standard input".to_owned(),
        [path] => show_path(path),
        [first, ..] => format!("{} and the files with it", show_path(first)),
        [] => "the trace".to_owned(),
    }
}

pub(super) fn read_files(files: &[PathBuf], options: &TraceOptions) -> Result<Reading> {
    if let [path] = files {
        return read_stream(open(path)?, options);
    }
    let unpacker = Unpacker::default();
    let mut set = Vec::new();
    for path in files {
        let content = open(path).and_then(|file| unpacker.open(file));
        match content.map_err(|error| error.about(show_path(path)))? {
            Content::Blktrace(records) => set.push((show_path(path), records)),
            Content::Empty => {}
            _ => {
                return Err(Error::invalid(format!(
                    "{} is no binary file of blktrace, and only those are read together; join other files with cat",
                    show_path(path)
                )));
            }
        }
    }
    Reading::of_blktrace(set, options)
}

pub(super) fn read_stream(source: Stream<'_>, options: &TraceOptions) -> Result<Reading> {
    let unpacker = Unpacker::default();
    match unpacker.open(source)? {
        Content::Tar(archive, layers) => read_archive(archive, layers, &unpacker, options),
        _ if options.member.is_some() => Err(Error::invalid(
            "it is no tar archive; leave out --trace-member",
        )),
        Content::Empty => Err(Error::invalid("it has no request")),
        Content::Blktrace(records) => {
            Reading::of_blktrace(vec![("the file".to_owned(), records)], options)
        }
        Content::Srt(records) => Reading::of_srt(records, options),
        Content::Text(text) => {
            let mut lines = Lines::new(text)?;
            Reading::of_text(Start::find(&mut lines, options)?, lines, options)
        }
    }
}
