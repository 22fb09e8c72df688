//! Faults of files, and what one of them does to the calls of a run.

use glob::Pattern;
use serde::{Deserialize, Serialize};

use crate::{
    crash_model::{Call, CallKind},
    error::{Error, Result},
    text::{named, printable},
};

/// A pattern for paths from the program's directory.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub(in crate::failure_test) struct Glob(Pattern);

impl TryFrom<String> for Glob {
    type Error = glob::PatternError;

    fn try_from(text: String) -> std::result::Result<Self, Self::Error> {
        Pattern::new(&text).map(Self)
    }
}

impl From<Glob> for String {
    fn from(glob: Glob) -> Self {
        glob.0.to_string()
    }
}

impl Glob {
    pub fn new(text: &str) -> Result<Self> {
        let pattern = Pattern::new(text.trim_start_matches("./").trim_end_matches('/'));
        pattern.map(Self).map_err(|cause| {
            let text = printable(text.as_bytes());
            Error::invalid(format!("\"{text}\" is not a pattern: {}", cause.msg))
        })
    }

    /// It may match the path, a directory above it, or one of its names.
    pub fn matches(&self, path: &str) -> bool {
        let above = path.match_indices('/').map(|(end, _)| &path[..end]);
        let mut parts = path.split('/').chain(above).chain([path]);
        parts.any(|part| self.0.matches(part))
    }

    pub fn matches_call(&self, call: &Call) -> bool {
        let mut new_path = call.text.iter().filter(|_| call.kind == CallKind::Rename);
        self.matches(&call.path) && new_path.all(|path| self.matches(path))
    }

    pub fn text(&self) -> String {
        printable(self.0.as_str().as_bytes())
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum FileFaultKind {
    FsyncFails,
    NoSpace,
    Corrupt,
}

named!(FileFaultKind, "fault", { FsyncFails => "fsync-fails", NoSpace => "no-space", Corrupt => "corrupt" });

/// A fault that a test with a [`model`](crate::FailureTest::model) can inject. It strikes another call or file each time.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[must_use]
pub struct FileFault {
    pub(super) kind: FileFaultKind,
    files: Option<Glob>,
}

impl FileFault {
    fn new(kind: FileFaultKind) -> Self {
        Self { kind, files: None }
    }

    /// One sync fails with `EIO`. Its pages then count as clean: the next sync succeeds, and the check finds the old data.
    pub fn fsync_fails() -> Self {
        Self::new(FileFaultKind::FsyncFails)
    }

    /// A write is short, and from then on every call that needs space fails with `ENOSPC`.
    pub fn no_space() -> Self {
        Self::new(FileFaultKind::NoSpace)
    }

    /// The check finds a flipped bit, a zeroed block or a cut-off end in one file.
    pub fn corrupt() -> Self {
        Self::new(FileFaultKind::Corrupt)
    }

    /// Strikes only at files whose path or name matches this pattern, or that of a directory above them.
    pub fn file(self, glob: &str) -> Result<Self> {
        Ok(Self {
            files: Some(Glob::new(glob)?),
            ..self
        })
    }

    /// None if there is no such fault.
    pub(crate) fn named(name: &str) -> Option<Self> {
        name.parse().ok().map(Self::new)
    }

    pub(crate) fn has_files(&self) -> bool {
        self.files.is_some()
    }

    pub(super) fn covers(&self, path: &str) -> bool {
        self.files.as_ref().is_none_or(|glob| glob.matches(path))
    }

    pub(super) fn can_strike(&self, call: &Call) -> bool {
        let is_fit = match self.kind {
            FileFaultKind::FsyncFails => matches!(call.kind, CallKind::Fsync | CallKind::Fdatasync),
            FileFaultKind::NoSpace => call.needs_space,
            FileFaultKind::Corrupt => false,
        };
        is_fit && self.covers(&call.path)
    }

    /// A test in which a fault never struck has not passed.
    pub(super) fn refusal_without_target(&self) -> Error {
        let lack = match self.kind {
            FileFaultKind::FsyncFails => "the program syncs no file",
            FileFaultKind::NoSpace => "the program needs space for no file",
            FileFaultKind::Corrupt => "the program leaves no file with data",
        };
        let files = self
            .files
            .iter()
            .map(|glob| format!(" that matches {}", glob.text()));
        let files = String::from_iter(files);
        Error::invalid(format!(
            "--fault {} struck in no run: {lack}{files}",
            self.kind
        ))
        .in_library("--fault ", "")
    }
}

/// How a call meets a fault.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Meeting {
    Not,
    First,
    /// The disk is still full.
    Again,
}

/// A fault that waits for its call.
pub(super) struct ArmedFault {
    fault: FileFault,
    /// Of those that it can strike. None once it has struck.
    calls_to_pass: Option<usize>,
}

impl ArmedFault {
    pub fn new(fault: FileFault, calls_to_pass: usize) -> Self {
        Self {
            fault,
            calls_to_pass: Some(calls_to_pass),
        }
    }

    pub fn meet(&mut self, call: &Call) -> Meeting {
        match self.calls_to_pass {
            None if self.fault.kind == FileFaultKind::NoSpace && call.needs_space => Meeting::Again,
            Some(count) if self.fault.can_strike(call) => {
                self.calls_to_pass = count.checked_sub(1);
                match count {
                    0 => Meeting::First,
                    _ => Meeting::Not,
                }
            }
            _ => Meeting::Not,
        }
    }
}
