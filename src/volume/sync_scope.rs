//! What a sync is for.

use crate::fs::Ino;

/// What a caller has asked to be made durable. Any sync commits everything, but it reports only these files' lost data.
#[derive(Debug, Clone, Copy)]
pub(crate) enum SyncScope {
    /// The change that has just been made, as with `-o dirsync`.
    LastChange,
    /// Or a directory.
    File(Ino),
    AllFiles,
}
