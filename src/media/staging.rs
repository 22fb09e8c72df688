//! The staging area, which makes overwriting a sector all or nothing when the process is killed.
//!
//! The new data goes here first, and is wiped once the sectors hold it. Whatever is found here when
//! an image is opened is written again.

#![deny(clippy::cast_possible_truncation)]

use zerocopy::{
    FromBytes, FromZeros, Immutable, IntoBytes,
    little_endian::{U32, U64},
};

use super::{image::Image, layout::STAGING};
use crate::{error::Result, model::Lbn};

const CAPACITY: usize = 64 << 10;
const DATA: u64 = STAGING + size_of::<Entry>() as u64;

#[derive(Debug, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct Entry {
    start: U64,
    /// Zero when nothing is staged.
    bytes: U32,
    /// CRC-32C of `start` and the data.
    checksum: U32,
}

impl Image {
    /// The most that can be staged at once.
    pub const STAGING_BYTES: usize = CAPACITY;

    pub fn stage(&mut self, start: Lbn, data: &[u8]) -> Result<()> {
        let entry = Entry {
            start: start.0.into(),
            bytes: u32::try_from(data.len()).unwrap_or(0).into(),
            checksum: checksum(start, data).into(),
        };
        self.mapping.write(DATA, data)?;
        self.mapping.write(STAGING, entry.as_bytes())
    }

    /// Forgets the `bytes` that were staged. No copy stays behind to make recovery look good.
    pub fn unstage(&mut self, bytes: usize) -> Result<()> {
        static ZEROS: [u8; size_of::<Entry>() + CAPACITY] = [0; _];
        self.mapping
            .write(STAGING, &ZEROS[..size_of::<Entry>() + bytes])
    }

    /// The write that a kill interrupted, if there is one.
    pub fn staged(&self) -> Result<Option<(Lbn, Vec<u8>)>> {
        let mut entry = Entry::new_zeroed();
        self.mapping.read(STAGING, entry.as_mut_bytes())?;
        let mut data = vec![0; CAPACITY.min(entry.bytes.get() as usize)];
        self.mapping.read(DATA, &mut data)?;
        let g = &self.layout.geometry;
        let start = Lbn(entry.start.get());
        let bytes = data.len() as u64;
        let whole = bytes > 0
            && bytes.is_multiple_of(g.sector_bytes)
            && start.0.saturating_add(bytes / g.sector_bytes) <= g.sectors()
            && checksum(start, &data) == entry.checksum.get();
        Ok(whole.then_some((start, data)))
    }
}

fn checksum(start: Lbn, data: &[u8]) -> u32 {
    crc32c::crc32c_append(crc32c::crc32c(&start.0.to_le_bytes()), data)
}
