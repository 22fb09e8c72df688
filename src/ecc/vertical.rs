//! The vertical check: 16 bits for each subsector, which correct one flipped bit and turn worse
//! damage, or a subsector in the wrong place, into an erasure.
//!
//! A check is a linear remainder of the data, XORed with a mask made from the address. Every single
//! flip changes an odd number of check bits, in a pattern of its own. Two flips change an even
//! number, and so does another address, so neither can be mistaken for one flip.

use itertools::Itertools;
use rustc_hash::FxHashMap;

use super::{
    Shape,
    crc::{checksum, remainder},
};
use crate::model::Lbn;

/// What a subsector's check says about it.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum CheckResult {
    Sound,
    /// This bit of the data is flipped.
    FlippedData(usize),
    FlippedCheck,
    Garbled,
}

#[derive(Debug)]
pub(super) struct Vertical {
    shape: Shape,
    index_masks: Vec<u16>,
    flipped_bit_by_syndrome: FxHashMap<u16, usize>,
    #[cfg(target_arch = "x86_64")]
    hardware: Option<super::x86::Crc>,
}

impl Vertical {
    pub fn new(shape: Shape) -> Self {
        let syndrome = |bit: usize| {
            let mut subsector = vec![0; shape.subsector_bytes];
            subsector[bit / 8] = 1 << (bit % 8);
            (remainder(&subsector), bit)
        };
        // In a subsector of over 64 bytes two flips can look alike, and then neither is corrected.
        let flips = (0..8 * shape.subsector_bytes)
            .map(syndrome)
            .into_group_map();
        let is_unique = |(syndrome, bits): (u16, Vec<usize>)| {
            Some((syndrome, bits.into_iter().exactly_one().ok()?))
        };
        Self {
            shape,
            // An odd multiplier keeps the masks of one sector apart.
            index_masks: (0..shape.subsectors())
                .map(|i| even_mask(i as u64 * 0x4e35))
                .collect(),
            flipped_bit_by_syndrome: flips.into_iter().filter_map(is_unique).collect(),
            #[cfg(target_arch = "x86_64")]
            hardware: super::x86::Crc::detect().filter(|_| shape.has_whole_words()),
        }
    }

    /// The check of every subsector of the sector at `lbn`. One pass over the data also gives the sector's
    /// checksum, which is returned.
    pub fn checks(&self, lbn: Lbn, body: &[u8], checks: &mut [u16]) -> u32 {
        let checksum = self.remainders(lbn, body, checks);
        let sector_mask = sector_mask(lbn);
        for (check, index_mask) in checks.iter_mut().zip(&self.index_masks) {
            *check ^= sector_mask ^ index_mask;
        }
        checksum
    }

    pub fn check_of_zeros(&self, lbn: Lbn, index: usize) -> u16 {
        sector_mask(lbn) ^ self.index_masks[index]
    }

    /// Reads the difference between a stored check and the one computed from the stored data.
    pub fn classify(&self, syndrome: u16) -> CheckResult {
        match syndrome.count_ones() {
            0 => CheckResult::Sound,
            1 => CheckResult::FlippedCheck,
            _ => match self.flipped_bit_by_syndrome.get(&syndrome) {
                Some(&bit) => CheckResult::FlippedData(bit),
                None => CheckResult::Garbled,
            },
        }
    }

    fn remainders(&self, lbn: Lbn, body: &[u8], remainders: &mut [u16]) -> u32 {
        #[cfg(target_arch = "x86_64")]
        if let Some(hardware) = self.hardware {
            return hardware.remainders(self.shape, body, checksum(lbn, &[]), remainders);
        }
        for (subsector, out) in body
            .chunks_exact(self.shape.subsector_bytes)
            .zip(remainders)
        {
            *out = remainder(subsector);
        }
        checksum(lbn, &body[..self.shape.data_bytes()])
    }
}

fn sector_mask(lbn: Lbn) -> u16 {
    even_mask(lbn.0.wrapping_add(1).wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 49)
}

/// The low 15 bits, with a sixteenth that makes their weight even.
fn even_mask(bits: u64) -> u16 {
    let low = bits as u16 & 0x7fff;
    low | (low.count_ones() as u16 & 1) << 15
}

#[cfg(test)]
mod tests {
    use rand::{Rng, SeedableRng};

    use super::*;
    use crate::ecc::crc::remainder;

    fn shape(subsector_bytes: usize) -> Shape {
        Shape {
            stripes: 1,
            stripe_tips: 64,
            subsector_bytes,
            parity_tips: 4,
        }
    }

    #[test]
    fn one_flip_is_located_and_two_are_an_erasure() {
        for bytes in [1, 2, 4, 8, 16, 32, 64] {
            let vertical = Vertical::new(shape(bytes));
            let mut syndromes: Vec<u16> = (0..16).map(|bit| 1 << bit).collect();
            for bit in 0..8 * bytes {
                let mut subsector = vec![0; bytes];
                subsector[bit / 8] ^= 1 << (bit % 8);
                assert_eq!(
                    vertical.classify(remainder(&subsector)),
                    CheckResult::FlippedData(bit)
                );
                syndromes.push(remainder(&subsector));
            }
            for (n, first) in syndromes.iter().enumerate() {
                for second in &syndromes[..n] {
                    assert_eq!(vertical.classify(first ^ second), CheckResult::Garbled);
                }
            }
        }
    }

    #[test]
    fn a_subsector_in_the_wrong_place_is_an_erasure() {
        let vertical = Vertical::new(shape(8));
        let mut here = [0; 68];
        let mut there = [0; 68];
        for lbn in 0..1000 {
            vertical.checks(Lbn(lbn), &[7; 544], &mut here);
            vertical.checks(Lbn(lbn + 2700), &[7; 544], &mut there);
            assert_eq!(vertical.classify(here[5] ^ there[5]), CheckResult::Garbled);
            assert_eq!(
                vertical.classify(here[0] ^ here[1 + lbn as usize % 67]),
                CheckResult::Garbled
            );
        }
    }

    #[test]
    fn hardware_and_software_agree() {
        for (stripes, bytes) in [(1, 8), (2, 8), (4, 16), (1, 64)] {
            let shape = Shape {
                stripes,
                ..shape(bytes)
            };
            let mut body = vec![0; shape.body_bytes()];
            let mut fast = vec![0; shape.subsectors()];
            rand_pcg::Pcg64Mcg::seed_from_u64(1).fill_bytes(&mut body);
            let sum = Vertical::new(shape).remainders(Lbn(9), &body, &mut fast);
            assert!(body.chunks(bytes).map(remainder).eq(fast));
            assert_eq!(sum, checksum(Lbn(9), &body[..shape.data_bytes()]));
        }
    }
}
