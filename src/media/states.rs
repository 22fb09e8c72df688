//! Whether each sector is unwritten, written or lost: two bits a sector, in checksummed cells that
//! are kept twice. Zeros are not a valid cell, so a state is never guessed.

use super::{
    layout::{CELL_BYTES, ImageLayout, PAYLOAD_BYTES, SECTORS_PER_CELL, state_bytes},
    mapping::Mapping,
};
use crate::{
    error::Result,
    model::{Lbn, Span},
};

/// So many stay in the processor's cache.
const CELLS_PER_READ: usize = 256;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum State {
    /// Reads as zeros, whatever the medium holds.
    Unwritten = 0,
    Written = 1,
    /// Reads as an error until it is written again.
    Lost = 2,
}

pub(super) struct States {
    copies: [u64; 2],
    sectors: u64,
    bits: Vec<u8>,
    lost: u64,
}

impl States {
    pub fn unwritten(layout: &ImageLayout) -> Self {
        let sectors = layout.geometry.sectors();
        let bits = vec![0; sectors.div_ceil(SECTORS_PER_CELL) as usize * PAYLOAD_BYTES];
        Self {
            copies: layout.states,
            sectors,
            bits,
            lost: 0,
        }
    }

    /// The sectors of a cell with no intact copy are lost.
    pub fn load(layout: &ImageLayout, mapping: &Mapping) -> Result<Self> {
        let mut states = Self::unwritten(layout);
        let [first, second] = layout.states;
        let mut bits = std::mem::take(&mut states.bits);
        states.each_cell(mapping, first, |nth, cell| {
            let mut other = [0; CELL_BYTES];
            let intact = if is_intact(nth, cell) {
                Some(cell)
            } else {
                mapping.read(second + (nth * CELL_BYTES) as u64, &mut other)?;
                Some(&other).filter(|other| is_intact(nth, other))
            };
            let payload = &mut bits[nth * PAYLOAD_BYTES..][..PAYLOAD_BYTES];
            payload.copy_from_slice(&intact.unwrap_or(&[0b1010_1010; CELL_BYTES])[..PAYLOAD_BYTES]);
            Ok(())
        })?;
        states.bits = bits;
        let everything = Span::new(Lbn(0), states.sectors);
        states.lost = states
            .runs(everything, State::Lost)
            .iter()
            .map(|run| run.sectors)
            .sum();
        Ok(states)
    }

    /// Shows `visit` each cell of the copy at `offset`, with its number.
    fn each_cell(
        &self,
        mapping: &Mapping,
        offset: u64,
        mut visit: impl FnMut(usize, &[u8; CELL_BYTES]) -> Result<()>,
    ) -> Result<()> {
        let count = self.sectors.div_ceil(SECTORS_PER_CELL) as usize;
        mapping.will_read(offset..offset + state_bytes(self.sectors));
        let mut buffer = vec![[0; CELL_BYTES]; CELLS_PER_READ];
        for first in (0..count).step_by(CELLS_PER_READ) {
            let cells = &mut buffer[..CELLS_PER_READ.min(count - first)];
            mapping.read(
                offset + (first * CELL_BYTES) as u64,
                cells.as_flattened_mut(),
            )?;
            (first..)
                .zip(&*cells)
                .try_for_each(|(nth, cell)| visit(nth, cell))?;
        }
        Ok(())
    }

    /// Writes the cells that differ from what they should be. Counts those that were damaged, and not
    /// one that a kill had only left behind.
    pub fn repair(&self, mapping: &mut Mapping) -> Result<u64> {
        let mut damaged = 0;
        for copy in self.copies {
            let mut wrong = Vec::new();
            self.each_cell(mapping, copy, |nth, cell| {
                let is_intact = is_intact(nth, cell);
                damaged += u64::from(!is_intact);
                wrong.extend(
                    (!is_intact || cell[..PAYLOAD_BYTES] != *self.payload(nth)).then_some(nth),
                );
                Ok(())
            })?;
            for nth in wrong {
                mapping.write(copy + (nth * CELL_BYTES) as u64, &self.cell(nth))?;
            }
        }
        Ok(damaged)
    }

    pub fn get(&self, lbn: Lbn) -> State {
        match self.bits[(lbn.0 / 4) as usize] >> (lbn.0 % 4 * 2) & 3 {
            0 => State::Unwritten,
            1 => State::Written,
            _ => State::Lost,
        }
    }

    pub fn lost(&self) -> u64 {
        self.lost
    }

    /// The sectors of `span` that are in `state`, which is not `Unwritten`.
    pub fn runs(&self, span: Span, state: State) -> Vec<Span> {
        let wanted = if state == State::Lost {
            0b1010_1010
        } else {
            0b0101_0101
        };
        let cells = span
            .cut_at(SECTORS_PER_CELL)
            .filter(|piece| self.any(*piece, wanted));
        Span::runs(
            cells
                .flat_map(Span::lbns)
                .filter(|&lbn| self.get(lbn) == state),
        )
    }

    pub fn are_unwritten(&self, span: Span) -> bool {
        span.cut_at(SECTORS_PER_CELL)
            .filter(|piece| self.any(*piece, 0xff))
            .flat_map(Span::lbns)
            .all(|lbn| self.get(lbn) == State::Unwritten)
    }

    /// Whether any of the `mask` bits is set in the cell that holds `piece`.
    fn any(&self, piece: Span, mask: u8) -> bool {
        let nth = (piece.start.0 / SECTORS_PER_CELL) as usize;
        self.payload(nth).iter().fold(0, |any, byte| any | byte) & mask != 0
    }

    pub fn set(&mut self, mapping: &mut Mapping, span: Span, state: State) -> Result<()> {
        for piece in span.cut_at(SECTORS_PER_CELL) {
            if state == State::Unwritten && !self.any(piece, 0xff) {
                continue;
            }
            let mut changed = false;
            for lbn in piece.lbns() {
                let before = self.get(lbn);
                self.lost =
                    self.lost + u64::from(state == State::Lost) - u64::from(before == State::Lost);
                changed |= before != state;
                let byte = &mut self.bits[(lbn.0 / 4) as usize];
                let shift = lbn.0 % 4 * 2;
                *byte = *byte & !(3 << shift) | (state as u8) << shift;
            }
            let nth = (piece.start.0 / SECTORS_PER_CELL) as usize;
            for copy in self.copies.into_iter().filter(|_| changed) {
                mapping.write(copy + (nth * CELL_BYTES) as u64, &self.cell(nth))?;
            }
        }
        Ok(())
    }

    fn payload(&self, nth: usize) -> &[u8] {
        &self.bits[nth * PAYLOAD_BYTES..][..PAYLOAD_BYTES]
    }

    fn cell(&self, nth: usize) -> [u8; CELL_BYTES] {
        seal(nth, self.payload(nth))
    }
}

fn checksum(nth: usize, payload: &[u8]) -> [u8; 4] {
    crc32c::crc32c_append(nth as u32, payload).to_le_bytes()
}

fn is_intact(nth: usize, cell: &[u8; CELL_BYTES]) -> bool {
    cell[PAYLOAD_BYTES..] == checksum(nth, &cell[..PAYLOAD_BYTES])
}

/// A payload followed by its CRC-32C, which is seeded with the cell's number.
fn seal(nth: usize, payload: &[u8]) -> [u8; CELL_BYTES] {
    let mut cell = [0; CELL_BYTES];
    cell[..PAYLOAD_BYTES].copy_from_slice(payload);
    cell[PAYLOAD_BYTES..].copy_from_slice(&checksum(nth, payload));
    cell
}
