//! The kernels that need x86 extensions. Each needs a token that only detection can make, so
//! holding the token proves that the instructions exist.

#![allow(unsafe_code)]

use std::arch::x86_64::*;

use super::{
    Shape,
    crc::fold,
    shards::{Shards, Words},
};
use crate::model::STRIPE_TIPS;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) struct Avx2(());

impl Avx2 {
    pub fn detect() -> Option<Self> {
        is_x86_feature_detected!("avx2").then_some(Self(()))
    }

    pub fn multiply(self, table: &[Words], shards: &Shards, products: &mut [[u8; 8]]) {
        // SAFETY: the token proves AVX2.
        unsafe { look_up(table, shards, products) }
    }
}

/// `PSHUFB` has one table for each 128-bit lane, so a lane takes a shard's eight low nibbles and its
/// eight high ones. The sum of the high ones is multiplied by x⁴ only once, at the end.
#[target_feature(enable = "avx2")]
fn look_up(table: &[Words], shards: &Shards, products: &mut [[u8; 8]]) {
    let (shards, mask): ([__m256i; 16], _) =
        (zerocopy::transmute!(*shards), _mm256_set1_epi8(0x0f));
    let mut nibbles = [[mask; 16]; 2];
    for (nth, &four) in shards.iter().enumerate() {
        let low = _mm256_and_si256(four, mask);
        let high = _mm256_and_si256(_mm256_srli_epi16::<4>(four), mask);
        nibbles[0][nth] = _mm256_unpacklo_epi64(low, high);
        nibbles[1][nth] = _mm256_unpackhi_epi64(low, high);
    }
    for (row, product) in table.as_chunks::<2>().0.iter().zip(products) {
        let mut sum = _mm256_setzero_si256();
        for (nibbles, tables) in nibbles.iter().zip(row) {
            for (&nibbles, &tables) in nibbles.iter().zip(tables.0.as_chunks::<4>().0) {
                sum = _mm256_xor_si256(
                    sum,
                    _mm256_shuffle_epi8(zerocopy::transmute!(tables), nibbles),
                );
            }
        }
        let lanes: [u64; 4] = zerocopy::transmute!(sum);
        *product = (lanes[0] ^ lanes[2] ^ times_x4(lanes[1] ^ lanes[3])).to_le_bytes();
    }
}

/// Multiplies each of eight bytes by x⁴, modulo x⁸ + x⁴ + x³ + x² + 1.
fn times_x4(bytes: u64) -> u64 {
    const LOW: u64 = 0x0f0f_0f0f_0f0f_0f0f;
    let over = bytes >> 4 & LOW;
    (bytes & LOW) << 4 ^ over << 4 ^ over << 3 ^ over << 2 ^ over
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) struct Gfni(());

impl Gfni {
    pub fn detect() -> Option<Self> {
        Avx2::detect().and(is_x86_feature_detected!("gfni").then_some(Self(())))
    }

    pub fn multiply(self, table: &[Words], shards: &Shards, products: &mut [[u8; 8]]) {
        // SAFETY: the token proves GFNI and AVX2.
        unsafe { affine(table, shards, products) }
    }
}

/// `GF2P8AFFINEQB` takes one bit matrix for each 64-bit lane, and a shard is exactly one lane.
#[target_feature(enable = "gfni,avx2")]
fn affine(table: &[Words], shards: &Shards, products: &mut [[u8; 8]]) {
    let shards: [__m256i; 16] = zerocopy::transmute!(*shards);
    for (row, product) in table.iter().zip(products) {
        let mut sum = _mm256_setzero_si256();
        for (&shards, &matrices) in shards.iter().zip(row.0.as_chunks::<4>().0) {
            let term = _mm256_gf2p8affine_epi64_epi8::<0>(shards, zerocopy::transmute!(matrices));
            sum = _mm256_xor_si256(sum, term);
        }
        let lanes: [u64; 4] = zerocopy::transmute!(sum);
        *product = (lanes[0] ^ lanes[1] ^ lanes[2] ^ lanes[3]).to_le_bytes();
    }
}

#[derive(Debug, Clone, Copy)]
pub(super) struct Crc(());

impl Crc {
    pub fn detect() -> Option<Self> {
        is_x86_feature_detected!("sse4.2").then_some(Self(()))
    }

    /// Fills in the remainder of each subsector, and returns `checksum` with the data appended.
    pub fn remainders(
        self,
        shape: Shape,
        body: &[u8],
        checksum: u32,
        remainders: &mut [u16],
    ) -> u32 {
        // SAFETY: the token proves SSE 4.2.
        unsafe { crc_of_each(shape, body.as_chunks().0, checksum, remainders) }
    }
}

/// Each step of the checksum has to wait for the one before. The subsectors' steps fill those waits.
#[target_feature(enable = "sse4.2")]
fn crc_of_each(shape: Shape, words: &[[u8; 8]], checksum: u32, remainders: &mut [u16]) -> u32 {
    let step = |crc, word: &[u8; 8]| _mm_crc32_u64(crc, u64::from_le_bytes(*word));
    let per_subsector = shape.subsector_bytes / 8;
    let mut checksum = u64::from(!checksum);
    let (data, parity) = words.split_at(shape.data_subsectors() * per_subsector);
    let (of_data, of_parity) = remainders.split_at_mut(shape.data_subsectors());
    for (nth, remainders) in of_data
        .as_chunks_mut::<STRIPE_TIPS>()
        .0
        .iter_mut()
        .enumerate()
    {
        let stripe = &data[nth * STRIPE_TIPS * per_subsector..];
        let mut crcs = [0; STRIPE_TIPS];
        if per_subsector == 1 {
            for (crc, word) in crcs.iter_mut().zip(&stripe[..STRIPE_TIPS]) {
                *crc = step(0, word) as u32;
                checksum = step(checksum, word);
            }
        } else {
            for (crc, subsector) in crcs.iter_mut().zip(stripe.chunks(per_subsector)) {
                *crc = subsector.iter().fold(0, step) as u32;
                checksum = subsector.iter().fold(checksum, step);
            }
        }
        // In a loop of its own, this becomes vector instructions.
        for (remainder, crc) in remainders.iter_mut().zip(crcs) {
            *remainder = fold(crc);
        }
    }
    for (nth, remainder) in of_parity.iter_mut().enumerate() {
        let subsector = &parity[nth * per_subsector..][..per_subsector];
        *remainder = fold(subsector.iter().fold(0, step) as u32);
    }
    !(checksum as u32)
}
