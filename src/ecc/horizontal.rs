//! The horizontal code: Reed-Solomon across the tips of a stripe.
//!
//! `reed-solomon-erasure` defines it. The code is linear, so letting the crate encode
//! unit vectors once yields a matrix, which our kernel then applies to every stripe.

use std::sync::OnceLock;

use reed_solomon_erasure::galois_8::{ReedSolomon, div, mul};
use rustc_hash::FxHashMap;

use super::{
    Shape,
    kernel::{Kernel, Matrix},
    shards::Shards,
};
use crate::model::STRIPE_TIPS;

const MAX_PARITY_TIPS: usize = 8;
const MAX_CACHED_PATTERNS: usize = 1024;

/// Places of a stripe, one bit each.
pub(super) type Places = u128;

pub(super) fn each_place(mut places: Places) -> impl Iterator<Item = usize> {
    std::iter::from_fn(move || {
        let place = (places != 0).then(|| places.trailing_zeros() as usize)?;
        places &= places - 1;
        Some(place)
    })
}

#[derive(Debug)]
pub(super) struct Horizontal {
    shape: Shape,
    kernel: Kernel,
    /// Each place of a stripe as a sum of the data places.
    generator: &'static [[u8; STRIPE_TIPS]],
    encoder: Matrix,
    decoders: FxHashMap<Places, Matrix>,
}

/// Making it inverts a matrix of 64 × 64, so all images of a process share it.
fn generator_of(shape: Shape) -> &'static [[u8; STRIPE_TIPS]] {
    const WIDTHS: usize = STRIPE_TIPS.ilog2() as usize + 1;
    static GENERATORS: [[OnceLock<Vec<[u8; STRIPE_TIPS]>>; MAX_PARITY_TIPS + 1]; WIDTHS] =
        [const { [const { OnceLock::new() }; _] }; _];
    GENERATORS[shape.stripe_tips.ilog2() as usize][shape.parity_tips].get_or_init(|| {
        let mut generator: Vec<_> = (0..shape.places()).map(unit).collect();
        if let Ok(code) = ReedSolomon::new(shape.stripe_tips, shape.parity_tips) {
            code.encode(&mut generator)
                .expect("the shards have the code's shape");
        }
        generator
    })
}

/// A subsector of less than eight bytes is one short word.
fn word_bytes(shape: Shape) -> usize {
    shape.subsector_bytes.min(8)
}

fn load(body: &[u8], shape: Shape, index: usize, word: usize) -> [u8; 8] {
    let rest = &body[shape.bytes_of(index)][8 * word..];
    rest.first_chunk()
        .copied()
        .unwrap_or_else(|| std::array::from_fn(|nth| rest.get(nth).copied().unwrap_or(0)))
}

fn store(body: &mut [u8], shape: Shape, index: usize, word: usize, value: [u8; 8]) {
    let rest = &mut body[shape.bytes_of(index)][8 * word..];
    match rest.first_chunk_mut() {
        Some(whole) => *whole = value,
        None => rest.copy_from_slice(&value[..word_bytes(shape)]),
    }
}

impl Horizontal {
    pub fn new(shape: Shape, kernel: Kernel) -> Self {
        let generator = generator_of(shape);
        Self {
            shape,
            kernel,
            encoder: Matrix::new(kernel, &generator[shape.stripe_tips..]),
            generator,
            decoders: FxHashMap::default(),
        }
    }

    /// Computes the parity subsectors of a sector.
    pub fn encode(&self, data: &[u8], parity: &mut [u8]) {
        let p = self.shape.parity_tips;
        let words = self.shape.subsector_bytes.div_ceil(8);
        if let ([shards], 8) = (data.as_chunks().0.as_chunks().0, self.shape.subsector_bytes) {
            return self.encoder.multiply(shards, parity.as_chunks_mut().0);
        }
        let mut products = [[0; 8]; MAX_PARITY_TIPS];
        for stripe in 0..self.shape.stripes {
            for word in 0..words {
                self.encoder
                    .multiply(&self.gather(data, stripe, word), &mut products);
                for (row, &product) in products[..p].iter().enumerate() {
                    store(parity, self.shape, stripe * p + row, word, product);
                }
            }
        }
    }

    /// Restores the data subsectors at the `erased` places of a stripe, if there are few enough.
    pub fn reconstruct(&mut self, body: &mut [u8], stripe: usize, erased: Places) -> bool {
        let shape = self.shape;
        let lost_data = || each_place(erased).filter(|&place| place < shape.stripe_tips);
        if erased.count_ones() as usize > shape.parity_tips || lost_data().next().is_none() {
            return lost_data().next().is_none();
        }
        self.prepare_decoder(erased);
        let mut products = [[0; 8]; MAX_PARITY_TIPS];
        for word in 0..shape.subsector_bytes.div_ceil(8) {
            let mut shards = self.gather(body, stripe, word);
            for (place, stand_in) in lost_data().zip(self.stand_ins(erased)) {
                shards[place] = load(body, shape, shape.index(stripe, stand_in), word);
            }
            self.decoders[&erased].multiply(&shards, &mut products);
            for (place, product) in lost_data().zip(products) {
                store(body, shape, shape.index(stripe, place), word, product);
            }
        }
        true
    }

    /// The parity places that stand in for the erased data places, in order.
    fn stand_ins(&self, erased: Places) -> impl Iterator<Item = usize> + use<> {
        (self.shape.stripe_tips..self.generator.len()).filter(move |place| erased >> place & 1 == 0)
    }

    /// Each stand-in gives one equation in the lost places, which Gauss-Jordan elimination solves. Every square part of
    /// the generator's parity rows can be inverted, so no pivot is zero.
    fn prepare_decoder(&mut self, erased: Places) {
        if self.decoders.contains_key(&erased) {
            return;
        }
        let lost =
            Vec::from_iter(each_place(erased).filter(|&place| place < self.shape.stripe_tips));
        // For each equation, the factors of the lost places and then those of the shards.
        let equation = |(&place, stand_in): (&usize, usize)| {
            let mut of_shards = self.generator[stand_in];
            lost.iter().for_each(|&place| of_shards[place] = 0);
            of_shards[place] = 1;
            [self.generator[stand_in], of_shards]
        };
        let mut equations = Vec::from_iter(lost.iter().zip(self.stand_ins(erased)).map(equation));
        for (nth, &place) in lost.iter().enumerate() {
            let divisor = equations[nth][0][place];
            let pivot = equations[nth].map(|side| side.map(|factor| div(factor, divisor)));
            for equation in &mut equations {
                let times = equation[0][place];
                let factors = equation.as_flattened_mut().iter_mut();
                for (factor, &of_pivot) in factors.zip(pivot.as_flattened()) {
                    *factor ^= mul(times, of_pivot);
                }
            }
            equations[nth] = pivot;
        }
        let rows = Vec::from_iter(equations.iter().map(|equation| equation[1]));
        if self.decoders.len() == MAX_CACHED_PATTERNS {
            self.decoders.clear();
        }
        self.decoders
            .insert(erased, Matrix::new(self.kernel, &rows));
    }

    /// The `word`th eight bytes of each data subsector of a stripe, and zeros for those that it lacks.
    fn gather(&self, data: &[u8], stripe: usize, word: usize) -> Shards {
        let shape = self.shape;
        if !shape.has_whole_words() {
            let shard = |place| {
                (place < shape.stripe_tips)
                    .then(|| load(data, shape, shape.index(stripe, place), word))
            };
            return std::array::from_fn(|place| shard(place).unwrap_or_default());
        }
        let words = self.shape.subsector_bytes / 8;
        let stripe = &data.as_chunks().0[stripe * STRIPE_TIPS * words..][..STRIPE_TIPS * words];
        stripe
            .try_into()
            .unwrap_or_else(|_| std::array::from_fn(|place| stripe[place * words + word]))
    }
}

fn unit(place: usize) -> [u8; STRIPE_TIPS] {
    std::array::from_fn(|column| u8::from(column == place))
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use rand::{Rng, SeedableRng, seq::index::sample};

    use super::*;

    proptest! {
        #[test]
        fn every_kernel_gives_the_crates_bits(
            stripes in 1..=3_usize, words in 1..=3_usize, parity_tips in 1..=8_usize, seed: u64,
        ) {
            let shape = Shape { stripes, stripe_tips: 64, subsector_bytes: 8 * words, parity_tips };
            let mut random = rand_pcg::Pcg64Mcg::seed_from_u64(seed);
            let mut body = vec![0; shape.body_bytes()];
            random.fill_bytes(&mut body);
            for kernel in Kernel::available() {
                let mut horizontal = Horizontal::new(shape, kernel);
                let (data, parity) = body.split_at_mut(shape.data_bytes());
                parity.fill(0);
                horizontal.encode(data, parity);
                for stripe in 0..stripes {
                    let bytes_at = |place| shape.bytes_of(shape.index(stripe, place));
                    let shards: Vec<_> = (0..64 + parity_tips).map(|place| &body[bytes_at(place)]).collect();
                    prop_assert!(ReedSolomon::new(64, parity_tips).unwrap().verify(&shards).unwrap());

                    let mut damaged = body.clone();
                    let mut erased = 0;
                    for place in sample(&mut random, 64 + parity_tips, parity_tips) {
                        random.fill_bytes(&mut damaged[bytes_at(place)]);
                        erased |= 1 << place;
                    }
                    prop_assert!(horizontal.reconstruct(&mut damaged, stripe, erased));
                    prop_assert_eq!(&damaged[..shape.data_bytes()], &body[..shape.data_bytes()]);
                }
            }
        }
    }
}
