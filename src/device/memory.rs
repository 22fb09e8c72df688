//! A device in memory, for tests and fuzzers. It can record its writes and flushes, and lose sectors.

use std::{collections::BTreeSet, sync::Arc};

use parking_lot::Mutex;
use rustc_hash::FxHashMap;

use super::block_device::BlockDevice;
use crate::{
    error::Result,
    media::Flush,
    model::{Geometry, Lbn, Span, Subregion},
    timing::Plan,
};

pub(crate) type Sector = Arc<[u8; 512]>;

#[derive(Clone)]
#[cfg_attr(not(test), expect(dead_code, reason = "only tests replay the events"))]
pub(crate) enum Event {
    Write(Vec<(Lbn, Sector)>),
    Flush,
}

/// Unwritten sectors hold garbage and discarded ones keep their bytes, so that the filesystem
/// cannot get zeros for free.
#[derive(Clone)]
pub(crate) struct MemoryDevice {
    geometry: Geometry,
    pub sectors: FxHashMap<Lbn, Sector>,
    pub lost: BTreeSet<Lbn>,
    pub events: Option<Arc<Mutex<Vec<Event>>>>,
    pub reads: u64,
    pub sectors_read: u64,
}

impl MemoryDevice {
    #[cfg(test)]
    pub fn new(preset: &str, travel_um: u32) -> Self {
        let parameters = crate::model::Parameters::preset(preset)
            .and_then(|preset| preset.set("travel_um", travel_um));
        Self::with_geometry(Geometry::new(&parameters.unwrap()).unwrap())
    }

    pub fn with_geometry(geometry: Geometry) -> Self {
        Self {
            geometry,
            sectors: FxHashMap::default(),
            lost: BTreeSet::new(),
            events: None,
            reads: 0,
            sectors_read: 0,
        }
    }

    fn group(&self, lbn: Lbn) -> (u64, u64, u64) {
        let place = self.geometry.place(lbn);
        (
            place.cylinder % 2,
            place.track,
            lbn.0 % self.geometry.sectors_per_row,
        )
    }
}

impl BlockDevice for MemoryDevice {
    fn sector_bytes(&self) -> usize {
        512
    }

    fn sectors(&self) -> u64 {
        self.geometry.sectors()
    }

    fn read(&mut self, start: Lbn, data: &mut [u8], _: &mut Plan) -> Result<Vec<Lbn>> {
        let span = Span::new(start, data.len() as u64 / 512);
        assert!(span.end().0 <= self.sectors());
        self.reads += 1;
        self.sectors_read += (data.len() / self.sector_bytes()) as u64;
        for (lbn, sector) in span.lbns().zip(data.as_chunks_mut().0) {
            *sector = self
                .sectors
                .get(&lbn)
                .map_or([0xa5; 512], |stored| **stored);
        }
        Ok(self.lost.range(start..span.end()).copied().collect())
    }

    fn write(&mut self, start: Lbn, data: &[u8], _: &mut Plan) -> Result<Vec<Lbn>> {
        let span = Span::new(start, data.len() as u64 / 512);
        assert!(span.end().0 <= self.sectors());
        let written: Vec<_> = span
            .lbns()
            .zip(data.as_chunks().0.iter().copied().map(Arc::new))
            .collect();
        self.sectors.extend(written.iter().cloned());
        self.lost.extract_if(start..span.end(), |_| true).count();
        self.events
            .iter()
            .for_each(|events| events.lock().push(Event::Write(written.clone())));
        Ok(Vec::new())
    }

    fn flush(&mut self) -> Flush {
        let events = self.events.clone();
        Box::new(move || {
            events
                .iter()
                .for_each(|events| events.lock().push(Event::Flush));
            Ok(())
        })
    }

    fn discard(&mut self, _: Span) -> Result<()> {
        Ok(())
    }

    fn mark_lost(&mut self, span: Span) -> Result<()> {
        self.lost.extend(span.lbns());
        Ok(())
    }

    fn subregion(&self, lbn: Lbn) -> Option<Subregion> {
        Some(self.geometry.subregion(lbn))
    }

    fn sectors_per_row(&self) -> u64 {
        self.geometry.sectors_per_row
    }

    fn fail_together(&self, a: Span, b: Span) -> bool {
        a.lbns()
            .any(|a| b.lbns().any(|b| self.group(a) == self.group(b)))
    }
}
