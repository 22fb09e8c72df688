//! One sector through both codes. Decoding tries one repair after another, and accepts none of them
//! until the sector's checksum agrees.

use super::{
    Shape,
    crc::checksum,
    horizontal::{Horizontal, Places},
    kernel::Kernel,
    locator::locate_errors,
    vertical::{CheckResult, Vertical},
};
use crate::model::Lbn;

/// A sector as it was read.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Codeword<'a> {
    /// Data and then parity.
    pub body: &'a [u8],
    /// Little-endian, one for each subsector.
    pub checks: &'a [[u8; 2]],
    /// The checksum is kept twice, because no code covers it.
    pub checksums: [u32; 2],
}

/// What it took to get a sector's data, apart from the subsectors known to be missing.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum DecodeStatus {
    Clean,
    /// The vertical code corrected single bits.
    BitsCorrected,
    /// The horizontal code replaced subsectors.
    Reconstructed,
    Unreadable,
}

#[derive(Debug)]
pub(crate) struct Codec {
    shape: Shape,
    vertical: Vertical,
    horizontal: Horizontal,
    syndromes: Vec<u16>,
    /// The body under repair.
    work: Vec<u8>,
    /// For each stripe, the places not to be trusted.
    erased: Vec<Places>,
}

impl Codec {
    pub fn new(shape: Shape) -> Self {
        Self {
            shape,
            vertical: Vertical::new(shape),
            horizontal: Horizontal::new(shape, Kernel::fastest()),
            syndromes: vec![0; shape.subsectors()],
            work: vec![0; shape.body_bytes()],
            erased: vec![0; shape.stripes],
        }
    }

    /// Completes a body that holds data with its parity, fills in the checks, and returns the
    /// checksum.
    pub fn encode(&mut self, lbn: Lbn, body: &mut [u8], checks: &mut [[u8; 2]]) -> u32 {
        let (data, parity) = body.split_at_mut(self.shape.data_bytes());
        self.horizontal.encode(data, parity);
        let checksum = self.vertical.checks(lbn, body, &mut self.syndromes);
        for (stored, check) in checks.iter_mut().zip(&self.syndromes) {
            *stored = check.to_le_bytes();
        }
        checksum
    }

    /// Whether the parity belongs to the data. Reads do not ask, but a scrub does.
    pub fn parity_holds(&mut self, body: &[u8]) -> bool {
        let (data, parity) = body.split_at(self.shape.data_bytes());
        let expected = &mut self.work[..parity.len()];
        self.horizontal.encode(data, expected);
        expected == parity
    }

    /// The vertical check of a subsector that holds zeros.
    pub fn check_of_zeros(&self, lbn: Lbn, index: usize) -> u16 {
        self.vertical.check_of_zeros(lbn, index)
    }

    /// The subsectors that fail their vertical check.
    pub fn suspects(&mut self, lbn: Lbn, word: Codeword<'_>) -> impl Iterator<Item = usize> {
        self.examine(lbn, word);
        (0..self.syndromes.len()).filter(|&index| self.syndromes[index] != 0)
    }

    /// Whether every check and both checksums agree, so that [`Self::decode`] would call the sector clean
    /// as it is. `scratch` has a place for each subsector.
    pub fn is_flawless(&self, lbn: Lbn, word: Codeword<'_>, scratch: &mut [u16]) -> bool {
        let checksum = self.vertical.checks(lbn, word.body, scratch);
        let syndromes = scratch
            .iter()
            .zip(word.checks)
            .map(|(check, &stored)| check ^ u16::from_le_bytes(stored));
        syndromes.fold(0, |any, syndrome| any | syndrome) == 0 && word.checksums == [checksum; 2]
    }

    /// Recovers a sector into `data`, which is left alone if the result is `Unreadable`.
    pub fn decode(
        &mut self,
        lbn: Lbn,
        word: Codeword<'_>,
        missing: &[usize],
        data: &mut [u8],
    ) -> DecodeStatus {
        let checksum = self.examine(lbn, word);
        for &index in missing {
            self.syndromes[index] = 0;
        }
        let flawless = self
            .syndromes
            .iter()
            .fold(0, |any, syndrome| any | syndrome)
            == 0
            && word.checksums[0] == word.checksums[1];
        let as_read = &word.body[..data.len()];
        if flawless && missing.is_empty() && checksum == word.checksums[0] {
            data.copy_from_slice(as_read);
            return DecodeStatus::Clean;
        }
        let garbled = self.prepare(word, missing, true);
        let status = match self.reconstruct_all() && self.agrees(lbn, word) {
            true if flawless => DecodeStatus::Clean,
            true if !garbled => DecodeStatus::BitsCorrected,
            true => DecodeStatus::Reconstructed,
            false if self.decode_despite_checks(lbn, word, missing) => DecodeStatus::Reconstructed,
            false => return DecodeStatus::Unreadable,
        };
        data.copy_from_slice(&self.work[..data.len()]);
        status
    }

    /// Computes the syndromes, and returns the checksum of the data as it was read.
    fn examine(&mut self, lbn: Lbn, word: Codeword<'_>) -> u32 {
        let checksum = self.vertical.checks(lbn, word.body, &mut self.syndromes);
        for (syndrome, &stored) in self.syndromes.iter_mut().zip(word.checks) {
            *syndrome ^= u16::from_le_bytes(stored);
        }
        checksum
    }

    /// Starts a repair from what was read. Garbage can look like one flipped bit, so flips are
    /// either trusted or erased. Returns whether anything was erased beyond the `missing`.
    fn prepare(&mut self, word: Codeword<'_>, missing: &[usize], trust_flips: bool) -> bool {
        self.work.copy_from_slice(word.body);
        self.erased.fill(0);
        let mut erase = |index: usize| {
            let (stripe, place) = self.shape.stripe_and_place(index);
            self.erased[stripe] |= 1 << place;
        };
        missing.iter().copied().for_each(&mut erase);
        let mut garbled = false;
        for (index, &syndrome) in self.syndromes.iter().enumerate().filter(|s| *s.1 != 0) {
            match self.vertical.classify(syndrome) {
                CheckResult::FlippedData(bit) if trust_flips => {
                    self.work[self.shape.bytes_of(index).start + bit / 8] ^= 1 << (bit % 8);
                }
                CheckResult::FlippedCheck if trust_flips => {}
                _ => {
                    erase(index);
                    garbled = true;
                }
            }
        }
        garbled
    }

    fn reconstruct_all(&mut self) -> bool {
        let mut stripes = self.erased.iter().enumerate();
        stripes.all(|(stripe, &erased)| self.horizontal.reconstruct(&mut self.work, stripe, erased))
    }

    fn agrees(&self, lbn: Lbn, word: Codeword<'_>) -> bool {
        word.checksums
            .contains(&checksum(lbn, &self.work[..self.shape.data_bytes()]))
    }

    /// The vertical checks have misled: a wrong subsector passed its check, or only checks and parity were hit.
    fn decode_despite_checks(&mut self, lbn: Lbn, word: Codeword<'_>, missing: &[usize]) -> bool {
        for trust_flips in [false, true] {
            self.prepare(word, missing, trust_flips);
            if self.correct_undetected_errors(lbn, word) {
                return true;
            }
        }
        self.work.copy_from_slice(word.body);
        self.agrees(lbn, word)
    }

    fn correct_undetected_errors(&mut self, lbn: Lbn, word: Codeword<'_>) -> bool {
        let mut unsolved = Vec::new();
        for (stripe, &erased) in self.erased.iter().enumerate() {
            match locate_errors(self.shape, &self.work, stripe, erased) {
                Some(errors) => {
                    _ = self
                        .horizontal
                        .reconstruct(&mut self.work, stripe, erased | errors)
                }
                None => unsolved.push((stripe, erased)),
            }
        }
        match unsolved[..] {
            [] => self.agrees(lbn, word),
            // One spare parity shows that a subsector is wrong but not which. The checksum can tell.
            [(stripe, erased)] if erased.count_ones() as usize + 1 == self.shape.parity_tips => {
                let before = self.work.clone();
                (0..self.shape.places()).any(|place| {
                    self.work.copy_from_slice(&before);
                    self.horizontal
                        .reconstruct(&mut self.work, stripe, erased | 1 << place)
                        && self.agrees(lbn, word)
                })
            }
            _ => false,
        }
    }
}

#[cfg(test)]
mod tests {
    use rand::{Rng, RngExt, SeedableRng, seq::index::sample};
    use rand_pcg::Pcg64Mcg;

    use super::*;

    const G2: Shape = Shape {
        stripes: 1,
        stripe_tips: 64,
        subsector_bytes: 8,
        parity_tips: 4,
    };
    const IBM: Shape = Shape {
        stripes: 4,
        stripe_tips: 64,
        subsector_bytes: 16,
        parity_tips: 4,
    };

    /// Damages `garbled`, `undetected` and `flipped` subsectors of one stripe of a random sector. Checks
    /// that the result is the right bytes or an error, and returns the status.
    fn decode_damaged(
        codec: &mut Codec,
        random: &mut Pcg64Mcg,
        [garbled, undetected, flipped]: [usize; 3],
    ) -> DecodeStatus {
        let shape = codec.shape;
        let lbn = Lbn(random.random_range(0..1 << 23));
        let mut body = vec![0; shape.body_bytes()];
        let mut checks = vec![[0; 2]; shape.subsectors()];
        random.fill_bytes(&mut body);
        let checksums = [codec.encode(lbn, &mut body, &mut checks); 2];
        let written = body[..shape.data_bytes()].to_vec();

        let stripe = random.random_range(0..shape.stripes);
        let places = sample(random, shape.places(), garbled + undetected + flipped);
        for (nth, place) in places.into_iter().enumerate() {
            let index = shape.index(stripe, place);
            if nth >= garbled + undetected {
                body[random.random_range(shape.bytes_of(index))] ^= 1 << random.random_range(0..8);
                continue;
            }
            random.fill_bytes(&mut body[shape.bytes_of(index)]);
            let mut fitting = vec![0; shape.subsectors()];
            codec.vertical.checks(lbn, &body, &mut fitting);
            let error = if nth < garbled {
                random.random_range(1..=u16::MAX)
            } else {
                0
            };
            checks[index] = (fitting[index] ^ error).to_le_bytes();
        }

        let mut data = vec![0; shape.data_bytes()];
        let status = codec.decode(
            lbn,
            Codeword {
                body: &body,
                checks: &checks,
                checksums,
            },
            &[],
            &mut data,
        );
        assert!(
            data == written || (status == DecodeStatus::Unreadable && data.iter().all(|&b| b == 0))
        );
        status
    }

    #[test]
    fn a_flip_of_any_stored_bit_is_a_flaw() {
        for shape in [G2, IBM] {
            let mut codec = Codec::new(shape);
            let mut scratch = vec![0; shape.subsectors()];
            let mut stored = vec![7; shape.body_bytes()];
            let mut checks = vec![[0; 2]; shape.subsectors()];
            let checksum = codec.encode(Lbn(5), &mut stored, &mut checks).to_le_bytes();
            stored.extend([checks.as_flattened(), &checksum, &checksum].concat());
            let mut is_flawless = |lbn, stored: &[u8]| {
                let (body, rest) = stored.split_at(shape.body_bytes());
                let (checks, sums) = rest.split_at(2 * shape.subsectors());
                let checksums = [0, 1].map(|nth| u32::from_le_bytes(sums.as_chunks().0[nth]));
                codec.is_flawless(
                    lbn,
                    Codeword {
                        body,
                        checks: checks.as_chunks().0,
                        checksums,
                    },
                    &mut scratch,
                )
            };
            assert!(is_flawless(Lbn(5), &stored) && !is_flawless(Lbn(6), &stored));
            for bit in 0..8 * stored.len() {
                stored[bit / 8] ^= 1 << (bit % 8);
                assert!(!is_flawless(Lbn(5), &stored), "{bit}");
                stored[bit / 8] ^= 1 << (bit % 8);
            }
        }
    }

    #[test]
    fn any_four_erasures_are_corrected() {
        let mut codec = Codec::new(G2);
        let mut random = Pcg64Mcg::seed_from_u64(1);
        for _ in 0..5000 {
            assert_eq!(
                decode_damaged(&mut codec, &mut random, [4, 0, 0]),
                DecodeStatus::Reconstructed
            );
        }
    }

    #[test]
    fn erasures_and_undetected_errors_are_corrected_within_the_parity() {
        let mut random = Pcg64Mcg::seed_from_u64(2);
        let shapes = (0..=8).map(|parity_tips| Shape { parity_tips, ..G2 });
        for shape in shapes.chain([IBM]) {
            let mut codec = Codec::new(shape);
            for undetected in 0..=shape.parity_tips / 2 {
                for garbled in 0..=shape.parity_tips - 2 * undetected {
                    for _ in 0..if shape == G2 { 200 } else { 15 } {
                        let status =
                            decode_damaged(&mut codec, &mut random, [garbled, undetected, 0]);
                        assert_ne!(
                            status,
                            DecodeStatus::Unreadable,
                            "{shape:?} {garbled} {undetected}"
                        );
                    }
                }
            }
        }
    }

    #[test]
    fn stripes_of_any_width_and_subsectors_of_any_size_correct_as_much() {
        let mut random = Pcg64Mcg::seed_from_u64(6);
        for (stripes, stripe_tips, subsector_bytes) in [
            (64, 64, 1),
            (32, 64, 2),
            (2, 64, 4),
            (1, 32, 16),
            (1, 4, 128),
            (1, 16, 256),
        ] {
            let mut codec = Codec::new(Shape {
                stripes,
                stripe_tips,
                subsector_bytes,
                ..G2
            });
            for _ in 0..20 {
                for damage in [[4, 0, 0], [2, 1, 0], [0, 2, 0], [0, 0, 4]] {
                    let status = decode_damaged(&mut codec, &mut random, damage);
                    assert_ne!(
                        status,
                        DecodeStatus::Unreadable,
                        "{:?} {damage:?}",
                        codec.shape
                    );
                }
                decode_damaged(&mut codec, &mut random, [5, 1, 0]);
            }
        }
    }

    #[test]
    fn the_checksum_finds_one_undetected_error_beside_three_erasures() {
        let mut codec = Codec::new(G2);
        let mut random = Pcg64Mcg::seed_from_u64(3);
        for _ in 0..20 {
            assert_eq!(
                decode_damaged(&mut codec, &mut random, [3, 1, 0]),
                DecodeStatus::Reconstructed
            );
        }
    }

    #[test]
    fn a_flipped_bit_in_every_subsector_needs_no_parity() {
        let mut codec = Codec::new(G2);
        let mut random = Pcg64Mcg::seed_from_u64(4);
        assert_eq!(
            decode_damaged(&mut codec, &mut random, [0, 0, 0]),
            DecodeStatus::Clean
        );
        assert_eq!(
            decode_damaged(&mut codec, &mut random, [0, 0, 68]),
            DecodeStatus::BitsCorrected
        );
        assert_eq!(
            decode_damaged(&mut codec, &mut random, [4, 0, 64]),
            DecodeStatus::Reconstructed
        );
    }

    #[test]
    fn damage_beyond_the_code_is_an_error_and_never_wrong_bytes() {
        let mut codec = Codec::new(G2);
        let mut random = Pcg64Mcg::seed_from_u64(5);
        for damage in [
            [5, 0, 0],
            [4, 1, 0],
            [1, 2, 0],
            [0, 3, 0],
            [0, 9, 3],
            [68, 0, 0],
        ] {
            let statuses = (0..300).map(|_| decode_damaged(&mut codec, &mut random, damage));
            assert!(
                statuses.filter(|&v| v == DecodeStatus::Unreadable).count() > 290,
                "{damage:?}"
            );
        }
    }
}
