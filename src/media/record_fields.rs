//! Where each field lies within a sector's record.

use crate::ecc::Shape;

/// A longer servo field takes its time, but only this much of it is stored.
const MAX_SERVO_BITS: u32 = 16;

/// Offsets within a record: `data | parity | checksum | checks | servo fields | checksum`. With
/// compression, a length stands before the first checksum and after the second.
#[derive(Debug, Clone, Copy)]
pub(super) struct Fields {
    pub shape: Shape,
    pub servo_bits: usize,
    pub checks: usize,
    pub servo: usize,
    pub checksums: [usize; 2],
    pub lengths: Option<[usize; 2]>,
    pub bytes: usize,
}

impl Fields {
    pub fn new(shape: Shape, servo_bits: u32, compresses: bool) -> Self {
        let servo_bits = servo_bits.min(MAX_SERVO_BITS) as usize;
        let length_bytes = if compresses { 4 } else { 0 };
        let checks = shape.body_bytes() + length_bytes + 4;
        let servo = checks + 2 * shape.subsectors();
        let servo_end = servo + (servo_bits * shape.subsectors()).div_ceil(8);
        Self {
            shape,
            servo_bits,
            checks,
            servo,
            checksums: [checks - 4, servo_end],
            lengths: compresses.then_some([shape.body_bytes(), servo_end + 4]),
            bytes: servo_end + 4 + length_bytes,
        }
    }

    /// One subsector by itself, as a spare stores it: `data | check | servo field`.
    pub fn spare_subsector_bytes(&self) -> usize {
        self.shape.subsector_bytes + 4
    }
}
