//! A hybrid: a MEMS write buffer or a MEMS caching disk in front of a disk, as one device.
//!
//! The controller's buffer of 2 MB exists only in time. Bytes reach their tier at once, so a kill
//! cannot catch any in it, and what they would still take runs at write-back priority.

mod buffer;
mod cache;
mod checkpoint;
mod checkpoint_state;
mod discard;
mod map_log;
mod recovery;
mod restore;
mod saved_map;
mod shape;
mod slots;
mod tiers;

use std::sync::Arc;

use parking_lot::Mutex;

use self::{
    buffer::WriteBuffer,
    cache::Cache,
    checkpoint_state::Checkpoints,
    map_log::{LAST_ISSUED, MapLog},
    saved_map::SavedMap,
    slots::Slots,
    tiers::{MemsExtent, Tiers},
};
use crate::{
    device::{BlockDevice, Member, boot_id, first_generation_after},
    error::{Error, ErrorKind, Result},
    media::{Flush, Nvram, State},
    model::{Lbn, Span},
    timing::Plan,
    units::show_size,
};

pub(super) use recovery::{has_saved_map, recover_map};
pub use shape::{CachePolicy, Hybrid, Traffic};
pub(crate) use tiers::DISK;
pub(super) use tiers::MEMS;

/// The controller's buffer.
pub(crate) const BUFFER_BYTES: u64 = 2 << 20;

/// A hybrid is idle when it has had no request for this long.
pub(crate) const IDLE_AFTER: std::time::Duration = std::time::Duration::from_millis(20);

/// Writing everything back goes in steps of this many sectors.
const WRITE_BACK_SECTORS: u64 = 4096;

enum Policy {
    Buffer(WriteBuffer),
    Cache(Cache),
}

pub(crate) struct HybridDevice<M, D> {
    pub tiers: Tiers<M, D>,
    policy: Policy,
    /// Rises with each request, so that an idle time shows.
    pub requests: u64,
}

impl<M: Member, D: Member> HybridDevice<M, D> {
    /// What a new hybrid's nonvolatile memory starts with.
    pub fn format(nvram: &mut Nvram) -> Result<()> {
        nvram.set_state(&SavedMap::default())
    }

    /// `mems_sectors` is the size of the MEMS device, also if it is missing. `accepts_loss` lets the
    /// hybrid go on without one that held dirty data. A simulation has no `nvram`.
    pub fn open(
        shape: &Hybrid,
        mems_sectors: u64,
        mems: Option<M>,
        disk: D,
        nvram: Option<Nvram>,
        accepts_loss: bool,
    ) -> Result<Self> {
        let damaged = || {
            nvram.as_ref().map_or_else(
                || Error::failed("the hybrid's map is not valid"),
                Nvram::damaged,
            )
        };
        let saved = nvram
            .as_ref()
            .map_or(Ok(Some(SavedMap::default())), MapLog::load)?
            .ok_or_else(damaged)?;
        let (sectors, count) = shape.slots(
            mems.as_ref().map_or(512, |mems| mems.sector_bytes() as u64),
            mems_sectors,
        )?;
        let slots = Slots::new(
            Lbn((mems_sectors - sectors * count) / 2 / sectors * sectors),
            sectors,
            count,
        );
        let last_issued = nvram
            .as_ref()
            .map_or(Ok(0), |nvram| nvram.generation(LAST_ISSUED))?;
        let disk_generation = saved.recognize(DISK, &disk, last_issued)?;
        let mems =
            mems.and_then(|mems| Some((saved.recognize(MEMS, &mems, last_issued).ok()?, mems)));
        let (mems_generation, mems) = mems.unzip();
        let checkpoints = Checkpoints {
            is_read_only: nvram.as_ref().is_some_and(|nvram| !nvram.is_writable()),
            generations: [
                mems_generation.unwrap_or(saved.generations[MEMS]),
                disk_generation,
            ],
            next_generation: first_generation_after(saved.next_generation),
            boot: boot_id(),
            ..Checkpoints::default()
        };
        let mut tiers = Tiers {
            mems,
            disk,
            map: Default::default(),
            lost: Default::default(),
            discarded: Default::default(),
            checkpoints,
            traffic: Traffic::default(),
        };
        let held = tiers
            .restore(&saved, &slots, shape.is_cache)
            .ok_or_else(damaged)?;
        let policy = if shape.is_cache {
            Cache::new(*shape, slots, &held).map(Policy::Cache)
        } else {
            Some(Policy::Buffer(WriteBuffer::new(slots, &held)))
        };
        let mut device = Self {
            tiers,
            policy: policy.ok_or_else(damaged)?,
            requests: 0,
        };
        if device.tiers.mems.is_none() {
            device.go_on_without_mems(accepts_loss)?;
        }
        device.tiers.checkpoints.log = nvram.map(|nvram| Arc::new(Mutex::new(MapLog::new(nvram))));
        device.tiers.begin().map(|()| device)
    }

    fn go_on_without_mems(&mut self, accepts_loss: bool) -> Result<()> {
        let dirty_bytes = self.traffic().dirty_bytes;
        if dirty_bytes > 0 && !accepts_loss {
            return Err(Error::new(
                ErrorKind::DataLost,
                format!(
                    "mems.img is missing, damaged or stale, and held {} that the disk does not have; put it back, or accept the loss with `memsfs fsck --repair`",
                    show_size(dirty_bytes)
                ),
            ).naming_repair());
        }
        self.tiers
            .lose_mems(&Error::failed("its file is missing, damaged or stale"));
        Ok(())
    }

    /// Why the disk can no longer be used, if so.
    pub fn disk_failure(&self) -> Option<Error> {
        self.tiers
            .checkpoints
            .check_current(DISK, &self.tiers.disk)
            .err()
    }

    pub fn with_nvram<T>(&self, work: impl FnOnce(&mut Nvram) -> T) -> Option<T> {
        self.tiers
            .checkpoints
            .log
            .as_ref()
            .map(|log| work(&mut log.lock().nvram))
    }

    pub fn close(&mut self) -> Result<()> {
        self.tiers.checkpoint(true)()?;
        self.tiers.back_up(true)
    }

    fn dirty(&self) -> impl Iterator<Item = (Span, MemsExtent)> {
        self.tiers
            .map
            .iter()
            .filter(|held| held.1.is_dirty)
            .map(|(sectors, held)| (Span::of_range(sectors), *held))
    }

    pub fn traffic(&self) -> Traffic {
        let traffic = self.tiers.traffic;
        let hit_rate = traffic.hits as f64 / (traffic.hits + traffic.misses).max(1) as f64;
        Traffic {
            hit_rate,
            dirty_bytes: self.dirty().map(|held| held.0.sectors * 512).sum(),
            ..traffic
        }
    }

    pub fn reset_traffic(&mut self) {
        self.tiers.traffic = Traffic::default();
    }

    /// Reads without filling the cache or counting the traffic. Returns the sectors that cannot be read.
    pub fn peek(&mut self, span: Span, data: &mut [u8]) -> Result<Vec<Lbn>> {
        let traffic = self.tiers.traffic;
        let unreadable = self.tiers.read(span, data, &mut Plan::default());
        self.tiers.traffic = traffic;
        unreadable
    }

    /// Where the MEMS device holds a sector, if it does.
    pub fn home_of(&self, lbn: Lbn) -> Option<Lbn> {
        self.tiers.map.get(&lbn.0).map(|held| held.place(lbn))
    }

    /// The sectors that the MEMS device holds and has lost, dirty or clean.
    fn lost_on_mems(&self, is_dirty: bool) -> Vec<Span> {
        let Some(mems) = self
            .tiers
            .mems
            .as_ref()
            .filter(|mems| !mems.runs(mems.everything(), State::Lost).is_empty())
        else {
            return Vec::new();
        };
        let held = self
            .tiers
            .map
            .iter()
            .filter(|held| held.1.is_dirty == is_dirty);
        let lost = held.flat_map(|(sectors, held)| {
            let runs = mems.runs(held.places(Span::of_range(sectors)), State::Lost);
            runs.into_iter()
                .map(|run| Span::new(held.sector_at(run.start), run.sectors))
        });
        lost.collect()
    }

    pub fn lost_runs(&self) -> Vec<Span> {
        let mut lost = self.tiers.lost.clone();
        lost.extend(self.lost_on_mems(true).into_iter().map(Span::range));
        lost.iter().map(Span::of_range).collect()
    }

    /// Fetches the clean sectors that the MEMS device has lost again.
    pub fn restore_lost(&mut self, plan: &mut Plan) -> Result<()> {
        self.lost_on_mems(false).into_iter().try_for_each(|run| {
            self.tiers
                .read(run, &mut vec![0; run.sectors as usize * 512], plan)
                .map(drop)
        })
    }

    /// A write buffer always does.
    pub fn clean_when_idle(&mut self) {
        if let Policy::Cache(cache) = &mut self.policy {
            cache.clean_when_idle();
        }
    }

    pub fn has_idle_work(&self) -> bool {
        let has_work = match &self.policy {
            Policy::Buffer(buffer) => buffer.has_idle_work(),
            Policy::Cache(cache) => cache.has_idle_work(),
        };
        has_work && !self.tiers.checkpoints.is_read_only
    }

    pub fn idle_step(&mut self, plan: &mut Plan) -> Result<()> {
        match &mut self.policy {
            Policy::Buffer(buffer) => buffer.idle_step(&mut self.tiers, plan),
            Policy::Cache(cache) => cache.idle_step(&mut self.tiers, plan),
        }
    }

    /// Writes back some dirty sectors from `from` on. Returns where to go on, unless that was all.
    pub fn write_back_step(&mut self, from: Lbn, plan: &mut Plan) -> Result<Option<Lbn>> {
        let rest = Span::between(from, self.everything().end());
        let mut pieces = Vec::new();
        let mut sectors = 0;
        for (run, held) in self
            .tiers
            .map
            .overlapping(rest.range())
            .filter(|held| held.1.is_dirty)
        {
            let part = Span::of_range(run).overlap(rest);
            pieces.push((
                Span::new(part.start, part.sectors.min(WRITE_BACK_SECTORS)),
                *held,
            ));
            sectors += part.sectors;
            if sectors >= WRITE_BACK_SECTORS {
                break;
            }
        }
        let next = pieces.last().map(|piece| piece.0.end());
        self.tiers.write_back(pieces, false, plan).map(|()| next)
    }
}

impl<M: Member, D: Member> BlockDevice for HybridDevice<M, D> {
    fn sector_bytes(&self) -> usize {
        512
    }

    fn sectors(&self) -> u64 {
        self.tiers.disk.sectors()
    }

    fn read(&mut self, start: Lbn, data: &mut [u8], plan: &mut Plan) -> Result<Vec<Lbn>> {
        let request = self.span_of(start, data.len())?;
        let tiers = &mut self.tiers;
        let is_hit = tiers.gaps(request).is_empty();
        *if is_hit {
            &mut tiers.traffic.hits
        } else {
            &mut tiers.traffic.misses
        } += 1;
        self.requests += 1;
        plan.alongside(0, |plan| match &mut self.policy {
            _ if request.sectors == 0 => Ok(Vec::new()),
            Policy::Cache(cache) if tiers.mems.is_some() && !tiers.checkpoints.is_read_only => {
                cache.read(tiers, request, data, plan)
            }
            _ => tiers.read(request, data, plan),
        })
    }

    fn write(&mut self, start: Lbn, data: &[u8], plan: &mut Plan) -> Result<Vec<Lbn>> {
        let request = self.span_of(start, data.len())?;
        let tiers = &mut self.tiers;
        self.requests += 1;
        let written = plan.alongside(0, |plan| match &mut self.policy {
            _ if tiers.checkpoints.is_read_only => {
                Err(Error::failed("the hybrid is open for reading only"))
            }
            _ if request.sectors == 0 => Ok(()),
            _ if tiers.mems.is_none() => tiers.write_through(request, data, plan),
            Policy::Cache(cache) => cache.write(tiers, request, data, plan),
            Policy::Buffer(buffer) => buffer.write(tiers, request, data, plan),
        });
        written.map(|()| Vec::new())
    }

    /// They go to the disk, by way of the controller's buffer.
    fn write_second_copy(&mut self, start: Lbn, data: &[u8], plan: &mut Plan) -> Result<Vec<Lbn>> {
        let request = self.span_of(start, data.len())?;
        if self.tiers.checkpoints.is_read_only || request.sectors == 0 {
            return self.write(start, data, plan);
        }
        plan.write_behind(|plan| self.tiers.write_through(request, data, plan))
            .map(|()| Vec::new())
    }

    fn flush(&mut self) -> Flush {
        self.tiers.checkpoint(false)
    }

    fn discard(&mut self, span: Span) -> Result<()> {
        if self.within(span)?.sectors > 0 {
            self.tiers.discard(span)?;
        }
        Ok(())
    }

    fn mark_lost(&mut self, span: Span) -> Result<()> {
        if self.within(span)?.sectors > 0 {
            self.tiers.mark_lost(span);
        }
        Ok(())
    }
}
