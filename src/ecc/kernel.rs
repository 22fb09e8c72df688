//! The hot loop of the horizontal code: a matrix over GF(2⁸) times 64 shards of 8 bytes.
//! Encoding and reconstruction differ only in the matrix.

#[cfg(target_arch = "x86_64")]
use reed_solomon_erasure::galois_8;

use super::shards::{Shards, Words};
use crate::model::STRIPE_TIPS;

/// The ways to multiply. All give the same bits.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Kernel {
    Portable,
    #[cfg(target_arch = "x86_64")]
    Avx2(super::x86::Avx2),
    #[cfg(target_arch = "x86_64")]
    Gfni(super::x86::Gfni),
}

impl Kernel {
    /// The kernels that this processor can run, slowest first.
    pub fn available() -> Vec<Self> {
        let kernels = [
            Some(Self::Portable),
            #[cfg(target_arch = "x86_64")]
            super::x86::Avx2::detect().map(Self::Avx2),
            #[cfg(target_arch = "x86_64")]
            super::x86::Gfni::detect().map(Self::Gfni),
        ];
        kernels.into_iter().flatten().collect()
    }

    pub fn fastest() -> Self {
        Self::available().pop().unwrap_or(Self::Portable)
    }
}

/// Rows of 64 coefficients, in the form that one kernel wants.
#[derive(Debug)]
pub(super) struct Matrix {
    kernel: Kernel,
    table: Vec<Words>,
}

impl Matrix {
    pub fn new(kernel: Kernel, rows: &[[u8; STRIPE_TIPS]]) -> Self {
        let table = match kernel {
            #[cfg(target_arch = "x86_64")]
            Kernel::Gfni(_) => rows.iter().map(|row| Words(row.map(bit_matrix))).collect(),
            #[cfg(target_arch = "x86_64")]
            Kernel::Avx2(_) => rows.iter().flat_map(nibble_tables).collect(),
            Kernel::Portable => rows.iter().flat_map(bit_masks).collect(),
        };
        Self { kernel, table }
    }

    /// Sets one word of `products` for each row.
    pub fn multiply(&self, shards: &Shards, products: &mut [[u8; 8]]) {
        match self.kernel {
            Kernel::Portable => sum_by_bits(&self.table, shards, products),
            #[cfg(target_arch = "x86_64")]
            Kernel::Avx2(avx2) => avx2.multiply(&self.table, shards, products),
            #[cfg(target_arch = "x86_64")]
            Kernel::Gfni(gfni) => gfni.multiply(&self.table, shards, products),
        }
    }
}

/// Multiplication by `coefficient` as the 8 × 8 bit matrix that `GF2P8AFFINEQB` takes: byte `7 − i`
/// selects the input bits that sum to output bit `i`.
#[cfg(target_arch = "x86_64")]
fn bit_matrix(coefficient: u8) -> [u8; 8] {
    let columns: [u8; 8] = std::array::from_fn(|input| galois_8::mul(coefficient, 1 << input));
    std::array::from_fn(|nth| {
        (0..8).fold(0, |byte, input| {
            byte | (columns[input] >> (7 - nth) & 1) << input
        })
    })
}

/// Each coefficient times the 16 nibbles, as `PSHUFB` takes them: first for the even shards, and
/// then for the odd ones.
#[cfg(target_arch = "x86_64")]
fn nibble_tables(row: &[u8; STRIPE_TIPS]) -> [Words; 2] {
    let eighth = |odd: usize, nth: usize| {
        std::array::from_fn(|low| galois_8::mul(row[nth / 2 * 2 + odd], (nth % 2 * 8 + low) as u8))
    };
    [0, 1].map(|odd| Words(std::array::from_fn(|nth| eighth(odd, nth))))
}

/// For each bit of the coefficients, highest first, a mask of the shards that have it set.
fn bit_masks(row: &[u8; STRIPE_TIPS]) -> [Words; 8] {
    std::array::from_fn(|nth| Words(row.map(|c| [(c >> (7 - nth) & 1).wrapping_neg(); 8])))
}

/// Horner's rule over the bits of the coefficients: only AND, XOR and shifts, which vectorize.
fn sum_by_bits(table: &[Words], shards: &Shards, products: &mut [[u8; 8]]) {
    const WIDTH: usize = 64;
    let groups = shards.as_flattened().as_chunks::<WIDTH>().0;
    for (row, product) in table.as_chunks::<8>().0.iter().zip(products) {
        let mut sums = [0; WIDTH];
        for masks in row {
            sums.iter_mut().for_each(|sum| *sum = double(*sum));
            for (shards, masks) in groups
                .iter()
                .zip(masks.0.as_flattened().as_chunks::<WIDTH>().0)
            {
                for lane in 0..WIDTH {
                    sums[lane] ^= shards[lane] & masks[lane];
                }
            }
        }
        let words = sums.as_chunks().0.iter();
        *product = words
            .fold(0, |all, &sum| all ^ u64::from_ne_bytes(sum))
            .to_ne_bytes();
    }
}

/// Multiplies by x, modulo x⁸ + x⁴ + x³ + x² + 1.
fn double(byte: u8) -> u8 {
    byte << 1 ^ (byte.cast_signed() >> 7).cast_unsigned() & 0x1d
}
