//! The hot loop of the horizontal code: a matrix over GF(2⁸) times 64 shards of 8 bytes.
//! Encoding and reconstruction differ only in the matrix.

use reed_solomon_erasure::galois_8;

use super::STRIPE_TIPS;

/// Eight bytes of each subsector of a stripe.
pub(super) type Shards = [[u8; 8]; STRIPE_TIPS];

/// One word for each shard.
pub(super) type Words = [u64; STRIPE_TIPS];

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
            Kernel::Gfni(_) => rows.iter().map(|row| row.map(bit_matrix)).collect(),
            _ => rows.iter().flat_map(bit_masks).collect(),
        };
        Self { kernel, table }
    }

    /// Sets one word of `products` for each row.
    pub fn multiply(&self, shards: &Shards, products: &mut [u64]) {
        match self.kernel {
            Kernel::Portable => sum_by_bits(&self.table, shards, products),
            #[cfg(target_arch = "x86_64")]
            Kernel::Avx2(avx2) => avx2.sum_by_bits(&self.table, shards, products),
            #[cfg(target_arch = "x86_64")]
            Kernel::Gfni(gfni) => gfni.multiply(&self.table, shards, products),
        }
    }
}

/// Multiplication by `coefficient` as the 8 × 8 bit matrix that `GF2P8AFFINEQB` takes: byte `7 − i`
/// selects the input bits that sum to output bit `i`.
#[cfg(target_arch = "x86_64")]
fn bit_matrix(coefficient: u8) -> u64 {
    let columns: [u8; 8] = std::array::from_fn(|input| galois_8::mul(coefficient, 1 << input));
    let selectors = std::array::from_fn(|output| {
        (0..8).fold(0, |byte, input| {
            byte | (columns[input] >> output & 1) << input
        })
    });
    u64::from_be_bytes(selectors)
}

/// For each bit of the coefficients, highest first, a mask of the shards that have it set.
fn bit_masks(row: &[u8; STRIPE_TIPS]) -> [Words; 8] {
    std::array::from_fn(|nth| row.map(|c| u64::from(c >> (7 - nth) & 1).wrapping_neg()))
}

/// Horner's rule over the bits of the coefficients: only AND, XOR and shifts, which vectorize.
#[inline(always)]
pub(super) fn sum_by_bits(table: &[Words], shards: &Shards, products: &mut [u64]) {
    const WIDTH: usize = 8;
    for (row, product) in table.as_chunks::<8>().0.iter().zip(products) {
        let mut sums = [0_u64; WIDTH];
        for masks in row {
            sums = sums.map(double);
            let groups = shards.as_chunks::<WIDTH>().0;
            for (shards, masks) in groups.iter().zip(masks.as_chunks::<WIDTH>().0) {
                for lane in 0..WIDTH {
                    sums[lane] ^= u64::from_le_bytes(shards[lane]) & masks[lane];
                }
            }
        }
        *product = sums.iter().fold(0, |all, sum| all ^ sum);
    }
}

/// Multiplies each of eight bytes by x, modulo x⁸ + x⁴ + x³ + x² + 1.
#[inline(always)]
fn double(bytes: u64) -> u64 {
    let top = bytes & 0x8080_8080_8080_8080;
    (bytes ^ top) << 1 ^ top >> 3 ^ top >> 4 ^ top >> 5 ^ top >> 7
}
