//! Giving the space of deleted data back to the host.

use std::{
    ops::Range,
    time::{Duration, Instant},
};

use super::{discard::Discard, open::Volume};
use crate::{
    array::BackingDevice,
    fs::{BLOCK_BYTES, FsError, FsResult},
    timing::Plan,
};

/// Shorter runs are mostly old tree nodes, whose blocks are soon used again. Punching them out one by one
/// slows every change to a large tree, so by default they wait for the unmount.
const MIN_BACKGROUND_BYTES: u64 = 1 << 20;

/// Counting what is left goes through all discarded runs, which is too slow to do for each step.
const COUNT_INTERVAL: Duration = Duration::from_millis(50);

fn sectors_to_shrink(device: &mut BackingDevice) -> u64 {
    device
        .live_controllers()
        .map(|controller| controller.sectors_to_shrink())
        .sum()
}

impl Volume {
    pub fn set_discard(&self, discard: Discard) {
        *self.discard.lock() = discard;
    }

    /// Gives back what has been discarded, unless the mount's options say otherwise.
    pub(super) fn shrink(&self) {
        let discard = *self.discard.lock();
        match discard {
            Discard::Never => {}
            Discard::InBackground => self.shrink_now(MIN_BACKGROUND_BYTES),
            Discard::AtSync => self.shrink_now(0),
        }
    }

    /// The same after a discard of this length. A long one counts as a long run, however little of it
    /// was written.
    pub(super) fn shrink_after_discard(&self, bytes: u64) {
        if bytes >= MIN_BACKGROUND_BYTES && *self.discard.lock() != Discard::Never {
            self.shrink_now(0);
        } else {
            self.shrink();
        }
    }

    /// In steps, between which requests are served.
    pub(super) fn shrink_now(&self, min_bytes: u64) {
        while self.with_device(|device| Ok(device.shrink_step(min_bytes))) == Ok(true) {}
    }

    /// Comes before the device is closed. A failure only leaves the image larger.
    pub(super) fn discard_at_unmount(&self, device: &mut BackingDevice) {
        let may_write = self.is_writable() && !device.interface.has_lost_power();
        if self.is_mounted && may_write && *self.discard.lock() != Discard::Never {
            let _ = device.discard_unused_slots();
        }
    }

    /// Gives back all that has been discarded, unless the mount's options say otherwise.
    pub(super) fn shrink_at_close(&self, device: &mut BackingDevice) {
        if *self.discard.lock() == Discard::Never {
            return;
        }
        // A hybrid tells its MEMS device of discards in the first step, so the counting comes after it.
        let mut all = None;
        let mut next_count = Instant::now();
        while device.shrink_step(0) {
            if Instant::now() >= next_count {
                let left = sectors_to_shrink(device);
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

    /// `fstrim`: gives back all free space in `bytes`, and returns how much that is. It counts no more
    /// than `df` shows as free, which leaves out the reserve and the bad blocks.
    pub fn trim(&self, bytes: Range<u64>, min_bytes: u64, plan: &mut Plan) -> FsResult<u64> {
        // The start and the length are rounded down, as on ext4.
        let first = bytes.start / BLOCK_BYTES;
        let blocks = first..first + bytes.end.saturating_sub(bytes.start) / BLOCK_BYTES;
        let (trimmed, reopens) = self.with_files(plan, |fs| {
            let trimmed = fs.trim(blocks, min_bytes.div_ceil(BLOCK_BYTES))?;
            fs.device().shrink_everywhere()?;
            Ok((trimmed.min(fs.capacity().free_blocks), self.image.reopens()))
        })?;
        self.shrink_now(0);
        // A remount in between has dropped the list of what was still to be given back.
        if self.image.reopens() != reopens {
            return Err(FsError::ReadOnly);
        }
        Ok(trimmed * BLOCK_BYTES)
    }
}
