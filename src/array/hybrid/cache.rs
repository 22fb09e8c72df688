//! The caching disk: segments of the disk, held on the MEMS device and written back when they leave, or in idle time.

use std::collections::{BTreeSet, VecDeque};

use rustc_hash::FxHashMap;

use super::{
    shape::{CachePolicy, Hybrid},
    slots::Slots,
    tiers::{MemsExtent, Tiers, bytes_of},
};
use crate::{
    device::Member,
    error::Result,
    model::{Lbn, Span},
    timing::Plan,
};

/// This many runs of requests are followed, and one is a stream after this many sectors: 512 KiB.
const STREAMS: usize = 8;
const STREAM_SECTORS: u64 = 1024;

/// One slot in this many is kept free, so that not every eviction has to wait for a checkpoint.
const RESERVE_SHARE: u64 = 64;

/// So many segments are cleaned at a time.
const WHEN_IDLE: usize = 16;

#[derive(Clone, Copy)]
struct Segment {
    slot: u64,
    /// The lowest is evicted: the priority under LFUDA, and then the time of the last use.
    rank: (u64, u64),
    was_dirty: bool,
}

pub(super) struct Cache {
    shape: Hybrid,
    slots: Slots,
    segments: FxHashMap<u64, Segment>,
    ranking: BTreeSet<((u64, u64), u64)>,
    /// Those of the ranking that may be dirty, if they are cleaned in idle time.
    to_clean: Option<BTreeSet<((u64, u64), u64)>>,
    clock: u64,
    /// The priority of the last segment that was evicted.
    age: u64,
    streams: VecDeque<Span>,
}

impl Cache {
    /// `held` are the slots that a saved map points at, each with a run of disk sectors. None if they
    /// do not pair off with segments.
    pub fn new(shape: Hybrid, mut slots: Slots, held: &[(u64, Span)]) -> Option<Self> {
        let pairs = BTreeSet::from_iter(
            held.iter()
                .map(|(slot, part)| (*slot, part.start.0 / slots.sectors)),
        );
        let segments = FxHashMap::from_iter(pairs.iter().map(|&(slot, number)| {
            (
                number,
                Segment {
                    slot,
                    rank: (0, 0),
                    was_dirty: true,
                },
            )
        }));
        slots.claim(held);
        let pairs_off =
            segments.len() == pairs.len() && slots.free.len() + pairs.len() == slots.count as usize;
        let ranking = segments.keys().map(|&number| ((0, 0), number)).collect();
        pairs_off.then(|| Self {
            shape,
            slots,
            segments,
            ranking,
            to_clean: None,
            clock: 0,
            age: 0,
            streams: VecDeque::new(),
        })
    }

    pub fn clean_when_idle(&mut self) {
        let was_dirty =
            |entry: &&(_, u64)| self.segments.get(&entry.1).is_some_and(|it| it.was_dirty);
        let dirty = self.ranking.iter().filter(was_dirty).copied();
        self.to_clean.get_or_insert_with(|| dirty.collect());
    }

    pub fn has_idle_work(&self) -> bool {
        self.to_clean.as_ref().is_some_and(|it| !it.is_empty())
    }

    /// Writes back the dirty segments that would leave first. They stay, for readers.
    pub fn idle_step<M: Member, D: Member>(
        &mut self,
        tiers: &mut Tiers<M, D>,
        plan: &mut Plan,
    ) -> Result<()> {
        let due = Vec::from_iter(self.to_clean.iter().flatten().take(WHEN_IDLE).copied());
        let pieces = due
            .iter()
            .flat_map(|entry| tiers.held(self.whole_segment(tiers, entry.1)));
        tiers.write_back(pieces.collect(), false, plan)?;
        if let Some(to_clean) = &mut self.to_clean {
            due.iter().for_each(|entry| _ = to_clean.remove(entry));
        }
        Ok(())
    }

    /// Notes a request, and says whether it goes on a stream.
    fn is_streaming(&mut self, request: Span) -> bool {
        let before = self
            .streams
            .iter()
            .position(|run| run.end() == request.start)
            .and_then(|nth| self.streams.remove(nth));
        self.streams.push_front(Span::between(
            before.map_or(request.start, |run| run.start),
            request.end(),
        ));
        self.streams.truncate(STREAMS);
        self.shape.bypass && before.is_some_and(|run| run.sectors >= STREAM_SECTORS)
    }

    fn whole_segment<M: Member, D: Member>(&self, tiers: &Tiers<M, D>, number: u64) -> Span {
        Span::new(Lbn(number * self.slots.sectors), self.slots.sectors)
            .overlap(Span::new(Lbn(0), tiers.disk.sectors()))
    }

    /// Notes a use of the segment that has `part`, and gives it a slot if it has none.
    fn admit<M: Member, D: Member>(
        &mut self,
        tiers: &mut Tiers<M, D>,
        part: Span,
        is_dirty: bool,
        plan: &mut Plan,
    ) -> Result<MemsExtent> {
        let number = part.start.0 / self.slots.sectors;
        let mut segment = match self.segments.get(&number) {
            Some(segment) => *segment,
            None => {
                while self.segments.len() as u64
                    >= self.slots.count - self.slots.count.div_ceil(RESERVE_SHARE)
                {
                    self.evict(tiers, plan)?;
                }
                Segment {
                    slot: self.slots.allocate(tiers)?,
                    rank: (0, 0),
                    was_dirty: false,
                }
            }
        };
        let entry = (segment.rank, number);
        self.ranking.remove(&entry);
        self.clock += 1;
        let priority = if self.shape.replacement == CachePolicy::Lfuda {
            segment.rank.0.max(self.age) + 1
        } else {
            0
        };
        segment.rank = (priority, self.clock);
        segment.was_dirty |= is_dirty;
        self.ranking.insert((segment.rank, number));
        if let Some(to_clean) = &mut self.to_clean
            && (to_clean.remove(&entry) || is_dirty)
        {
            to_clean.insert((segment.rank, number));
        }
        self.segments.insert(number, segment);
        Ok(MemsExtent {
            shift: self
                .slots
                .start_of(segment.slot)
                .0
                .wrapping_sub(number * self.slots.sectors),
            is_dirty,
        })
    }

    fn evict<M: Member, D: Member>(
        &mut self,
        tiers: &mut Tiers<M, D>,
        plan: &mut Plan,
    ) -> Result<()> {
        let Some(&entry @ ((priority, _), number)) = self.ranking.first() else {
            return Ok(());
        };
        let whole = self.whole_segment(tiers, number);
        tiers.write_back(tiers.held(whole), self.shape.immediate_report, plan)?;
        tiers.map.remove(whole.range());
        self.ranking.pop_first();
        self.to_clean
            .iter_mut()
            .for_each(|it| _ = it.remove(&entry));
        self.age = priority;
        self.segments.remove(&number).into_iter().for_each(|gone| {
            self.slots
                .release(gone.slot, gone.was_dirty, &mut tiers.checkpoints)
        });
        Ok(())
    }

    /// Reads from the disk what the MEMS device lacks of a segment, in one pass. Returns those parts,
    /// and the segment's bytes.
    fn fetch<M: Member, D: Member>(
        tiers: &mut Tiers<M, D>,
        whole: Span,
        plan: &mut Plan,
    ) -> Result<(Vec<Span>, Vec<u8>)> {
        let gaps = tiers.gaps(whole);
        let mut data = vec![0; whole.sectors as usize * 512];
        if let Some(pass) = gaps
            .first()
            .zip(gaps.last())
            .map(|(first, last)| Span::between(first.start, last.end()))
        {
            tiers.read_disk(pass, &mut data[bytes_of(pass, whole)], plan)?;
        }
        let sound = gaps.into_iter().flat_map(|gap| {
            tiers
                .lost
                .gaps(&gap.range())
                .map(|part| Span::of_range(&part))
                .collect::<Vec<_>>()
        });
        Ok((sound.collect(), data))
    }

    pub fn read<M: Member, D: Member>(
        &mut self,
        tiers: &mut Tiers<M, D>,
        request: Span,
        data: &mut [u8],
        plan: &mut Plan,
    ) -> Result<Vec<Lbn>> {
        if self.is_streaming(request) {
            return tiers.read(request, data, plan);
        }
        let mut lost = Vec::new();
        for part in request.cut_at(self.slots.sectors) {
            lost.extend(plan.alongside(0, |plan| {
                self.read_part(tiers, part, &mut data[bytes_of(part, request)], plan)
            })?);
        }
        Ok(lost)
    }

    fn read_part<M: Member, D: Member>(
        &mut self,
        tiers: &mut Tiers<M, D>,
        part: Span,
        data: &mut [u8],
        plan: &mut Plan,
    ) -> Result<Vec<Lbn>> {
        let whole = self.whole_segment(tiers, part.start.0 / self.slots.sectors);
        // If nothing can be evicted, say for a full host, the reader is served all the same.
        let admitted = self.admit(tiers, part, false, plan).ok();
        let Some(held) = admitted
            .filter(|_| !tiers.gaps(part).is_empty() && !tiers.lost.overlaps(&part.range()))
        else {
            return tiers.read(part, data, plan);
        };
        let present = tiers.held(part);
        let mut lost = Vec::new();
        let (fetched, bytes) = Self::fetch(tiers, whole, plan)?;
        data.copy_from_slice(&bytes[bytes_of(part, whole)]);
        for (piece, _) in present {
            lost.extend(tiers.read(piece, &mut data[bytes_of(piece, part)], plan)?);
        }
        plan.then();
        let mut fill = |plan: &mut Plan| {
            fetched.iter().try_for_each(|&piece| {
                tiers.hold(piece, held, &bytes[bytes_of(piece, whole)], plan)
            })
        };
        if self.shape.shortcut {
            return plan.write_behind(fill).map(|()| lost);
        }
        fill(plan)?;
        plan.then();
        tiers.read(part, data, plan)
    }

    pub fn write<M: Member, D: Member>(
        &mut self,
        tiers: &mut Tiers<M, D>,
        request: Span,
        data: &[u8],
        plan: &mut Plan,
    ) -> Result<()> {
        if self.is_streaming(request) {
            return tiers.write_through(request, data, plan);
        }
        let mut parts = request.cut_at(self.slots.sectors);
        parts.try_for_each(|part| {
            plan.alongside(0, |plan| {
                self.write_part(tiers, part, &data[bytes_of(part, request)], plan)
            })
        })
    }

    fn write_part<M: Member, D: Member>(
        &mut self,
        tiers: &mut Tiers<M, D>,
        part: Span,
        data: &[u8],
        plan: &mut Plan,
    ) -> Result<()> {
        let held = self.admit(tiers, part, true, plan)?;
        let whole = self.whole_segment(tiers, part.start.0 / self.slots.sectors);
        if self.shape.partial_write
            || tiers
                .gaps(whole)
                .iter()
                .all(|gap| gap.overlap(part) == *gap)
        {
            return tiers.hold(part, held, data, plan);
        }
        let (fetched, bytes) = Self::fetch(tiers, whole, plan)?;
        plan.then();
        let around = fetched.into_iter().flat_map(|piece| {
            [
                Span::between(piece.start, part.start),
                Span::between(part.end(), piece.end()),
            ]
            .map(|side| side.overlap(piece))
        });
        let store = |plan: &mut Plan| {
            for piece in around.filter(|piece| piece.sectors > 0) {
                tiers.hold(
                    piece,
                    MemsExtent {
                        is_dirty: false,
                        ..held
                    },
                    &bytes[bytes_of(piece, whole)],
                    plan,
                )?;
            }
            tiers.hold(part, held, data, plan)
        };
        if self.shape.shortcut {
            plan.write_behind(store)
        } else {
            plan.alongside(0, store)
        }
    }
}
