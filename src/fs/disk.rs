//! The device as blocks and bytes, together with the plan of the operation in hand.

use std::ops::Range;

use super::{BLOCK_BYTES, Block, FsError, Outcome, Page, Run};
use crate::{
    device::BlockDevice,
    model::{Lbn, Span},
    timing::Plan,
};

pub(super) struct Disk<D: ?Sized = dyn BlockDevice> {
    pub plan: Plan,
    /// Whether a damaged copy of metadata is rewritten when it is noticed.
    pub mends: bool,
    pub device: D,
}

impl<D: BlockDevice + ?Sized> Disk<D> {
    pub fn sector_bytes(&self) -> u64 {
        self.device.sector_bytes() as u64
    }

    pub fn blocks(&self) -> u64 {
        self.device.sectors() * self.sector_bytes() / BLOCK_BYTES
    }

    pub fn holds(&self, run: Run) -> bool {
        run.start.0 < self.blocks() && run.blocks <= self.blocks() - run.start.0
    }

    pub fn span(&self, run: Run) -> Span {
        let per_block = BLOCK_BYTES / self.sector_bytes();
        Span::new(Lbn(run.start.0 * per_block), run.blocks * per_block)
    }

    pub fn fail_together(&self, a: Block, b: Block) -> bool {
        self.device
            .fail_together(self.span(Run::one(a)), self.span(Run::one(b)))
    }

    /// The sectors under `bytes` bytes from `skip` bytes into `block`, and where in them those are.
    fn cover(&self, block: Block, skip: u64, bytes: usize) -> (Span, Range<usize>) {
        let (start, sector) = (block.0 * BLOCK_BYTES + skip, self.sector_bytes());
        let span = Span::between(
            Lbn(start / sector),
            Lbn((start + bytes as u64).div_ceil(sector)),
        );
        let head = (start % sector) as usize;
        (span, head..head + bytes)
    }

    fn read_sectors(&mut self, start: Lbn, data: &mut [u8]) -> Outcome<()> {
        let lost = self.device.read(start, data, &mut self.plan)?;
        lost.is_empty().then_some(()).ok_or(FsError::Lost)
    }

    fn write_sectors(&mut self, start: Lbn, data: &[u8]) -> Outcome<()> {
        let lost = self.device.write(start, data, &mut self.plan)?;
        lost.is_empty().then_some(()).ok_or(FsError::Lost)
    }

    /// Reads from `skip` bytes into `block` on, touching only the sectors that it needs.
    pub fn read(&mut self, block: Block, skip: u64, data: &mut [u8]) -> Outcome<()> {
        let (span, inside) = self.cover(block, skip, data.len());
        let whole = (span.sectors * self.sector_bytes()) as usize;
        if whole == data.len() {
            return self.read_sectors(span.start, data);
        }
        let mut sectors = vec![0; whole];
        self.read_sectors(span.start, &mut sectors)?;
        data.copy_from_slice(&sectors[inside]);
        Ok(())
    }

    /// Writes whole blocks.
    pub fn write(&mut self, block: Block, data: &[u8]) -> Outcome<()> {
        self.write_sectors(self.span(Run::one(block)).start, data)
    }

    /// Changes bytes in place. `is_last` says that nothing after them in their sector matters.
    pub fn overwrite(
        &mut self,
        block: Block,
        skip: u64,
        data: &[u8],
        is_last: bool,
    ) -> Outcome<()> {
        let (span, inside) = self.cover(block, skip, data.len());
        let (sector, whole) = (
            self.sector_bytes() as usize,
            (span.sectors * self.sector_bytes()) as usize,
        );
        if whole == data.len() {
            return self.write_sectors(span.start, data);
        }
        let mut sectors = vec![0; whole];
        let keeps_head = inside.start > 0;
        if keeps_head {
            self.read_sectors(span.start, &mut sectors[..sector])?;
        }
        if inside.end < whole && !is_last && !(keeps_head && span.sectors == 1) {
            self.read_sectors(
                span.start + (span.sectors - 1),
                &mut sectors[whole - sector..],
            )?;
        }
        sectors[inside].copy_from_slice(data);
        self.plan.then();
        self.write_sectors(span.start, &sectors)
    }

    /// Reads one copy of some metadata, which the next access depends on. False if it is lost.
    pub fn read_copy(&mut self, block: Block, data: &mut [u8]) -> Outcome<bool> {
        let read = self.read(block, 0, data);
        self.plan.then();
        survived(read)
    }

    /// Writes one copy of some metadata. False if the device cannot hold it there.
    pub fn write_copy(&mut self, block: Block, page: &Page) -> Outcome<bool> {
        survived(self.write(block, page))
    }
}

/// Turns the loss of sectors into `false`, and leaves other errors as they are.
pub(super) fn survived(outcome: Outcome<()>) -> Outcome<bool> {
    match outcome {
        Err(FsError::Lost) => Ok(false),
        other => other.map(|()| true),
    }
}
