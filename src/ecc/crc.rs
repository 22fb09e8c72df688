//! A sector's checksum, and the linear remainder from which a vertical check is made.

use crate::model::Lbn;

/// CRC-32C of the sector's address and data.
pub(super) fn checksum(lbn: Lbn, data: &[u8]) -> u32 {
    crc32c::crc32c_append(crc32c::crc32c(&lbn.0.to_le_bytes()), data)
}

/// CRC-32C without its two inversions, which leaves it linear.
pub(super) fn remainder(subsector: &[u8]) -> u16 {
    fold(!crc32c::crc32c_append(!0, subsector))
}

/// Halves a CRC. This rotation keeps the syndromes of single flips distinct up to 64 bytes.
#[inline(always)]
pub(super) fn fold(crc: u32) -> u16 {
    crc as u16 ^ ((crc >> 16) as u16).rotate_left(10)
}
