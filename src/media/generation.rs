//! Generation numbers, which tell a member of an array from a stale copy of it. Each is kept twice, beside
//! its complement.

use std::{fs::File, os::unix::fs::FileExt};

use super::{
    layout::{GENERATION, HEADER},
    mapping::Mapping,
};
use crate::error::Result;

pub(super) const BYTES: u64 = 16;

/// The higher of the intact copies, or 0.
pub(super) fn read(mapping: &Mapping, offset: u64, stride: u64) -> Result<u64> {
    highest_intact(offset, stride, |offset, bytes| mapping.read(offset, bytes))
}

/// Of an image that is not open. 0 if the file cannot be read.
pub(super) fn peek(file: &File) -> u64 {
    let read = |offset, bytes: &mut [u8]| file.read_exact_at(bytes, offset);
    highest_intact(GENERATION, HEADER.stride, read).unwrap_or(0)
}

fn highest_intact<E>(
    offset: u64,
    stride: u64,
    read: impl Fn(u64, &mut [u8]) -> std::result::Result<(), E>,
) -> std::result::Result<u64, E> {
    let mut highest = 0;
    for offset in [offset, offset + stride] {
        let mut words = [[0; 8]; 2];
        read(offset, words.as_flattened_mut())?;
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_peek_skips_a_damaged_copy() {
        for damaged in [GENERATION, GENERATION + HEADER.stride] {
            let file = tempfile::tempfile().unwrap();
            for offset in [GENERATION, GENERATION + HEADER.stride] {
                let words = [7_u64, !7].map(u64::to_le_bytes);
                file.write_all_at(words.as_flattened(), offset).unwrap();
            }
            file.write_all_at(&[9], damaged).unwrap();
            assert_eq!(peek(&file), 7);
        }
    }
}
