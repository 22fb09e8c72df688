//! A device's volatile write cache.
//!
//! Writes reach the image at once, as they do without a cache, so a writer hears of bad sectors and of a
//! full host. The cache remembers what they replaced, and a power cut puts that back for those it loses.

use std::{collections::VecDeque, ops::Range};

use rand::{
    RngExt,
    seq::{IndexedRandom, IteratorRandom},
};
use rand_pcg::Pcg64Mcg;
use rangemap::{RangeMap, RangeSet};

use crate::{
    device::BlockDevice,
    error::Result,
    model::{Lbn, Span},
    timing::Plan,
};

/// What the sectors of one write held before it.
pub(crate) struct Overwritten {
    pub span: Span,
    pub data: Vec<u8>,
    pub unreadable: Vec<Lbn>,
    pub is_second_copy: bool,
}

/// Filesystems align their blocks to this, and no further.
const BLOCK_BYTES: u64 = 4096;

pub(super) struct WriteCache {
    capacity_bytes: u64,
    /// What a power cut keeps or loses whole. It is at least a sector.
    atomic_bytes: u64,
    /// The writes since the last flush, oldest first.
    writes: VecDeque<Overwritten>,
    bytes: u64,
    /// How many writes there have ever been.
    added: u64,
    /// For sectors that were discarded while writes were cached, what `added` was then.
    discards: RangeMap<u64, u64>,
}

/// What a power cut did to the cache.
#[derive(Debug, Default, PartialEq, Eq)]
pub(super) struct CacheLoss {
    pub cached_writes: usize,
    pub lost_writes: usize,
    pub partial_writes: usize,
    pub torn: Option<Span>,
}

impl WriteCache {
    pub fn new(capacity_bytes: u64, atomic_bytes: u64) -> Self {
        Self {
            capacity_bytes,
            atomic_bytes,
            writes: VecDeque::new(),
            bytes: 0,
            added: 0,
            discards: RangeMap::new(),
        }
    }

    /// The oldest writes become durable to make room. One that is too large for the cache is so itself.
    pub fn add(&mut self, write: Overwritten) {
        self.bytes += write.data.len() as u64;
        self.added += 1;
        self.writes.push_back(write);
        while let Some(oldest) = self
            .writes
            .pop_front_if(|_| self.bytes > self.capacity_bytes)
        {
            self.bytes -= oldest.data.len() as u64;
        }
    }

    /// A discard is durable at once, so the writes before it can no longer change its sectors.
    pub fn discard(&mut self, span: Span) {
        if span.sectors > 0 && !self.writes.is_empty() {
            self.discards.insert(span.range(), self.added);
        }
    }

    pub fn flush(&mut self) {
        self.writes.clear();
        self.discards.clear();
        self.bytes = 0;
    }

    /// Each write, oldest first, with those of its sectors that were not discarded after it.
    fn undiscarded(&self) -> Vec<(&Overwritten, RangeSet<u64>)> {
        let numbered = (self.added - self.writes.len() as u64..).zip(&self.writes);
        Vec::from_iter(numbered.map(|(number, write)| {
            let whole = write.span.range();
            let mut sectors = RangeSet::from_iter([whole.clone()]);
            let discards = self.discards.overlapping(whole);
            for (discarded, _) in discards.filter(|discard| *discard.1 > number) {
                sectors.remove(discarded.clone());
            }
            (write, sectors)
        }))
    }

    /// The pieces of a write that a power cut keeps or loses whole.
    fn pieces(&self, write: Span, sector_bytes: u64) -> Vec<Range<u64>> {
        let length = (self.atomic_bytes / sector_bytes).max(1);
        let whole = write.range();
        if write.sectors <= length {
            return vec![whole];
        }
        let alignment = (BLOCK_BYTES / sector_bytes).clamp(1, length);
        let starts = (whole.start - whole.start % alignment..whole.end).step_by(length as usize);
        Vec::from_iter(starts.map(|start| start.max(whole.start)..whole.end.min(start + length)))
    }

    /// Keeps or loses each write, or a part of it. If `is_torn`, the tips were in a row of one of them.
    pub fn lose_power(
        &mut self,
        device: &mut impl BlockDevice,
        is_torn: bool,
        random: &mut Pcg64Mcg,
    ) -> Result<CacheLoss> {
        let writes = self.undiscarded();
        let mut loss = CacheLoss {
            cached_writes: writes.len(),
            ..CacheLoss::default()
        };
        // A sector ends up with the newest write that is kept, and older ones no longer matter to it.
        let mut settled = RangeSet::new();
        for (write, sectors) in writes.iter().rev() {
            let pieces = self.pieces(write.span, device.sector_bytes() as u64);
            let is_kept = choose_kept(pieces.len(), random);
            let kept = pieces.into_iter().zip(&is_kept).filter(|piece| *piece.1);
            let kept = RangeSet::from_iter(kept.map(|piece| piece.0));
            loss.lost_writes += usize::from(kept.is_empty());
            loss.partial_writes += usize::from(!kept.is_empty() && is_kept.contains(&false));
            settled.extend(kept.intersection(sectors));
            for gap in sectors.iter().flat_map(|run| settled.gaps(run)) {
                write.restore(device, Span::of_range(&gap))?;
            }
        }
        let parts = writes.iter().map(|write| &write.1);
        let tearable = Vec::from_iter(parts.filter(|sectors| !sectors.is_empty()));
        if let Some(sectors) = tearable.choose(random).filter(|_| is_torn) {
            let rows = sectors
                .iter()
                .flat_map(|run| Span::of_range(run).cut_at(device.sectors_per_row()));
            loss.torn = rows.choose(random);
            loss.torn.map(|row| device.mark_lost(row)).transpose()?;
        }
        self.flush();
        Ok(loss)
    }
}

/// For each piece of a write, whether it is kept. Pieces at even odds would hardly ever leave a long write whole.
fn choose_kept(pieces: usize, random: &mut Pcg64Mcg) -> Vec<bool> {
    if pieces == 1 || random.random_ratio(2, 3) {
        vec![random.random(); pieces]
    } else if random.random() {
        let written = random.random_range(1..pieces);
        Vec::from_iter((0..pieces).map(|piece| piece < written))
    } else {
        Vec::from_iter((0..pieces).map(|_| random.random::<bool>()))
    }
}

impl Overwritten {
    fn restore(&self, device: &mut impl BlockDevice, part: Span) -> Result<()> {
        let sector_bytes = device.sector_bytes();
        let plan = &mut Plan::default();
        let data = &self.data[(part.start - self.span.start) as usize * sector_bytes..]
            [..part.sectors as usize * sector_bytes];
        if self.is_second_copy {
            device.write_second_copy(part.start, data, plan)?;
        } else {
            device.write(part.start, data, plan)?;
        }
        let unreadable = self
            .unreadable
            .iter()
            .copied()
            .filter(|lbn| (part.start..part.end()).contains(lbn));
        Span::runs(unreadable)
            .into_iter()
            .try_for_each(|run| device.mark_lost(run))
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use rand::SeedableRng;

    use super::*;
    use crate::device::memory::MemoryDevice;

    /// Every state of the first four sectors that a power cut can leave. The nth write fills its sectors with n,
    /// the rest hold 0, and None is a sector that cannot be read. The last one starts so.
    fn outcomes(
        [capacity_bytes, atomic_bytes]: [u64; 2],
        is_torn: bool,
        writes: &[(u64, u64)],
    ) -> BTreeSet<[Option<u8>; 4]> {
        let outcome = |seed| {
            let mut device = MemoryDevice::new("g2", 10);
            let mut cache = WriteCache::new(capacity_bytes, atomic_bytes);
            let plan = &mut Plan::default();
            device.write(Lbn(0), &[0; 4 * 512], plan).unwrap();
            device.lost.insert(Lbn(3));
            for (nth, &(start, sectors)) in (1..).zip(writes) {
                let span = Span::new(Lbn(start), sectors);
                let mut data = vec![0; sectors as usize * 512];
                let unreadable = device.read(span.start, &mut data, plan).unwrap();
                device
                    .write(span.start, &vec![nth; data.len()], plan)
                    .unwrap();
                cache.add(Overwritten {
                    span,
                    data,
                    unreadable,
                    is_second_copy: false,
                });
            }
            cache
                .lose_power(&mut device, is_torn, &mut Pcg64Mcg::seed_from_u64(seed))
                .unwrap();
            [0, 1, 2, 3].map(|lbn| {
                (!device.lost.contains(&Lbn(lbn))).then(|| device.sectors[&Lbn(lbn)][511])
            })
        };
        (0..2000).map(outcome).collect()
    }

    #[test]
    fn a_power_cut_leaves_any_subset_of_the_writes_and_nothing_else() {
        let writes = [(0, 2), (1, 3), (1, 1)];
        let of_subset = |kept: u8| {
            let mut sectors = [Some(0), Some(0), Some(0), None];
            for (nth, (start, count)) in (1..)
                .zip(writes)
                .filter(|write| kept >> (write.0 - 1) & 1 == 1)
            {
                sectors[start as usize..][..count as usize].fill(Some(nth));
            }
            sectors
        };
        assert_eq!(
            outcomes([1 << 20; 2], false, &writes),
            (0..8).map(of_subset).collect()
        );
    }

    #[test]
    fn a_longer_write_is_kept_in_any_subset_of_its_pieces() {
        let of_subset = |kept: u8| {
            let old = [Some(0), Some(0), Some(0), None];
            [0, 1, 2, 3].map(|nth| {
                if kept >> nth & 1 == 1 {
                    Some(1)
                } else {
                    old[nth]
                }
            })
        };
        assert_eq!(
            outcomes([1 << 20, 512], false, &[(0, 4)]),
            (0..16).map(of_subset).collect()
        );
        assert_eq!(
            outcomes([1 << 20, 1024], false, &[(1, 3)]),
            [0, 0b10, 0b1100, 0b1110].map(of_subset).into()
        );
        assert_eq!(
            outcomes([1 << 20, 1024], false, &[(1, 2)]),
            [0, 0b110].map(of_subset).into()
        );
    }

    #[test]
    fn a_sector_keeps_any_one_of_its_versions() {
        let states = outcomes([1 << 20, 512], false, &[(0, 2), (0, 2)]);
        let pairs = itertools::iproduct!(0..3, 0..3);
        assert_eq!(
            states,
            pairs
                .map(|(a, b)| [Some(a), Some(b), Some(0), None])
                .collect()
        );
    }

    #[test]
    fn pieces_count_from_the_first_block_of_their_write() {
        let pieces =
            |atomic_bytes| WriteCache::new(0, atomic_bytes).pieces(Span::new(Lbn(10), 38), 512);
        assert_eq!(pieces(16 << 10), [10..40, 40..48]);
        assert_eq!(pieces(4 << 10), [10..16, 16..24, 24..32, 32..40, 40..48]);
    }

    #[test]
    fn what_the_cache_cannot_hold_is_durable() {
        let expected = [[1, 2, 0], [1, 2, 3]].map(|[a, b, c]| [Some(a), Some(b), Some(c), None]);
        assert_eq!(
            outcomes([512; 2], false, &[(0, 1), (1, 1), (2, 1)]),
            expected.into()
        );
        assert_eq!(
            outcomes([512; 2], false, &[(0, 1), (0, 4)]),
            [[Some(2); 4]].into()
        );
    }

    #[test]
    fn only_sectors_that_were_being_written_are_torn() {
        assert_eq!(
            outcomes([1 << 20; 2], true, &[(1, 2)]),
            [[Some(0), None, None, None]].into()
        );
        assert_eq!(
            outcomes([1 << 20; 2], true, &[]),
            [[Some(0), Some(0), Some(0), None]].into()
        );
    }
}
