//! The options of a running mount, as its daemon holds them, and changing them at a remount.

use nix::mount::MsFlags;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use super::generic_options::{Behavior, GenericOptions};
use crate::{
    error::{Error, Result},
    media::Mode,
    volume::{Volume, remount},
};

/// What a remount asks of the daemon.
#[derive(Serialize, Deserialize)]
pub(super) struct Remount {
    pub generic: GenericOptions,
    /// The options that it names and that cannot change, as `-o` would give them.
    pub fixed: Vec<String>,
}

pub(super) struct LiveOptions {
    generic: Mutex<GenericOptions>,
    /// Follows from them. It has a lock of its own, so that no request waits for a remount here.
    behavior: Mutex<Behavior>,
    fixed: Vec<String>,
    host_sync: bool,
}

impl LiveOptions {
    pub fn new(generic: GenericOptions, fixed: Vec<String>, host_sync: bool) -> Self {
        Self {
            behavior: Mutex::new(generic.behavior()),
            generic: Mutex::new(generic),
            fixed,
            host_sync,
        }
    }

    pub fn behavior(&self) -> Behavior {
        *self.behavior.lock()
    }

    /// Returns the options that would undo it.
    pub fn remount(&self, request: &Remount, volume: &Volume) -> Result<GenericOptions> {
        let mut generic = self.generic.lock();
        let is_new =
            |option: &&String| !self.fixed.contains(option) && !generic.security.contains(option);
        let mut unchangeable = request.fixed.iter().chain(&request.generic.security);
        if let Some(option) = unchangeable.find(is_new) {
            return Err(Error::invalid(format!(
                "{option} cannot be changed by a remount; unmount, and mount again"
            )));
        }
        let changed = request.generic.over(&generic);
        changed.check()?;
        remount(
            volume,
            match changed.has(MsFlags::MS_RDONLY) {
                true => Mode::ReadOnly,
                false => Mode::ReadWrite {
                    host_sync: self.host_sync,
                },
            },
        )?;
        volume.host_space.set_discard(changed.discard());
        *self.behavior.lock() = changed.behavior();
        Ok(std::mem::replace(&mut *generic, changed).all_named())
    }
}
