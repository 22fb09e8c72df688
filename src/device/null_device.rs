//! A member that stores nothing, so that the simulator can run the same enclosures and hybrids.

use super::{block_device::BlockDevice, member::Member};
use crate::{
    error::Result,
    media::{Flush, State},
    model::{Lbn, Op, Span},
    timing::Plan,
};

#[derive(Debug, Clone, Copy)]
pub(crate) struct NullDevice {
    pub sectors: u64,
    pub sector_bytes: usize,
    /// RAM takes none.
    pub takes_time: bool,
    pub generation: u64,
    /// What a rebuild finds written.
    pub written: Span,
}

impl NullDevice {
    pub fn new(sectors: u64, sector_bytes: u64) -> Self {
        Self {
            sectors,
            sector_bytes: sector_bytes as usize,
            takes_time: true,
            generation: 0,
            written: Span::default(),
        }
    }

    fn access(&self, op: Op, start: Lbn, bytes: usize, plan: &mut Plan) -> Result<Vec<Lbn>> {
        plan.access(
            op,
            Span::new(
                start,
                if self.takes_time {
                    (bytes / self.sector_bytes) as u64
                } else {
                    0
                },
            ),
        );
        Ok(Vec::new())
    }
}

impl BlockDevice for NullDevice {
    fn sector_bytes(&self) -> usize {
        self.sector_bytes
    }

    fn sectors(&self) -> u64 {
        self.sectors
    }

    fn read(&mut self, start: Lbn, data: &mut [u8], plan: &mut Plan) -> Result<Vec<Lbn>> {
        self.access(Op::Read, start, data.len(), plan)
    }

    fn write(&mut self, start: Lbn, data: &[u8], plan: &mut Plan) -> Result<Vec<Lbn>> {
        self.access(Op::Write, start, data.len(), plan)
    }

    fn flush(&mut self) -> Flush {
        Box::new(|| Ok(()))
    }

    fn discard(&mut self, _: Span) -> Result<()> {
        Ok(())
    }

    fn mark_lost(&mut self, _: Span) -> Result<()> {
        Ok(())
    }
}

impl Member for NullDevice {
    fn generation(&self) -> Result<u64> {
        Ok(self.generation)
    }

    fn set_generation(&mut self, generation: u64) -> Result<()> {
        self.generation = generation;
        Ok(())
    }

    fn runs(&self, span: Span, state: State) -> Vec<Span> {
        let written = span.overlap(self.written);
        Vec::from_iter((state == State::Written && written.sectors > 0).then_some(written))
    }
}
