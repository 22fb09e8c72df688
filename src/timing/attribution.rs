//! Why a drive was asked for an access, and for whom.

use crate::text::named;

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(crate) enum AccessCause {
    #[default]
    Data,
    Metadata,
    /// The filesystem's or the device's.
    ReadAhead,
    Rebuild,
    Scrub,
    /// An `fsync`, and its record in the intent log.
    Flush,
}

named!(AccessCause, "cause", {
    Data => "data", Metadata => "metadata", ReadAhead => "read-ahead",
    Rebuild => "rebuild", Scrub => "scrub", Flush => "flush",
});

impl AccessCause {
    pub const ALL: [Self; 6] = [
        Self::Data,
        Self::Metadata,
        Self::ReadAhead,
        Self::Rebuild,
        Self::Scrub,
        Self::Flush,
    ];
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(crate) struct Attribution {
    pub cause: AccessCause,
    /// The file's inode number, or 0.
    pub file: u64,
    /// 0 for the daemon's own work.
    pub pid: u32,
}

impl Attribution {
    /// For the same process.
    pub fn to(self, cause: AccessCause, file: u64) -> Self {
        Self {
            cause,
            file,
            ..self
        }
    }
}
