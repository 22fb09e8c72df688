//! The library's one error type: a kind for programs and a sentence for people.

use std::{
    fmt::{self, Display},
    io,
    panic::AssertUnwindSafe,
    sync::Arc,
};

use serde::{Deserialize, Serialize};

/// The result of anything that memsfs can refuse or fail at.
pub type Result<T> = std::result::Result<T, Error>;

/// What went wrong, as one sentence that names the thing, the cause and what to try.
///
/// If the operating system has refused something, the error's [`source`](std::error::Error::source) is an [`io::Error`].
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Error {
    kind: ErrorKind,
    message: String,
    /// The sentence as the library says it, if `message` names a flag of the commands.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    library_message: Option<Box<str>>,
    #[serde(default, rename = "errno", skip_serializing_if = "Option::is_none")]
    cause: Option<Cause>,
}

/// Only its errno travels from a daemon. Nothing changes it, so it is as safe across a panic as a string.
#[derive(Debug, Serialize, Deserialize)]
#[serde(from = "Option<i32>", into = "Option<i32>")]
struct Cause(AssertUnwindSafe<Arc<io::Error>>);

impl Cause {
    /// A crate that wraps the system's error, as `tempfile` does, leaves the number only in its text.
    fn new(cause: io::Error) -> Self {
        let text = cause.to_string();
        let number = text
            .split_once(" (os error ")
            .and_then(|(_, rest)| rest.split_once(')'));
        let errno = number.and_then(|(number, _)| number.parse().ok());
        let cause = errno.map_or(cause, io::Error::from_raw_os_error);
        Self(AssertUnwindSafe(Arc::new(cause)))
    }
}

impl Clone for Cause {
    fn clone(&self) -> Self {
        Self(AssertUnwindSafe(Arc::clone(&self.0)))
    }
}

impl From<Option<i32>> for Cause {
    fn from(errno: Option<i32>) -> Self {
        Self::new(errno.map_or(io::ErrorKind::Other.into(), io::Error::from_raw_os_error))
    }
}

impl From<Cause> for Option<i32> {
    fn from(cause: Cause) -> Self {
        cause.0.raw_os_error()
    }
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

impl Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.library_message.as_deref().unwrap_or(&self.message))
    }
}

impl std::error::Error for Error {
    fn source(&self) -> Option<&(dyn std::error::Error + 'static)> {
        Some(&**self.cause.as_ref()?.0)
    }
}

impl PartialEq for Error {
    fn eq(&self, other: &Self) -> bool {
        self.kind == other.kind && self.message == other.message
    }
}

impl Eq for Error {}

impl Error {
    /// The kind of failure.
    pub fn kind(&self) -> ErrorKind {
        self.kind
    }

    /// The operating system's error number, if a system call has failed. That includes one in the daemon of a mount.
    pub fn errno(&self) -> Option<i32> {
        self.cause.as_ref()?.0.raw_os_error()
    }

    /// Whether the request has harmed nothing, so that it can be tried again.
    pub(crate) fn is_transient(&self) -> bool {
        matches!(self.kind, ErrorKind::HostFull | ErrorKind::Injected)
    }

    /// Whether the host's filesystem lacks the operation.
    pub(crate) fn is_unsupported(&self) -> bool {
        self.errno() == Some(libc::EOPNOTSUPP)
    }

    /// The sentence for the user of a command.
    pub(crate) fn for_command(&self) -> &str {
        &self.message
    }

    pub(crate) fn new(kind: ErrorKind, message: impl Into<String>) -> Self {
        Self {
            kind,
            message: message.into(),
            library_message: None,
            cause: None,
        }
    }

    pub(crate) fn invalid(message: impl Into<String>) -> Self {
        Self::new(ErrorKind::Invalid, message)
    }

    /// For a sentence that names flags, and has none of the user's text. The library calls `--spare-members` by
    /// its method, `spare_members`.
    pub(crate) fn invalid_option(message: impl Into<String>) -> Self {
        let message = message.into();
        let words = message.split([' ', ',']);
        words
            .filter(|word| word.starts_with("--"))
            .fold(Self::invalid(&message), |error, flag| {
                error.in_library(flag, &flag[2..].replace('-', "_"))
            })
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
        let reason = cause.to_string();
        let reason = reason.split(" (os error").next().unwrap_or_default();
        Self::new(kind, format!("{attempt}: {}", reason.trim_end())).caused_by(cause)
    }

    pub(crate) fn cannot_start_thread(cause: io::Error) -> Self {
        Self::io("cannot start a thread", cause)
    }

    /// The operating system's refusal to make a file that the user named.
    pub(crate) fn cannot_create(name: impl Display, cause: io::Error) -> Self {
        // From the kind alone, because a full message may name a temporary file.
        let attempt = format!("cannot create {name}");
        let kind = cause.kind();
        let error = match kind {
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
        };
        error.caused_by(cause)
    }

    /// For a sentence that explains the operating system's error in its own words.
    pub(crate) fn caused_by(self, cause: impl Into<io::Error>) -> Self {
        Self {
            cause: Some(Cause::new(cause.into())),
            ..self
        }
    }

    pub(crate) fn with_kind(self, kind: ErrorKind) -> Self {
        Self { kind, ..self }
    }

    /// Puts the name of the thing at fault in front of the sentence.
    pub(crate) fn about(self, thing: impl Display) -> Self {
        self.reword(|message| format!("{thing}: {message}"))
    }

    /// Ends the sentence with what to try.
    pub(crate) fn advise(self, advice: impl Display) -> Self {
        self.reword(|message| format!("{message}; {advice}"))
    }

    /// The last `flag` in the sentence is for the commands alone, and the library says `words` in its place.
    pub(crate) fn in_library(mut self, flag: &str, words: &str) -> Self {
        if let Some((before, after)) = self.to_string().rsplit_once(flag) {
            self.library_message = Some(format!("{before}{words}{after}").into());
        }
        self
    }

    /// For a sentence that advises a repair.
    pub(crate) fn naming_repair(self) -> Self {
        self.in_library("memsfs fsck --repair", "memsfs::repair")
    }

    fn reword(self, reword: impl Fn(&str) -> String) -> Self {
        Self {
            message: reword(&self.message),
            library_message: self
                .library_message
                .as_deref()
                .map(|message| reword(message).into()),
            ..self
        }
    }
}

#[cfg(test)]
mod tests {
    use std::{
        error::Error as _,
        panic::{RefUnwindSafe, UnwindSafe},
    };

    use super::*;

    fn through_json<T: Send + Sync + Unpin + UnwindSafe + RefUnwindSafe + Serialize>(
        error: &T,
    ) -> Error {
        serde_json::from_value(serde_json::to_value(error).unwrap()).unwrap()
    }

    #[test]
    fn the_cause_outlasts_rewording_and_the_way_from_a_daemon() {
        let error = Error::io("cannot write", nix::Error::ENOSPC)
            .about("x")
            .advise("make room");
        for error in [through_json(&error), error] {
            assert_eq!(
                error.to_string(),
                "x: cannot write: No space left on device; make room"
            );
            assert_eq!(error.errno(), Some(libc::ENOSPC));
            let source = error.source().unwrap().downcast_ref::<io::Error>().unwrap();
            assert_eq!(source.kind(), io::ErrorKind::StorageFull);
        }
        assert!(Error::invalid("no").source().is_none());
    }

    #[test]
    fn only_the_commands_name_their_flags() {
        let error =
            Error::invalid_option("--scrub-interval cannot go with --read-only").about("--x");
        let error = through_json(&error);
        assert_eq!(
            error.to_string(),
            "--x: scrub_interval cannot go with read_only"
        );
        assert_eq!(
            error.for_command(),
            "--x: --scrub-interval cannot go with --read-only"
        );
        // The command of an earlier release prints this key.
        let sent = serde_json::to_value(&error).unwrap();
        assert_eq!(sent["message"], error.for_command());
    }
}
