//! The arithmetic of a stripe. One Reed-Solomon code serves all levels: with a single data column
//! its parity is copies.

use reed_solomon_erasure::galois_8::{ReedSolomon, mul_slice_xor};

use super::shape::Striping;
use crate::error::{Error, Result};

/// Some sectors of one column.
#[derive(Clone)]
pub(super) struct Strip {
    pub bytes: Vec<u8>,
    /// For each sector.
    pub unknown: Vec<bool>,
}

impl Strip {
    pub fn is_known(&self) -> bool {
        !self.unknown.contains(&true)
    }
}

pub(super) struct Parity {
    code: ReedSolomon,
    /// What each parity column takes of each data column.
    factors: Vec<Vec<u8>>,
}

impl Parity {
    pub fn new(striping: &Striping) -> Result<Self> {
        let unit = |column: usize| {
            (0..striping.data)
                .map(|other| u8::from(other == column))
                .collect()
        };
        let mut rows: Vec<Vec<u8>> = (0..striping.columns).map(unit).collect();
        let code = ReedSolomon::new(striping.data, striping.parity())
            .and_then(|code| code.encode(&mut rows).map(|()| code));
        Ok(Self {
            code: code
                .map_err(|cause| Error::invalid(format!("there is no such code: {cause:?}")))?,
            factors: rows.split_off(striping.data),
        })
    }

    /// Adds a data column to the parity. Adding it again takes it out.
    pub fn add(&self, column: usize, bytes: &[u8], parity: &mut [Strip]) {
        for (factors, strip) in self.factors.iter().zip(parity) {
            match factors[column] {
                1 => strip
                    .bytes
                    .iter_mut()
                    .zip(bytes)
                    .for_each(|(sum, byte)| *sum ^= byte),
                factor => mul_slice_xor(factor, bytes, &mut strip.bytes),
            }
        }
    }

    /// Fills in the unknown sectors wherever enough columns are known.
    pub fn restore(&self, strips: &mut [Strip]) {
        let sectors = strips[0].unknown.len();
        let mut start = 0;
        let sector_bytes = strips[0].bytes.len() / sectors.max(1);
        while start < sectors {
            let differs = |nth: &usize| {
                strips
                    .iter()
                    .any(|strip| strip.unknown[*nth] != strip.unknown[start])
            };
            let end = (start..sectors).find(differs).unwrap_or(sectors);
            let shards = strips.iter_mut().map(|strip| {
                (
                    &mut strip.bytes[start * sector_bytes..end * sector_bytes],
                    !strip.unknown[start],
                )
            });
            if self
                .code
                .reconstruct(&mut shards.collect::<Vec<_>>())
                .is_ok()
            {
                strips
                    .iter_mut()
                    .for_each(|strip| strip.unknown[start..end].fill(false));
            }
            start = end;
        }
    }
}
