//! A sector's data into its record and out of it. With `compress`, a sector that LZ4 makes shorter by a
//! subsector lies under its first tips only. The others stay off, and the codes take them for zeros.

use lz4_flex::block::{compress_into, decompress_into};

use super::controller::Controller;
use crate::{ecc::DecodeStatus, media::Site};

impl Controller {
    /// Makes `data` the current sector.
    pub(super) fn encode(&mut self, site: Site, data: &[u8]) {
        let most_bytes = data.len() - self.layout().shape.subsector_bytes;
        let compressed = (self.layout().compresses())
            .then(|| compress_into(data, &mut self.compressed).ok())
            .flatten()
            .filter(|&bytes| bytes <= most_bytes);
        let stored = compressed.map_or(data, |bytes| &self.compressed[..bytes]);
        self.record.compose(site, stored, |body, checks| {
            self.codec.encode(site.lbn, body, checks)
        });
    }

    /// Recovers the data of the current sector.
    pub(super) fn decode(&mut self, site: Site, data: &mut [u8]) -> DecodeStatus {
        let word = self.record.codeword();
        let Some(bytes) = self.record.compressed_bytes() else {
            return self.codec.decode(site.lbn, word, &self.missing, data);
        };
        let stored = &mut self.compressed[..data.len()];
        match self.codec.decode(site.lbn, word, &self.missing, stored) {
            DecodeStatus::Unreadable => DecodeStatus::Unreadable,
            status
                if decompress_into(&stored[..bytes], data)
                    .is_ok_and(|bytes| bytes == data.len()) =>
            {
                status
            }
            _ => DecodeStatus::Unreadable,
        }
    }

    /// Keeps the tips that the current sector does not use out of a read, whatever has become of them.
    pub(super) fn ignore_unused(&mut self, site: Site) {
        let unused = self.record.unused();
        if !unused.is_empty() {
            self.record
                .assume_unused(site, |index| self.codec.check_of_zeros(site.lbn, index));
            self.remaps.retain(|remap| !unused.contains(&remap.0));
            self.missing.retain(|index| !unused.contains(index));
        }
    }
}
