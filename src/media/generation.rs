//! Generation numbers, which tell a member of an array from a stale copy of it. Each is kept twice, beside
//! its complement.

use super::{
    image::Image,
    layout::{GENERATION, HEADER},
    mapping::Mapping,
};
use crate::error::Result;

pub(super) const BYTES: u64 = 16;

/// The higher of the intact copies, or 0.
pub(super) fn read(mapping: &Mapping, offset: u64, stride: u64) -> Result<u64> {
    let mut highest = 0;
    for offset in [offset, offset + stride] {
        let mut words = [[0; 8]; 2];
        mapping.read(offset, words.as_flattened_mut())?;
        let [value, complement] = words.map(u64::from_le_bytes);
        highest = highest.max(if value == !complement && value < 1 << 63 {
            value
        } else {
            0
        });
    }
    Ok(highest)
}

pub(super) fn write(mapping: &mut Mapping, offset: u64, stride: u64, value: u64) -> Result<()> {
    let words = [value, !value].map(u64::to_le_bytes);
    [offset, offset + stride]
        .into_iter()
        .try_for_each(|offset| mapping.write(offset, words.as_flattened()))
}

impl Image {
    pub fn generation(&self) -> Result<u64> {
        read(&self.mapping, GENERATION, HEADER.stride)
    }

    pub fn set_generation(&mut self, value: u64) -> Result<()> {
        write(&mut self.mapping, GENERATION, HEADER.stride, value)
    }
}
