//! Where each field lies within a sector's record.

use crate::ecc::Shape;

/// A longer servo field takes its time, but only this much of it is stored.
const MAX_SERVO_BITS: u32 = 16;

/// Offsets within a record: `data | parity | checksum | checks | servo fields | checksum`.
#[derive(Debug, Clone, Copy)]
pub(super) struct Fields {
    pub shape: Shape,
    pub servo_bits: usize,
    pub checks: usize,
    pub servo: usize,
    pub bytes: usize,
}

impl Fields {
    pub fn new(shape: Shape, servo_bits: u32) -> Self {
        let servo_bits = servo_bits.min(MAX_SERVO_BITS) as usize;
        let checks = shape.body_bytes() + 4;
        let servo = checks + 2 * shape.subsectors();
        let bytes = servo + (servo_bits * shape.subsectors()).div_ceil(8) + 4;
        Self {
            shape,
            servo_bits,
            checks,
            servo,
            bytes,
        }
    }

    /// One subsector by itself, as a spare stores it: `data | check | servo field`.
    pub fn spare_subsector_bytes(&self) -> usize {
        self.shape.subsector_bytes + 4
    }
}
