//! The two codes and the checksum that has the last word over them.
//!
//! The *vertical* check guards one subsector, and the *horizontal* Reed-Solomon code one stripe.

mod codec;
mod crc;
mod horizontal;
mod kernel;
mod locator;
mod shards;
mod vertical;
#[cfg(target_arch = "x86_64")]
mod x86;

pub(crate) use codec::{Codec, Codeword, DecodeStatus};

/// The bits of a vertical check.
pub(crate) const CHECK_BITS: usize = 16;

/// The horizontal encoder of a default sector on each kernel that this processor has.
#[cfg(feature = "internals")]
pub fn encoders() -> impl Iterator<Item = (String, impl Fn(&[u8], &mut [u8]))> {
    let shape = Shape {
        stripes: 1,
        stripe_tips: 64,
        subsector_bytes: 8,
        parity_tips: 4,
    };
    kernel::Kernel::available().into_iter().map(move |kernel| {
        let name = format!("{kernel:?}").to_lowercase();
        let code = horizontal::Horizontal::new(shape, kernel);
        (
            name.split('(').take(1).collect(),
            move |data: &[u8], parity: &mut [u8]| code.encode(data, parity),
        )
    })
}

/// How a sector is cut into subsectors. The data subsectors come first, stripe by stripe, and then
/// the parity subsectors, stripe by stripe.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Shape {
    pub stripes: usize,
    /// The data tips of each stripe: a power of two, up to 64.
    pub stripe_tips: usize,
    /// A power of two.
    pub subsector_bytes: usize,
    /// For each stripe.
    pub parity_tips: usize,
}

impl Shape {
    /// Whether its stripes have 64 tips with whole words of 8 bytes each, as the fast paths need.
    pub fn has_whole_words(self) -> bool {
        self.stripe_tips == crate::model::STRIPE_TIPS && self.subsector_bytes.is_multiple_of(8)
    }

    /// The data and parity places of a stripe.
    pub fn places(self) -> usize {
        self.stripe_tips + self.parity_tips
    }

    pub fn data_subsectors(self) -> usize {
        self.stripes * self.stripe_tips
    }

    pub fn subsectors(self) -> usize {
        self.stripes * self.places()
    }

    pub fn data_bytes(self) -> usize {
        self.data_subsectors() * self.subsector_bytes
    }

    /// Data and parity together.
    pub fn body_bytes(self) -> usize {
        self.subsectors() * self.subsector_bytes
    }

    /// The bytes of one subsector within the body.
    pub fn bytes_of(self, index: usize) -> std::ops::Range<usize> {
        index * self.subsector_bytes..(index + 1) * self.subsector_bytes
    }

    /// The subsector at a place of a stripe. The parity places follow the data places.
    pub fn index(self, stripe: usize, place: usize) -> usize {
        match place.checked_sub(self.stripe_tips) {
            None => stripe * self.stripe_tips + place,
            Some(parity) => self.data_subsectors() + stripe * self.parity_tips + parity,
        }
    }

    /// The stripe and the place of a subsector.
    pub fn stripe_and_place(self, index: usize) -> (usize, usize) {
        match index.checked_sub(self.data_subsectors()) {
            None => (index / self.stripe_tips, index % self.stripe_tips),
            Some(n) => (
                n / self.parity_tips,
                self.stripe_tips + n % self.parity_tips,
            ),
        }
    }

    /// Whether the parity suffices when these subsectors are gone.
    pub fn covers(self, missing: &[usize]) -> bool {
        let in_stripe = |stripe| {
            let stripes = missing.iter().map(|&index| self.stripe_and_place(index).0);
            stripes.filter(|&other| other == stripe).count()
        };
        (0..self.stripes).all(|stripe| in_stripe(stripe) <= self.parity_tips)
    }
}
