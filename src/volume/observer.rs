//! Whoever wants to see each change and each sync that a mount is asked for, in order.

use super::{contents::VolumeFs, sync_scope::SyncScope};
use crate::fs::{Applied, FsResult, Operation};

/// Where a change comes from.
#[derive(Clone, Copy, Default)]
pub(crate) struct Origin {
    /// The thread that asks. 0 if that is not known.
    pub process: u32,
    /// Whether the kernel hands over a page that a mapping has dirtied.
    pub is_write_back: bool,
}

/// It is called while the volume is locked.
pub(crate) trait Observer: Send + Sync {
    /// Takes the place of [`VolumeFs::apply`].
    fn apply(
        &self,
        fs: &mut VolumeFs,
        operation: Operation<'_>,
        origin: Origin,
    ) -> FsResult<Applied>;

    /// Comes before the commit, which an error prevents.
    fn sync(
        &self,
        fs: &mut VolumeFs,
        scope: SyncScope,
        data_only: bool,
        process: u32,
    ) -> FsResult<()>;
}
