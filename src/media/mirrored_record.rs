//! Small records that are versioned, checksummed and kept twice: the header and the tables.

#![deny(clippy::cast_possible_truncation)]

use std::{fs::File, os::unix::fs::FileExt};

use serde::{Serialize, de::DeserializeOwned};
use zerocopy::{
    FromBytes, FromZeros, Immutable, IntoBytes,
    little_endian::{U32, U64},
};

use super::{layout::RecordSlot, mapping::Mapping};
use crate::error::{Error, Result};

const MAGIC: [u8; 8] = *b"memsfs\r\n";
pub(super) const FORMAT_VERSION: u32 = 1;

/// A record within one disk sector reaches the host's disk whole or not at all.
const ATOMIC_BYTES: usize = 512;

/// Precedes the record's JSON.
#[derive(Debug, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct Frame {
    magic: [u8; 8],
    version: U32,
    /// CRC-32C of the frame, with this field zero, and the JSON.
    checksum: U32,
    sequence: U64,
    length: U32,
}

/// Why a copy cannot be used, from the least to the most telling.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Unusable {
    Foreign,
    Damaged,
    Newer(u32),
}

/// Reads bytes at an offset, or says that it cannot.
type Source<'a> = &'a dyn Fn(u64, &mut [u8]) -> bool;

#[derive(Debug)]
pub(super) struct MirroredRecord {
    slot: RecordSlot,
    sequence: u64,
    json: Vec<u8>,
}

impl MirroredRecord {
    pub fn new(slot: RecordSlot) -> Self {
        Self {
            slot,
            sequence: 0,
            json: Vec::new(),
        }
    }

    /// The newer of the intact copies.
    pub fn load(slot: RecordSlot, file: &File) -> std::result::Result<Self, Unusable> {
        let source = |offset: u64, into: &mut [u8]| file.read_exact_at(into, offset).is_ok();
        match [0, 1].map(|copy| Self::load_copy(slot, copy, &source)) {
            [Err(newer @ Unusable::Newer(_)), _] | [_, Err(newer @ Unusable::Newer(_))] => {
                Err(newer)
            }
            [Ok(first), Ok(second)] if second.sequence > first.sequence => Ok(second),
            [Ok(record), _] | [_, Ok(record)] => Ok(record),
            [Err(first), Err(second)] => Err(first.max(second)),
        }
    }

    fn load_copy(
        slot: RecordSlot,
        copy: u64,
        source: Source<'_>,
    ) -> std::result::Result<Self, Unusable> {
        let offset = slot.offset + copy * slot.stride;
        let mut frame = Frame::new_zeroed();
        if !source(offset, frame.as_mut_bytes()) || frame.magic != MAGIC {
            return Err(Unusable::Foreign);
        }
        let mut json = vec![0; (frame.length.get() as usize).min(slot.bytes - size_of::<Frame>())];
        let stored = std::mem::take(&mut frame.checksum).get();
        if !source(offset + size_of::<Frame>() as u64, &mut json)
            || (checksum(&frame, &json) != stored && !cfg!(fuzzing))
        {
            return Err(Unusable::Damaged);
        }
        match frame.version.get() {
            FORMAT_VERSION => Ok(Self {
                slot,
                sequence: frame.sequence.get(),
                json,
            }),
            0 => Err(Unusable::Damaged),
            version => Err(Unusable::Newer(version)),
        }
    }

    pub fn value<T: DeserializeOwned>(&self) -> Option<T> {
        serde_json::from_slice(&self.json).ok()
    }

    pub fn store(&mut self, mapping: &mut Mapping, value: &impl Serialize) -> Result<()> {
        let json = serde_json::to_vec(value).map_err(|cause| Error::failed(cause.to_string()))?;
        if size_of::<Frame>() + json.len() > self.slot.bytes {
            return Err(Error::failed(
                "the image has no room to record more damage; make a new one",
            ));
        }
        if json != self.json {
            self.json = json;
            self.sequence = self.sequence.saturating_add(1);
            self.write(mapping, false)?;
        }
        Ok(())
    }

    /// Writes the copies that differ from what they should be, one after the other. Counts those
    /// that were damaged, and not one that a kill had only left behind.
    pub fn repair(&self, mapping: &mut Mapping) -> Result<u64> {
        self.write(mapping, true)
    }

    fn write(&self, mapping: &mut Mapping, counts: bool) -> Result<u64> {
        let mut frame = Frame {
            magic: MAGIC,
            version: FORMAT_VERSION.into(),
            checksum: 0.into(),
            sequence: self.sequence.into(),
            length: u32::try_from(self.json.len()).unwrap_or(u32::MAX).into(),
        };
        frame.checksum = checksum(&frame, &self.json).into();
        let wanted = [frame.as_bytes(), &self.json].concat();
        let mut found = vec![0; wanted.len()];
        let mut written = 0;
        for copy in [0, 1] {
            let offset = self.slot.offset + copy * self.slot.stride;
            mapping.read(offset, &mut found)?;
            if found != wanted {
                let is_damaged = counts
                    && Self::load_copy(self.slot, copy, &|at, into| mapping.read(at, into).is_ok())
                        .is_err();
                mapping.write(offset, &wanted)?;
                if wanted.len() > ATOMIC_BYTES {
                    mapping.flush_range(offset, wanted.len())?;
                }
                written += u64::from(is_damaged);
            }
        }
        Ok(written)
    }
}

fn checksum(frame: &Frame, json: &[u8]) -> u32 {
    crc32c::crc32c_append(crc32c::crc32c(frame.as_bytes()), json)
}
