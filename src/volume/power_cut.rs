//! The host's side of a power cut: the daemon forgets what it had not committed.

use std::sync::atomic::Ordering;

use super::{contents::Contents, discard::Discard, open::Volume};
use crate::{
    array::power_error,
    error::{Error, ErrorKind, Result},
};

impl Volume {
    pub fn has_lost_power(&self) -> bool {
        self.lost_power.load(Ordering::Relaxed)
    }

    pub fn check_power(&self) -> Result<()> {
        if self.has_lost_power() {
            Err(power_error())
        } else {
            Ok(())
        }
    }

    /// For the end of an unmount that began with the power on, and has to say whether all was stored.
    pub fn check_power_held(&self) -> Result<()> {
        let lost = "the power was cut during the unmount, and what was not committed is lost";
        self.check_power()
            .map_err(|_| Error::new(ErrorKind::DataLost, lost))
    }

    /// `hook` runs at a power cut, before any request has failed of it. It must not use the volume.
    pub fn on_power_cut(&self, hook: impl Fn() + Send + Sync + 'static) {
        let _ = self.power_cut_hook.set(Box::new(hook));
    }

    /// Follows the device when that has lost power.
    pub(super) fn notice_power_cut(&self, contents: &mut Contents) {
        if !contents
            .device()
            .is_ok_and(|device| device.interface.has_lost_power())
        {
            return;
        }
        if !self.has_lost_power() {
            self.power_cut_hook.get().inspect(|hook| hook());
            self.lost_power.store(true, Ordering::Relaxed);
            self.set_discard(Discard::Never);
            contents.drop_files(power_error());
            if let Ok(device) = contents.device() {
                self.end_faults(device, "the power was cut");
            }
            self.warn(&power_error());
        }
    }
}
