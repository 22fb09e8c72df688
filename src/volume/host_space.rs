//! When the space of deleted data goes back to the host, and how far a close has got with that.

use std::time::{Duration, Instant};

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use crate::array::BackingDevice;

/// Shorter runs are mostly old tree nodes, whose blocks are soon used again. Punching them out one by one
/// slows every change to a large tree, so by default they wait for the unmount.
const MIN_BACKGROUND_BYTES: u64 = 1 << 20;

/// Counting what is left goes through all discarded runs, which is too slow to do for each step.
const COUNT_INTERVAL: Duration = Duration::from_millis(50);

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Discard {
    /// Only on `fstrim`.
    Never,
    /// Large runs within seconds, and the rest at the unmount.
    #[default]
    InBackground,
    /// Also before each `sync` or `fsync` returns.
    AtSync,
}

#[derive(Default)]
pub(crate) struct HostSpace {
    discard: Mutex<Discard>,
    closing_progress: Mutex<Option<(u64, u64)>>,
}

impl HostSpace {
    pub fn set_discard(&self, discard: Discard) {
        *self.discard.lock() = discard;
    }

    pub(super) fn discard(&self) -> Discard {
        *self.discard.lock()
    }

    /// The shortest run that goes back now, if any does. A long discard counts as a long run, however little
    /// of it was written.
    pub(super) fn min_bytes_to_shrink(&self, last_discard_bytes: u64) -> Option<u64> {
        match self.discard() {
            Discard::Never => None,
            Discard::InBackground if last_discard_bytes < MIN_BACKGROUND_BYTES => {
                Some(MIN_BACKGROUND_BYTES)
            }
            Discard::InBackground | Discard::AtSync => Some(0),
        }
    }

    /// Comes before the device of a writable mount is closed. A failure only leaves the image larger.
    pub(super) fn discard_at_unmount(&self, device: &mut BackingDevice) {
        if self.discard() != Discard::Never && !device.interface.has_lost_power() {
            let _ = device.discard_unused_slots();
        }
    }

    /// Gives back all that has been discarded, unless the mount's options say otherwise.
    pub(super) fn shrink_at_close(&self, device: &mut BackingDevice) {
        if self.discard() == Discard::Never {
            return;
        }
        // A hybrid tells its MEMS device of discards in the first step, so the counting comes after it.
        let mut all = None;
        let mut next_count = Instant::now();
        while device.shrink_step(0) {
            if Instant::now() >= next_count {
                let sleds = device.live_controllers();
                let left: u64 = sleds.map(|sled| sled.sectors_to_shrink()).sum();
                let all = *all.get_or_insert(left);
                *self.closing_progress.lock() = Some((all.saturating_sub(left), all));
                next_count = Instant::now() + COUNT_INTERVAL;
            }
        }
    }

    /// How many of how many sectors a close has given back. None until it gets to that.
    pub fn closing_progress(&self) -> Option<(u64, u64)> {
        *self.closing_progress.lock()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn short_runs_wait_unless_the_mount_or_a_long_discard_asks_for_them() {
        let space = HostSpace::default();
        let shortest = || [4096, 1 << 20].map(|bytes| space.min_bytes_to_shrink(bytes));
        assert_eq!(shortest(), [Some(1 << 20), Some(0)]);
        space.set_discard(Discard::AtSync);
        assert_eq!(shortest(), [Some(0); 2]);
        space.set_discard(Discard::Never);
        assert_eq!(shortest(), [None; 2]);
    }
}
