//! The library's one error type: a kind for programs and a sentence for people.

use std::{fmt::Display, io};

use serde::{Deserialize, Serialize};

/// The result of anything that memsfs can refuse or fail at.
pub type Result<T> = std::result::Result<T, Error>;

/// What went wrong, as one sentence that names the thing, the cause and what to try.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error, Serialize, Deserialize)]
#[error("{message}")]
pub struct Error {
    kind: ErrorKind,
    message: String,
    /// The host's filesystem lacks the operation.
    #[serde(skip)]
    is_unsupported: bool,
}

/// The kinds of [`Error`] that a program may want to tell apart.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub enum ErrorKind {
    /// An argument is out of range or makes no sense. Nothing was changed.
    Invalid,
    /// Another process holds the image, or the mount point is busy.
    InUse,
    /// The file is not an image that this version can open.
    BadImage,
    /// The data asked for is damaged beyond what the codes can correct.
    DataLost,
    /// The host's disk is full.
    HostFull,
    /// Anything else that the operating system refused.
    Io,
    /// A power cut or an I/O error that was injected.
    Injected,
}

impl Error {
    /// The kind of failure.
    pub fn kind(&self) -> ErrorKind {
        self.kind
    }

    /// Whether the request has harmed nothing, so that it can be tried again.
    pub(crate) fn is_transient(&self) -> bool {
        matches!(self.kind, ErrorKind::HostFull | ErrorKind::Injected)
    }

    pub(crate) fn is_unsupported(&self) -> bool {
        self.is_unsupported
    }

    pub(crate) fn new(kind: ErrorKind, message: impl Into<String>) -> Self {
        let message = message.into();
        Self {
            kind,
            message,
            is_unsupported: false,
        }
    }

    pub(crate) fn invalid(message: impl Into<String>) -> Self {
        Self::new(ErrorKind::Invalid, message)
    }

    pub(crate) fn bad_image(message: impl Into<String>) -> Self {
        Self::new(ErrorKind::BadImage, message)
    }

    pub(crate) fn failed(message: impl Into<String>) -> Self {
        Self::new(ErrorKind::Io, message)
    }

    /// An operating system error, after what was being attempted ("cannot open x").
    pub(crate) fn io(attempt: impl Display, cause: impl Into<io::Error>) -> Self {
        let cause = cause.into();
        let kind = match cause.kind() {
            io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded => ErrorKind::HostFull,
            _ => ErrorKind::Io,
        };
        let is_unsupported = cause.raw_os_error() == Some(libc::EOPNOTSUPP);
        let cause = cause.to_string();
        let cause = cause.split(" (os error").next().unwrap_or_default();
        Self {
            is_unsupported,
            ..Self::new(kind, format!("{attempt}: {}", cause.trim_end()))
        }
    }

    pub(crate) fn cannot_start_thread(cause: io::Error) -> Self {
        Self::io("cannot start a thread", cause)
    }

    /// The operating system's refusal to make a file that the user named.
    pub(crate) fn cannot_create(name: impl Display, cause: io::Error) -> Self {
        // From the kind alone, because a full message may name a temporary file.
        let attempt = format!("cannot create {name}");
        let kind = cause.kind();
        match kind {
            io::ErrorKind::NotFound => Self::failed(format!(
                "{attempt}: its directory does not exist; make that first"
            )),
            io::ErrorKind::PermissionDenied | io::ErrorKind::ReadOnlyFilesystem => {
                Self::io(attempt, kind).advise("choose a place that you may write to")
            }
            _ => Self::io(
                attempt,
                cause
                    .raw_os_error()
                    .map_or(kind.into(), io::Error::from_raw_os_error),
            ),
        }
    }

    /// Puts the name of the thing at fault in front of the sentence.
    pub(crate) fn about(self, thing: impl Display) -> Self {
        Self::new(self.kind, format!("{thing}: {}", self.message))
    }

    /// Ends the sentence with what to try.
    pub(crate) fn advise(self, advice: impl Display) -> Self {
        Self::new(self.kind, format!("{}; {advice}", self.message))
    }
}
