//! The write buffer: writes are appended to logs in a circular queue, and the oldest are cleaned.

use std::collections::VecDeque;

use super::{
    slots::Slots,
    tiers::{MemsExtent, Tiers, bytes_of},
};
use crate::{device::Member, error::Result, model::Span, timing::Plan};

/// How many logs are cleaned at a time: few while a writer waits, and a buffer's worth when idle.
const UNDER_PRESSURE: usize = 4;
const WHEN_IDLE: usize = 16;

struct Log {
    slot: u64,
    used: u64,
    /// The sectors of the disk that were written into it. Some may have been written again since.
    entries: Vec<Span>,
}

pub(super) struct WriteBuffer {
    slots: Slots,
    /// The oldest is first.
    logs: VecDeque<Log>,
}

impl WriteBuffer {
    /// `held` are the slots that a saved map points at, in order, each with a run of disk sectors.
    pub fn new(mut slots: Slots, held: &[(u64, Span)]) -> Self {
        let log = |entries: &[(u64, Span)]| Log {
            slot: entries[0].0,
            used: slots.sectors,
            entries: entries.iter().map(|entry| entry.1).collect(),
        };
        let logs = held.chunk_by(|a, b| a.0 == b.0).map(log).collect();
        slots.claim(held);
        Self { slots, logs }
    }

    pub fn write<M: Member, D: Member>(
        &mut self,
        tiers: &mut Tiers<M, D>,
        whole: Span,
        data: &[u8],
        plan: &mut Plan,
    ) -> Result<()> {
        let mut rest = whole;
        while rest.sectors > 0 {
            let Some(log) = self
                .logs
                .back_mut()
                .filter(|log| log.used < self.slots.sectors)
            else {
                if self.logs.len() as u64 >= self.slots.count * 3 / 4 {
                    plan.write_behind(|plan| self.clean(tiers, UNDER_PRESSURE, plan))?;
                }
                self.logs.push_back(Log {
                    slot: self.slots.allocate(tiers)?,
                    used: 0,
                    entries: Vec::new(),
                });
                continue;
            };
            let part = Span::new(rest.start, rest.sectors.min(self.slots.sectors - log.used));
            let shift = (self.slots.start_of(log.slot) + log.used)
                .0
                .wrapping_sub(part.start.0);
            tiers.hold(
                part,
                MemsExtent {
                    shift,
                    is_dirty: true,
                },
                &data[bytes_of(part, whole)],
                plan,
            )?;
            log.used += part.sectors;
            log.entries.push(part);
            rest = Span::between(part.end(), rest.end());
        }
        Ok(())
    }

    /// The newest quarter stays, for readers and for overwrites to save the disk its work.
    pub fn has_idle_work(&self) -> bool {
        self.logs.len() as u64 > self.slots.count / 4
    }

    pub fn idle_step<M: Member, D: Member>(
        &mut self,
        tiers: &mut Tiers<M, D>,
        plan: &mut Plan,
    ) -> Result<()> {
        self.clean(tiers, WHEN_IDLE, plan)
    }

    /// Writes back what is still current in the oldest logs.
    fn clean<M: Member, D: Member>(
        &mut self,
        tiers: &mut Tiers<M, D>,
        count: usize,
        plan: &mut Plan,
    ) -> Result<()> {
        let count = count.min(self.logs.len());
        let mut current = rangemap::RangeMap::new();
        for log in self.logs.range(..count) {
            let inside = Span::new(self.slots.start_of(log.slot), self.slots.sectors);
            for (part, held) in log.entries.iter().flat_map(|&entry| tiers.held(entry)) {
                let here = held.places(part).overlap(inside);
                let part = Span::new(held.sector_at(here.start), here.sectors);
                current.extend((part.sectors > 0).then(|| (part.range(), held)));
            }
        }
        tiers.write_back(
            current
                .iter()
                .map(|(sectors, held)| (Span::of_range(sectors), *held))
                .collect(),
            false,
            plan,
        )?;
        current
            .into_iter()
            .for_each(|(sectors, _)| tiers.map.remove(sectors));
        self.logs
            .drain(..count)
            .for_each(|log| self.slots.release(log.slot, true, &mut tiers.checkpoints));
        Ok(())
    }
}
