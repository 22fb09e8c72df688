//! Finding the one trace among the files of a tar archive.

use std::{
    fs::File,
    io::{self, Seek},
};

use itertools::Itertools;

use super::{
    detect::Start,
    input::{Content, Lines, Stream, Unpacker, for_each_member, set_name},
    options::TraceOptions,
    reading::Reading,
    spool::temporary_file_failed,
};
use crate::{
    error::{Error, Result},
    text::printable,
};

/// So many of an archive's files are named in a message.
const MAX_LISTED: usize = 100;

/// How the names begin of the files that come with a trace.
const NOT_TRACES: [&str; 7] = [
    "readme",
    "license",
    "licence",
    "copying",
    "disclaimer",
    "._",
    ".ds_store",
];

pub(super) fn read_archive(
    archive: Stream<'_>,
    layers: usize,
    unpacker: &Unpacker,
    options: &TraceOptions,
) -> Result<Reading> {
    let mut members = Members::default();
    let mut visit =
        |path: &str, content: Result<Content<'_>>| members.visit(path, content, options);
    for_each_member(archive, layers, unpacker, &mut visit)?;
    members.finish(options)
}

/// Names for a message, of which only the first are kept.
#[derive(Default)]
struct Names {
    first: Vec<String>,
    count: usize,
}

impl Names {
    fn add(&mut self, name: &str) {
        if !self.first.iter().any(|known| known == name) {
            self.first
                .extend((self.count < MAX_LISTED).then(|| name.to_owned()));
            self.count += 1;
        }
    }

    fn list(&self) -> String {
        let rest =
            (self.count > MAX_LISTED).then(|| format!("and {} more", self.count - MAX_LISTED));
        self.first.iter().chain(&rest).join(", ")
    }
}

/// What the one pass over an archive has found. Only the first trace is read.
#[derive(Default)]
struct Members {
    /// A set of blktrace's files counts as one.
    traces: Names,
    others: Names,
    /// Why the first file that might have been a trace is none.
    first_refusal: Option<Error>,
    /// A trace that is one file.
    single: Option<Result<Reading>>,
    /// The files of a set are read side by side, so they are copied out.
    set: Vec<(String, File)>,
}

fn file_name(path: &str) -> &str {
    path.rsplit('/').next().unwrap_or(path)
}

impl Members {
    fn visit(
        &mut self,
        path: &str,
        content: Result<Content<'_>>,
        options: &TraceOptions,
    ) -> Result<()> {
        let is_binary = matches!(content, Ok(Content::Blktrace(_)));
        let set = set_name(path)
            .filter(|_| is_binary)
            .map(|set| format!("{}.blktrace", set.0));
        let name = set.as_deref().unwrap_or(path);
        let is_wanted = match options
            .member
            .as_deref()
            .map(|member| printable(member.as_bytes()))
        {
            Some(member) => {
                let member = member.trim_start_matches("./");
                let of_set = set_name(member).map(|set| format!("{}.blktrace", set.0));
                let is_called = |wanted: &str| wanted == name || wanted == file_name(name);
                is_called(member) || of_set.is_some_and(|set| is_called(&set))
            }
            None => !NOT_TRACES
                .iter()
                .any(|start| file_name(path).to_lowercase().starts_with(start)),
        };
        if !is_wanted {
            self.others.add(name);
            return Ok(());
        }
        match content {
            Ok(Content::Blktrace(mut records)) => {
                self.traces.add(name);
                if self.traces.count == 1 {
                    let mut copy = tempfile::tempfile().map_err(temporary_file_failed)?;
                    let copied = io::copy(&mut records, &mut copy).and_then(|_| copy.rewind());
                    copied.map_err(|cause| {
                        Error::io(format!("cannot copy {path} to a temporary file"), cause)
                    })?;
                    self.set.push((path.to_owned(), copy));
                }
            }
            Ok(Content::Srt(records)) => {
                self.traces.add(path);
                if self.traces.count == 1 {
                    self.single = Some(Reading::of_srt(records, options));
                }
            }
            Ok(Content::Text(text)) => {
                let read = self.visit_text(path, text, options);
                read.unwrap_or_else(|error| self.pass_over(path, error));
            }
            Ok(Content::Empty) if set_name(path).is_some() => {}
            Ok(_) => self.pass_over(path, Error::invalid("it has no request")),
            // Data that cannot be unpacked may well be a trace.
            Err(error) => {
                self.traces.add(path);
                self.single.get_or_insert(Err(error));
            }
        }
        Ok(())
    }

    /// Fails if the text is no trace.
    fn visit_text(&mut self, path: &str, text: Stream<'_>, options: &TraceOptions) -> Result<()> {
        let mut lines = Lines::new(text)?;
        let start = Start::find(&mut lines, options)?;
        if !start.is_trace() {
            return Reading::of_text(start, lines, options).map(drop);
        }
        self.traces.add(path);
        // An archive may hold a file twice, and the later one counts.
        if self.traces.count == 1 {
            self.single = Some(Reading::of_text(start, lines, options));
        }
        Ok(())
    }

    fn pass_over(&mut self, path: &str, why: Error) {
        self.others.add(path);
        self.first_refusal.get_or_insert(why.about(path));
    }

    fn finish(self, options: &TraceOptions) -> Result<Reading> {
        let name = match (&self.traces.first[..], self.first_refusal, &options.member) {
            ([name], ..) => name,
            ([], Some(refusal), _) => return Err(refusal),
            ([], None, _) if self.others.count == 0 => {
                return Err(Error::invalid("the archive has no files"));
            }
            ([], None, member) => {
                let wanted = member
                    .as_ref()
                    .map_or("trace".to_owned(), |member| format!("file {member:?}"));
                return Err(Error::invalid(format!(
                    "the archive has no {wanted}, only {}",
                    self.others.list()
                )));
            }
            _ => {
                return Err(Error::invalid(format!(
                    "the archive has {} traces",
                    self.traces.count
                ))
                .advise_flags(format!(
                    "choose with --trace-member one of {}",
                    self.traces.list()
                )));
            }
        };
        let set = self
            .set
            .into_iter()
            .map(|(name, file)| (name, Box::new(file) as Stream<'_>));
        let reading = self
            .single
            .unwrap_or_else(|| Reading::of_blktrace(set.collect(), options));
        let mut reading = reading.map_err(|error| error.about(name))?;
        let note = match (self.others.count, &options.member) {
            (1.., None) => format!(
                "{name} is the archive's only trace; passed over: {}",
                self.others.list()
            ),
            _ => format!("read from {name} in the archive"),
        };
        reading.notes.insert(0, note);
        Ok(reading)
    }
}
