//! Giving the space of deleted data back to the host, while the volume is in use.

use std::ops::Range;

use super::open::Volume;
use crate::{
    fs::{BLOCK_BYTES, FsError, FsResult},
    timing::Plan,
};

/// Gives back what has been discarded, unless the mount's options say otherwise. `last_bytes` is the
/// length of the discard that has just come, or else 0.
pub(super) fn shrink(volume: &Volume, last_bytes: u64) {
    if let Some(min_bytes) = volume.host_space.min_bytes_to_shrink(last_bytes) {
        shrink_now(volume, min_bytes);
    }
}

/// In steps, between which requests are served.
fn shrink_now(volume: &Volume, min_bytes: u64) {
    while volume.with_device(|device| Ok(device.shrink_step(min_bytes))) == Ok(true) {}
}

/// `fstrim`: gives back all free space in `bytes`, and returns how much that is. It counts no more
/// than `df` shows as free, which leaves out the reserve and the bad blocks.
pub(crate) fn trim(
    volume: &Volume,
    bytes: Range<u64>,
    min_bytes: u64,
    plan: &mut Plan,
) -> FsResult<u64> {
    // The start and the length are rounded down, as on ext4.
    let first = bytes.start / BLOCK_BYTES;
    let blocks = first..first + bytes.end.saturating_sub(bytes.start) / BLOCK_BYTES;
    let (trimmed, reopens) = volume.with_files(plan, |fs| {
        let trimmed = fs.trim(blocks, min_bytes.div_ceil(BLOCK_BYTES))?;
        fs.device().shrink_everywhere()?;
        Ok((
            trimmed.min(fs.capacity().free_blocks),
            volume.image.reopens(),
        ))
    })?;
    shrink_now(volume, 0);
    // A remount in between has dropped the list of what was still to be given back.
    if volume.image.reopens() != reopens {
        return Err(FsError::ReadOnly);
    }
    Ok(trimmed * BLOCK_BYTES)
}
