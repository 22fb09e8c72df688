//! Directory offsets for 32-bit programs, which fail on the 63 bits of a position. FUSE does not say what
//! a caller is, so a mount option asks for these. Each open directory numbers the positions that it has
//! handed out.

use std::sync::atomic::{AtomicU64, Ordering};

use fuser::FileHandle;
use parking_lot::Mutex;
use rustc_hash::FxHashMap;

use crate::fs::{DirEntry, FsError, FsResult};

#[derive(Default)]
pub(super) struct ShortOffsets {
    opens: AtomicU64,
    by_handle: Mutex<FxHashMap<u64, Numbering>>,
}

/// Offset n stands for `positions[n - 1]`, and 0 for the start.
#[derive(Default)]
struct Numbering {
    positions: Vec<u64>,
    offsets: FxHashMap<u64, u64>,
}

impl ShortOffsets {
    /// Makes a handle unique by its high half.
    pub fn open(&self, handle: FileHandle) -> FileHandle {
        FileHandle(self.opens.fetch_add(1, Ordering::Relaxed) << 32 | handle.0)
    }

    pub fn release(&self, handle: FileHandle) {
        self.by_handle.lock().remove(&handle.0);
    }

    /// `list` gives the entries after a position.
    pub fn list(
        &self,
        handle: FileHandle,
        offset: u64,
        list: impl FnOnce(u64) -> FsResult<Vec<DirEntry>>,
    ) -> FsResult<Vec<DirEntry>> {
        let mut by_handle = self.by_handle.lock();
        let Numbering { positions, offsets } = by_handle.entry(handle.0).or_default();
        let start = match offset.checked_sub(1) {
            None => 0,
            Some(nth) => *positions.get(nth as usize).ok_or(FsError::Invalid)?,
        };
        let mut entries = list(start)?;
        for entry in &mut entries {
            entry.position = *offsets.entry(entry.position).or_insert_with(|| {
                positions.push(entry.position);
                positions.len() as u64
            });
        }
        Ok(entries)
    }
}
