//! One sector as the image stores it: the subsectors' data, checks and servo fields, each kind
//! together, and the sector's checksum twice.

use std::ops::Range;

use rand::{Rng, SeedableRng};

use super::{
    layout::{ImageLayout, MAX_SUBSECTOR_BYTES, Site},
    record_fields::Fields,
    tip_array::TipId,
};
use crate::ecc::Codeword;

/// A subsector taken out of its record. Only the first `Fields::spare_subsector_bytes` count.
pub(super) type SubsectorBytes = [u8; MAX_SUBSECTOR_BYTES + 4];

const BLANK: SubsectorBytes = [0; _];

#[derive(Debug, Clone)]
pub(crate) struct Record {
    fields: Fields,
    pub(super) bytes: Vec<u8>,
    /// The last cylinder and row, and the servo fields that every sector there has.
    position: Option<(u64, u64)>,
    servo: Vec<u8>,
}

impl Record {
    pub fn new(layout: &ImageLayout) -> Self {
        let fields = layout.fields;
        Self {
            fields,
            bytes: vec![0; fields.bytes],
            position: None,
            servo: vec![0; fields.checksums[1] - fields.servo],
        }
    }

    pub fn codeword(&self) -> Codeword<'_> {
        let f = &self.fields;
        // So the checksum covers the length too.
        let length = self.compressed_bytes().unwrap_or(0) as u32;
        Codeword {
            body: &self.bytes[..f.shape.body_bytes()],
            checks: self.bytes[f.checks..f.servo].as_chunks().0,
            checksums: f.checksums.map(|at| self.window(at) ^ length),
        }
    }

    /// Fills the record for `site`. Data that is shorter than the sector is compressed. `encode` completes
    /// the body and the checks, and returns the checksum.
    pub fn compose(
        &mut self,
        site: Site,
        data: &[u8],
        encode: impl FnOnce(&mut [u8], &mut [[u8; 2]]) -> u32,
    ) {
        let f = self.fields;
        self.bytes[..data.len()].copy_from_slice(data);
        self.bytes[data.len()..f.shape.data_bytes()].fill(0);
        let (head, tail) = self.bytes.split_at_mut(f.checks);
        let checks = tail[..f.servo - f.checks].as_chunks_mut().0;
        let checksum = encode(&mut head[..f.shape.body_bytes()], checks);
        let length = (data.len() % f.shape.data_bytes()) as u32;
        for at in f.checksums {
            self.set_window(at, checksum ^ length);
        }
        for at in f.lengths.into_iter().flatten() {
            self.set_window(at, !length << 16 | length);
        }
        self.move_to(site);
        self.bytes[f.servo..f.checksums[1]].copy_from_slice(&self.servo);
    }

    /// None if the sector is stored as it is. Each copy of the length is followed by its complement.
    pub fn compressed_bytes(&self) -> Option<usize> {
        let copies = self.fields.lengths?.map(|at| self.window(at));
        let intact = copies
            .into_iter()
            .find(|copy| (copy >> 16 ^ copy) & 0xffff == 0xffff)?;
        Some(intact as usize & 0xffff)
            .filter(|bytes| (1..self.fields.shape.data_bytes()).contains(bytes))
    }

    pub fn lengths_agree(&self) -> bool {
        self.fields
            .lengths
            .is_none_or(|[first, second]| self.window(first) == self.window(second))
    }

    /// The data subsectors that a compressed sector does not need. Their tips stay off.
    pub fn unused(&self) -> Range<usize> {
        let shape = self.fields.shape;
        let used = self
            .compressed_bytes()
            .map(|bytes| bytes.div_ceil(shape.subsector_bytes));
        used.unwrap_or(shape.data_subsectors())..shape.data_subsectors()
    }

    /// Leaves them out of what is written.
    pub fn blank_unused(&mut self) {
        self.unused().for_each(|index| self.put(index, &BLANK));
    }

    /// Puts in their place what the codes take them for: zeros, with the check that `check` gives.
    pub fn assume_unused(&mut self, site: Site, check: impl Fn(usize) -> u16) {
        let mut subsector = BLANK;
        let at = self.fields.shape.subsector_bytes;
        subsector[at + 2..at + 4].copy_from_slice(&(self.servo_field(site) as u16).to_le_bytes());
        for index in self.unused() {
            subsector[at..at + 2].copy_from_slice(&check(index).to_le_bytes());
            self.put(index, &subsector);
        }
    }

    /// Whether every servo field names the position of `site`.
    pub fn servo_holds(&mut self, site: Site) -> bool {
        self.move_to(site);
        self.bytes[self.fields.servo..self.fields.checksums[1]] == self.servo
    }

    /// All tips are at one position, so their servo fields are equal, and eight of them fill whole
    /// bytes that repeat.
    fn move_to(&mut self, site: Site) {
        let position = Some((site.cylinder, site.row));
        if std::mem::replace(&mut self.position, position) == position {
            return;
        }
        let bits = self.fields.servo_bits;
        let field = self.servo_field(site);
        let period = (0..8).fold(0, |all, nth| all | u128::from(field) << (nth * bits));
        for chunk in self.servo.chunks_mut(bits.max(1)) {
            chunk.copy_from_slice(&period.to_le_bytes()[..chunk.len()]);
        }
    }

    /// It is never zero, so that blank medium cannot pass for it.
    fn servo_field(&self, site: Site) -> u64 {
        1 + (site.cylinder * 37 + site.row) % ((1_u64 << self.fields.servo_bits) - 1).max(1)
    }

    /// The bits that one subsector has on the medium: data, check and servo field.
    pub fn subsector_bits(&self) -> usize {
        8 * self.fields.shape.subsector_bytes + 16 + self.fields.servo_bits
    }

    pub fn flip(&mut self, index: usize, bit: usize) {
        let mut subsector = self.take(index);
        subsector[bit / 8] ^= 1 << (bit % 8);
        self.put(index, &subsector);
    }

    pub fn differs_at(&self, other: &Record, index: usize) -> bool {
        self.take(index) != other.take(index)
    }

    /// Whether a subsector is all zeros, as on a spare that nothing has written.
    pub fn is_blank(&self, index: usize) -> bool {
        self.take(index) == BLANK
    }

    pub(super) fn take(&self, index: usize) -> SubsectorBytes {
        let f = &self.fields;
        let mut subsector = BLANK;
        let (data, rest) = subsector.split_at_mut(f.shape.subsector_bytes);
        data.copy_from_slice(&self.bytes[f.shape.bytes_of(index)]);
        rest[..2].copy_from_slice(&self.bytes[f.checks + 2 * index..][..2]);
        let (at, shift, mask) = self.servo_window(index);
        rest[2..4].copy_from_slice(&((self.window(at) & mask) >> shift).to_le_bytes()[..2]);
        subsector
    }

    pub(super) fn put(&mut self, index: usize, subsector: &SubsectorBytes) {
        let f = self.fields;
        let (data, rest) = subsector.split_at(f.shape.subsector_bytes);
        self.bytes[f.shape.bytes_of(index)].copy_from_slice(data);
        self.bytes[f.checks + 2 * index..][..2].copy_from_slice(&rest[..2]);
        let (at, shift, mask) = self.servo_window(index);
        let field = u32::from(u16::from_le_bytes([rest[2], rest[3]])) << shift;
        self.set_window(at, self.window(at) & !mask | field & mask);
    }

    /// The offset of four bytes that contain a servo field, and its shift and mask within them.
    fn servo_window(&self, index: usize) -> (usize, usize, u32) {
        let bits = self.fields.servo_bits;
        let first = index * self.fields.servo_bits;
        (
            self.fields.servo + first / 8,
            first % 8,
            ((1 << bits) - 1) << (first % 8),
        )
    }

    fn window(&self, at: usize) -> u32 {
        u32::from_le_bytes(std::array::from_fn(|i| self.bytes[at + i]))
    }

    fn set_window(&mut self, at: usize, window: u32) {
        self.bytes[at..at + 4].copy_from_slice(&window.to_le_bytes());
    }
}

/// What a broken tip leaves on the medium.
pub(super) fn garbage(tip: TipId, cylinder: u64, row: u64, bytes: usize) -> SubsectorBytes {
    let mut subsector = BLANK;
    let seed = u64::from(tip.0) << 44 ^ cylinder << 20 ^ row;
    rand_pcg::Pcg64Mcg::seed_from_u64(seed).fill_bytes(&mut subsector[..bytes]);
    subsector
}
