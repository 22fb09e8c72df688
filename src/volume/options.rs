//! How a volume is opened.

use std::path::Path;

use crate::{
    media::Mode,
    timing::{Pace, QueuePolicy, Scheduler, SchedulerFactory},
};

/// The volatile cache of a mount's device.
#[derive(Debug, Clone, Copy)]
pub(crate) struct WriteCacheOptions {
    pub bytes: u64,
    /// What a power cut keeps or loses whole.
    pub atomic_bytes: u64,
    /// Whether every power cut tears a write.
    pub is_torn: bool,
}

#[derive(Debug, Clone)]
pub(crate) struct OpenOptions<'a> {
    pub mode: Mode,
    /// Without this, only the device is opened and no sector is read.
    pub with_files: bool,
    pub pace: Pace,
    pub policy: QueuePolicy,
    pub custom_scheduler: Option<SchedulerFactory>,
    pub record: Option<&'a Path>,
    pub write_cache: Option<WriteCacheOptions>,
    pub is_mounted: bool,
    /// The user's consent to go on with an array whose data is gone or cannot be checked.
    pub accepts_loss: bool,
    /// Whether to open an array of which too little is left for its files.
    pub takes_unusable: bool,
}

impl OpenOptions<'_> {
    /// For a command on an image that is not mounted: nobody waits for the sled.
    pub fn offline(mode: Mode, with_files: bool) -> Self {
        let policy = QueuePolicy::live(Scheduler::default(), Pace::Off);
        Self {
            mode,
            with_files,
            pace: Pace::Off,
            policy,
            custom_scheduler: None,
            record: None,
            write_cache: None,
            is_mounted: false,
            accepts_loss: false,
            takes_unusable: false,
        }
    }
}
