//! Why a filesystem operation did not happen.

use crate::error::{Error, ErrorKind};

pub(crate) type FsResult<T> = Result<T, FsError>;

#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub(crate) enum FsError {
    #[error("there is no such file or directory")]
    NotFound,
    #[error("it exists already")]
    Exists,
    #[error("it is not a directory")]
    NotDirectory,
    #[error("it is a directory")]
    IsDirectory,
    #[error("the directory is not empty")]
    NotEmpty,
    #[error("the name is too long")]
    NameTooLong,
    #[error("the file would be too large")]
    FileTooLarge,
    #[error("there are too many links")]
    TooManyLinks,
    #[error("there is no such attribute")]
    NoAttribute,
    #[error("there is no data past that offset")]
    PastTheEnd,
    #[error("the filesystem is full")]
    NoSpace,
    #[error("the filesystem is read-only")]
    ReadOnly,
    #[error("that is not permitted")]
    NotPermitted,
    #[error("that is not supported")]
    Unsupported,
    #[error("an argument is invalid")]
    Invalid,
    #[error("the data is lost")]
    Lost,
    #[error("the filesystem is damaged: {0}")]
    Damaged(String),
    #[error(transparent)]
    Device(#[from] Error),
}

impl FsError {
    pub(super) fn damaged(what: impl Into<String>) -> Self {
        Self::Damaged(what.into())
    }
}

impl From<FsError> for Error {
    fn from(error: FsError) -> Self {
        let sentence = |kind| Self::new(kind, error.to_string());
        match error {
            FsError::Device(error) => error,
            FsError::Damaged(_) => sentence(ErrorKind::BadImage)
                .advise("run memsfs fsck --repair")
                .naming_repair(),
            FsError::Lost => sentence(ErrorKind::DataLost),
            FsError::NoSpace | FsError::ReadOnly => sentence(ErrorKind::Io),
            _ => sentence(ErrorKind::Invalid),
        }
    }
}
