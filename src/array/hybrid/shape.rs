//! What a hybrid is made of, and what it reports.

use serde::{Deserialize, Serialize};

use crate::{
    error::{Error, Result},
    text::named,
};

const LOG_BYTES: u64 = 128 << 10;
const SEGMENT_BYTES: std::ops::RangeInclusive<u64> = 4 << 10..=1 << 20;
const MIN_SLOTS: u64 = 8;

/// Which segment a cache gives up.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum CachePolicy {
    /// The least recently used.
    #[default]
    Lru,
    /// The least frequently used, with dynamic aging.
    Lfuda,
}

named!(CachePolicy, "replacement policy", { Lru => "lru", Lfuda => "lfuda" });

/// A MEMS device in front of an Atlas 10K disk.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[must_use]
pub struct Hybrid {
    pub(crate) is_cache: bool,
    pub(crate) mems_bytes: u64,
    /// The size of a cache's segments, or of a write buffer's logs.
    pub(super) slot_bytes: u64,
    pub(super) shortcut: bool,
    pub(super) immediate_report: bool,
    pub(super) partial_write: bool,
    pub(super) bypass: bool,
    pub(super) replacement: CachePolicy,
}

impl Hybrid {
    /// A fully associative write-back cache of 256 MiB, in segments of 64 KiB.
    pub fn cache() -> Self {
        Self {
            is_cache: true,
            mems_bytes: 256 << 20,
            slot_bytes: 64 << 10,
            shortcut: true,
            immediate_report: true,
            partial_write: true,
            bypass: true,
            replacement: CachePolicy::Lru,
        }
    }

    /// A circular queue of 256 MiB, in logs of 128 KiB, that takes all writes.
    pub fn write_buffer() -> Self {
        Self {
            is_cache: false,
            slot_bytes: LOG_BYTES,
            ..Self::cache()
        }
    }

    /// How much of the MEMS device is used, around its middle.
    pub fn mems_size(self, bytes: u64) -> Self {
        Self {
            mems_bytes: bytes,
            ..self
        }
    }

    /// The size of a segment or a log: a multiple of 4 KiB, up to 1 MiB.
    pub fn segment(self, bytes: u64) -> Self {
        Self {
            slot_bytes: bytes,
            ..self
        }
    }

    /// Whether a cache answers a miss before the segment is on the MEMS device.
    pub fn shortcut(self, shortcut: bool) -> Self {
        Self { shortcut, ..self }
    }

    /// Whether a cache reuses a dirty segment's place before it is on the disk.
    pub fn immediate_report(self, immediate_report: bool) -> Self {
        Self {
            immediate_report,
            ..self
        }
    }

    /// Whether a cache writes a part of a segment without fetching the rest.
    pub fn partial_write(self, partial_write: bool) -> Self {
        Self {
            partial_write,
            ..self
        }
    }

    /// Whether sequential streams go past a cache.
    pub fn bypass(self, bypass: bool) -> Self {
        Self { bypass, ..self }
    }

    /// Which segment a cache gives up.
    pub fn replacement(self, replacement: CachePolicy) -> Self {
        Self {
            replacement,
            ..self
        }
    }

    /// The smallest cache. Fails if the segment size is out of range.
    pub(crate) fn least_bytes(&self) -> Result<u64> {
        if !SEGMENT_BYTES.contains(&self.slot_bytes)
            || !self.slot_bytes.is_multiple_of(*SEGMENT_BYTES.start())
        {
            return Err(Error::invalid_option(format!(
                "--segment {} is out of range; choose a multiple of 4K up to 1M",
                self.slot_bytes
            )));
        }
        Ok(MIN_SLOTS * self.slot_bytes)
    }

    /// The sectors of a slot, and the number of slots, on a device of this size.
    pub(crate) fn slots(&self, sector_bytes: u64, sectors: u64) -> Result<(u64, u64)> {
        let least = self.least_bytes()?;
        let most = sectors * sector_bytes;
        if sector_bytes != 512 {
            Err(Error::invalid(format!(
                "a hybrid needs the disk's sector_bytes = 512, and the device has {sector_bytes}"
            )))
        } else if !(least..=most).contains(&self.mems_bytes) {
            Err(Error::invalid_option(format!(
                "a MEMS tier of {} bytes does not fit; choose --mems-size from {least}, for eight segments, to the device's {most}",
                self.mems_bytes
            )))
        } else {
            Ok((self.slot_bytes / 512, self.mems_bytes / self.slot_bytes))
        }
    }
}

/// What a hybrid has done since it was opened, and what it holds.
#[derive(Debug, Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Traffic {
    /// Reads that the MEMS device answered in full.
    pub hits: u64,
    /// Reads that needed the disk.
    pub misses: u64,
    /// The share of hits among them.
    pub hit_rate: f64,
    /// What the MEMS device holds and the disk does not.
    pub dirty_bytes: u64,
    /// Read from the disk.
    pub disk_read_bytes: u64,
    /// Written to the disk.
    pub disk_written_bytes: u64,
}
