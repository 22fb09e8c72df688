//! The two tiers, the map of what the MEMS device holds, and moving sectors between them.

use std::ops::Range;

use rangemap::{RangeMap, RangeSet};

use super::{checkpoint_state::Checkpoints, shape::Traffic};
use crate::{
    device::Member,
    error::{Error, ErrorKind, Result},
    model::{Lbn, Span},
    timing::Plan,
};

/// The drives' numbers in a plan.
pub(crate) const MEMS: usize = 0;
pub(crate) const DISK: usize = 1;

/// Where consecutive sectors are held. Neighbors with the same shift merge in the map.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) struct MemsExtent {
    /// From a sector's number on the disk to that on the MEMS device, modulo 2⁶⁴.
    pub shift: u64,
    pub is_dirty: bool,
}

impl MemsExtent {
    pub fn place(self, lbn: Lbn) -> Lbn {
        Lbn(lbn.0.wrapping_add(self.shift))
    }

    /// Where the MEMS device holds these sectors of the disk.
    pub fn places(self, part: Span) -> Span {
        Span::new(self.place(part.start), part.sectors)
    }

    /// The sector of the disk that the MEMS device holds at `place`.
    pub fn sector_at(self, place: Lbn) -> Lbn {
        Lbn(place.0.wrapping_sub(self.shift))
    }
}

/// The bytes of `part` within those of `whole`.
pub(super) fn bytes_of(part: Span, whole: Span) -> Range<usize> {
    (part.start - whole.start) as usize * 512..(part.end() - whole.start) as usize * 512
}

pub(crate) struct Tiers<M, D> {
    pub mems: Option<M>,
    pub disk: D,
    pub(super) map: RangeMap<u64, MemsExtent>,
    /// Sectors whose last write is gone. The disk's older bytes must not pass for them.
    pub(super) lost: RangeSet<u64>,
    /// Sectors of the MEMS device whose data was discarded, each with the first version of the map that does
    /// not point at it.
    pub(super) discarded: RangeMap<u64, u64>,
    pub(super) checkpoints: Checkpoints,
    pub(super) traffic: Traffic,
}

impl<M: Member, D: Member> Tiers<M, D> {
    pub(super) fn held(&self, within: Span) -> Vec<(Span, MemsExtent)> {
        self.map
            .overlapping(within.range())
            .map(|(sectors, held)| (Span::of_range(sectors).overlap(within), *held))
            .collect()
    }

    pub(super) fn gaps(&self, within: Span) -> Vec<Span> {
        self.map
            .gaps(&within.range())
            .map(|gap| Span::of_range(&gap))
            .collect()
    }

    /// None if the MEMS device is dead, or dies at it.
    fn on_mems<T>(
        &mut self,
        plan: &mut Plan,
        work: impl FnOnce(&mut M, &mut Plan) -> Result<T>,
    ) -> Result<Option<T>> {
        let Some(mems) = &mut self.mems else {
            return Ok(None);
        };
        match self
            .checkpoints
            .check_current(MEMS, mems)
            .and_then(|()| plan.alongside(MEMS, |plan| work(mems, plan)))
        {
            Err(error) if error.kind() != ErrorKind::HostFull => {
                self.lose_mems(&error);
                Ok(None)
            }
            result => result.map(Some),
        }
    }

    pub fn lose_mems(&mut self, cause: &Error) {
        log::warn!("the MEMS device has failed: {cause}");
        self.mems = None;
        self.lost.extend(
            std::mem::take(&mut self.map)
                .into_iter()
                .filter(|held| held.1.is_dirty)
                .map(|held| held.0),
        );
        self.checkpoints
            .note_change_of(self.disk.everything().range());
    }

    /// Returns the sectors that cannot be read.
    fn read_mems(
        &mut self,
        part: Span,
        held: MemsExtent,
        data: &mut [u8],
        plan: &mut Plan,
    ) -> Result<Vec<Span>> {
        let lost = self.on_mems(plan, |mems, plan| {
            mems.read(held.place(part.start), data, plan)
        })?;
        Ok(lost.map_or(vec![part], |lost| {
            Span::runs(lost.into_iter().map(|lbn| held.sector_at(lbn)))
        }))
    }

    pub(super) fn read_disk(&mut self, part: Span, data: &mut [u8], plan: &mut Plan) -> Result<()> {
        self.checkpoints.check_current(DISK, &self.disk)?;
        self.traffic.disk_read_bytes += data.len() as u64;
        plan.alongside(DISK, |plan| self.disk.read(part.start, data, plan))
            .map(drop)
    }

    fn write_disk(&mut self, part: Span, data: &[u8], plan: &mut Plan) -> Result<()> {
        self.checkpoints.check_current(DISK, &self.disk)?;
        self.checkpoints.note_change_of(part.range());
        self.traffic.disk_written_bytes += data.len() as u64;
        plan.alongside(DISK, |plan| self.disk.write(part.start, data, plan))
            .map(drop)
    }

    /// Reads from wherever the sectors are. What the MEMS device has lost is fetched again if it was
    /// clean, and returned if it was dirty.
    pub(super) fn read(
        &mut self,
        whole: Span,
        data: &mut [u8],
        plan: &mut Plan,
    ) -> Result<Vec<Lbn>> {
        let pieces = self.held(whole);
        let mut lost = Vec::new();
        self.gaps(whole)
            .into_iter()
            .try_for_each(|gap| self.read_disk(gap, &mut data[bytes_of(gap, whole)], plan))?;
        for (part, held) in pieces {
            for run in self.read_mems(part, held, &mut data[bytes_of(part, whole)], plan)? {
                if held.is_dirty {
                    lost.extend(run.lbns());
                    continue;
                }
                plan.then();
                self.read_disk(run, &mut data[bytes_of(run, whole)], plan)?;
                plan.write_behind(|plan| self.hold(run, held, &data[bytes_of(run, whole)], plan))?;
            }
        }
        lost.extend(
            self.lost
                .overlapping(whole.range())
                .flat_map(|run| Span::of_range(run).overlap(whole).lbns()),
        );
        lost.sort_unstable();
        lost.dedup();
        lost.iter()
            .for_each(|&lbn| data[bytes_of(Span::new(lbn, 1), whole)].fill(0));
        Ok(lost)
    }

    /// Puts sectors on the MEMS device. Dirty ones that it cannot hold go to the disk.
    pub(super) fn hold(
        &mut self,
        part: Span,
        held: MemsExtent,
        data: &[u8],
        plan: &mut Plan,
    ) -> Result<()> {
        self.discarded.remove(held.places(part).range());
        let is_held = match self.on_mems(plan, |mems, plan| {
            mems.write(held.place(part.start), data, plan)
        }) {
            Err(_) if !held.is_dirty => false,
            written => written?.is_some_and(|lost| lost.is_empty()),
        };
        match (is_held, held.is_dirty) {
            (true, _) => self.map.insert(part.range(), held),
            (false, false) => self.map.remove(part.range()),
            (false, true) => return self.write_through(part, data, plan),
        }
        if held.is_dirty {
            self.lost.remove(part.range());
            self.checkpoints.note_change_of(part.range());
        }
        Ok(())
    }

    pub(super) fn write_through(&mut self, part: Span, data: &[u8], plan: &mut Plan) -> Result<()> {
        self.write_disk(part, data, plan)
            .map(|()| self.forget(part))
    }

    pub(super) fn forget(&mut self, part: Span) {
        self.map.remove(part.range());
        self.lost.remove(part.range());
        self.checkpoints.note_change_of(part.range());
    }

    /// Copies the dirty ones of `pieces` to the disk, in its order so that neighbors join. With
    /// `reports_early`, the plan goes on once they are in the controller's buffer.
    pub(super) fn write_back(
        &mut self,
        mut pieces: Vec<(Span, MemsExtent)>,
        reports_early: bool,
        plan: &mut Plan,
    ) -> Result<()> {
        pieces.retain(|piece| piece.1.is_dirty);
        pieces.sort_unstable_by_key(|piece| piece.0.start);
        let mut loaded = Vec::new();
        for (part, held) in pieces {
            let mut data = vec![0; part.sectors as usize * 512];
            loaded.push((
                part,
                held,
                self.read_mems(part, held, &mut data, plan)?,
                data,
            ));
        }
        plan.then();
        let store = |plan: &mut Plan| -> Result<()> {
            for (part, held, lost, data) in loaded {
                let lost = RangeSet::from_iter(lost.into_iter().map(Span::range));
                for run in lost.gaps(&part.range()).map(|run| Span::of_range(&run)) {
                    self.write_disk(run, &data[bytes_of(run, part)], plan)?;
                    match self.mems {
                        Some(_) => self.map.insert(
                            run.range(),
                            MemsExtent {
                                is_dirty: false,
                                ..held
                            },
                        ),
                        None => self.lost.remove(run.range()),
                    }
                }
                lost.into_iter()
                    .for_each(|run| self.mark_lost(Span::of_range(&run)));
            }
            Ok(())
        };
        if reports_early {
            plan.write_behind(store)
        } else {
            plan.alongside(0, store)
        }?;
        plan.then();
        Ok(())
    }

    pub(super) fn mark_lost(&mut self, part: Span) {
        self.forget(part);
        self.lost.insert(part.range());
    }
}
