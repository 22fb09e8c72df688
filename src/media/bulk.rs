//! Reading and writing the records of consecutive sectors.

use super::{
    image::Image,
    layout::{RecordOffset, Site},
    record::Record,
};
use crate::error::Result;

/// Checking this many sectors takes as long as memory does to answer.
const LOOK_AHEAD_SECTORS: usize = 3;

/// Consecutive records on their way to the file, with the padding between them.
#[derive(Default)]
pub(crate) struct RecordBatch {
    offset: u64,
    bytes: Vec<u8>,
}

impl Image {
    /// As [`Self::read`]. If `ahead` sectors follow, the processor fetches one of them meanwhile.
    pub fn read_in_order(
        &self,
        offset: RecordOffset,
        ahead: usize,
        record: &mut Record,
    ) -> Result<()> {
        let bytes = record.bytes.len();
        if ahead >= LOOK_AHEAD_SECTORS {
            self.mapping
                .prefetch(offset.0 + (LOOK_AHEAD_SECTORS * bytes) as u64, bytes);
        }
        self.mapping.read(offset.0, &mut record.bytes)
    }

    /// Announces a read of a few sectors, so that the processor fetches them side by side.
    pub fn look_ahead(&self, first: RecordOffset) {
        self.mapping
            .prefetch(first.0, LOOK_AHEAD_SECTORS * self.layout.fields.bytes);
    }

    /// Adds the next sector to a batch. Afterward `record` is what its home tips leave on the medium.
    pub fn add_to_batch(
        &self,
        batch: &mut RecordBatch,
        (site, offset): (Site, RecordOffset),
        record: &mut Record,
    ) {
        self.apply_damage(site, record);
        if batch.bytes.is_empty() {
            batch.offset = offset.0;
        }
        batch.bytes.resize((offset.0 - batch.offset) as usize, 0);
        batch.bytes.extend_from_slice(&record.bytes);
    }

    pub fn write_batch(&mut self, batch: &RecordBatch) -> Result<()> {
        self.mapping.write_in_bulk(batch.offset, &batch.bytes)
    }
}

impl RecordBatch {
    pub fn clear(&mut self) {
        self.bytes.clear();
    }
}
