//! The device as blocks and bytes, together with the plan of the current operation.

use super::{
    block_cache::{BlockCache, KeptFor},
    error::{FsError, FsResult},
    format::{
        block::{BLOCK_BYTES, Block, BlockRange, Page, indexes_of},
        key::Ino,
    },
};
use crate::{
    device::{BlockDevice, Written, read_bytes, write_bytes, zero_bytes},
    error::ErrorKind,
    media::Flush,
    model::{Lbn, Span},
    timing::{AccessCause, Attribution, Plan},
};

pub(super) struct BlockIo<D: ?Sized = dyn BlockDevice> {
    pub plan: Plan,
    /// Whether a damaged copy of metadata is rewritten when it is noticed.
    repairs_copies: bool,
    /// The blocks that the device has not taken, until the allocator has heard of them.
    refused: Vec<Block>,
    has_unflushed_writes: bool,
    /// Every write through here drops what it outdates.
    pub cache: BlockCache,
    pub device: D,
}

impl<D> BlockIo<D> {
    pub fn new(device: D) -> Self {
        Self {
            plan: Plan::default(),
            repairs_copies: false,
            refused: Vec::new(),
            has_unflushed_writes: false,
            cache: BlockCache::new(),
            device,
        }
    }
}

impl<D: BlockDevice + ?Sized> BlockIo<D> {
    pub fn repairs_copies(&self) -> bool {
        self.repairs_copies
    }

    pub fn allow_copy_repairs(&mut self) {
        self.repairs_copies = true;
    }

    /// Whether a write has found a bad block that the allocator has not heard of yet.
    pub fn has_refused(&self) -> bool {
        !self.refused.is_empty()
    }

    pub fn take_refused(&mut self) -> Vec<Block> {
        std::mem::take(&mut self.refused)
    }

    pub fn attributing<T>(
        &mut self,
        attribution: Attribution,
        work: impl FnOnce(&mut Self) -> T,
    ) -> T {
        let before = std::mem::replace(&mut self.plan.attribution, attribution);
        let result = work(self);
        self.plan.attribution = before;
        result
    }

    /// The tree is shared by all files. A record of the intent log stays that of its `fsync`.
    pub fn for_metadata<T>(&mut self, work: impl FnOnce(&mut Self) -> T) -> T {
        match self.plan.attribution {
            current if current.cause == AccessCause::Flush => work(self),
            current => self.attributing(current.to(AccessCause::Metadata, 0), work),
        }
    }

    pub fn sector_bytes(&self) -> u64 {
        self.device.sector_bytes() as u64
    }

    pub fn blocks(&self) -> u64 {
        self.device.sectors() * self.sector_bytes() / BLOCK_BYTES
    }

    pub fn holds(&self, run: BlockRange) -> bool {
        run.start.0 < self.blocks() && run.blocks <= self.blocks() - run.start.0
    }

    pub fn span(&self, run: BlockRange) -> Span {
        let per_block = BLOCK_BYTES / self.sector_bytes();
        Span::new(Lbn(run.start.0 * per_block), run.blocks * per_block)
    }

    /// The blocks that have any of these sectors.
    pub fn blocks_under(&self, span: Span) -> std::ops::Range<u64> {
        let per_block = BLOCK_BYTES / self.sector_bytes();
        span.start.0 / per_block..span.end().0.div_ceil(per_block).min(self.blocks())
    }

    pub fn fail_together(&self, a: Block, b: Block) -> bool {
        self.device
            .fail_together(self.span(BlockRange::one(a)), self.span(BlockRange::one(b)))
    }

    /// Reads from `skip` bytes into `block` on, touching only the sectors that it needs.
    pub fn read(&mut self, block: Block, skip: u64, data: &mut [u8]) -> FsResult<()> {
        let read = read_bytes(
            &mut self.device,
            block.0 * BLOCK_BYTES + skip,
            data,
            &mut self.plan,
        );
        // The copies would hide from writers that the device is failing.
        let is_whole = read.inspect_err(|_| self.cache.clear())?;
        is_whole.then_some(()).ok_or(FsError::Lost)
    }

    /// The same for the kernel's cache. It comes from the copies here if all of it was kept for one of these purposes.
    /// With [`KeptFor::Update`] among them, what the device has to read is kept for that.
    pub fn read_cached(
        &mut self,
        block: Block,
        skip: u64,
        data: &mut [u8],
        purposes: &[KeptFor],
    ) -> FsResult<()> {
        let run = BlockRange::new(block, (skip + data.len() as u64).div_ceil(BLOCK_BYTES));
        let is_kept = |block| {
            purposes
                .iter()
                .any(|&purpose| self.cache.has(block, purpose))
        };
        if skip > 0 || !run.each().all(is_kept) {
            self.read(block, skip, data)?;
            if skip == 0 && purposes.contains(&KeptFor::Update) {
                for (block, page) in run.each().zip(data.as_chunks().0) {
                    self.cache.insert(block, page, KeptFor::Update);
                }
            }
            return Ok(());
        }
        for (block, part) in run.each().zip(data.chunks_mut(BLOCK_BYTES as usize)) {
            let page = self.cache.read(block).ok_or(FsError::Lost)?;
            part.copy_from_slice(&page[..part.len()]);
        }
        Ok(())
    }

    /// Reads some runs in one step, on which the next depends. Returns the blocks that have lost no sector.
    pub fn read_together(
        &mut self,
        mut runs: Vec<(BlockRange, Attribution)>,
    ) -> FsResult<Vec<(Block, Page)>> {
        runs.retain(|&(run, _)| self.holds(run));
        runs.sort_unstable_by_key(|(run, _)| run.start);
        // Two accesses that share a row would each pass over it, so a shorter gap is read too.
        let row_blocks =
            (self.device.sectors_per_row() * self.sector_bytes()).div_ceil(BLOCK_BYTES);
        let is_near = |one: BlockRange, next: BlockRange| {
            one.end() <= next.start && next.start < one.end() + row_blocks
        };
        let mut pages = Vec::new();
        for near in runs.chunk_by(|one, next| is_near(one.0, next.0)) {
            let mut from = near[0].0.start;
            // The plan joins these to one access.
            for alike in near.chunk_by(|one, next| one.1 == next.1) {
                let (last, attribution) = alike[alike.len() - 1];
                let sweep = BlockRange::between(from, last.end());
                let wanted = alike.iter().flat_map(|(run, _)| run.each());
                pages.extend(self.attributing(attribution, |io| io.read_sweep(sweep, wanted))?);
                from = last.end();
            }
        }
        self.plan.then();
        Ok(pages)
    }

    fn read_sweep(
        &mut self,
        sweep: BlockRange,
        wanted: impl Iterator<Item = Block>,
    ) -> FsResult<Vec<(Block, Page)>> {
        let mut data = vec![[0; _]; sweep.blocks as usize];
        let start = self.span(sweep).start;
        let lost = self
            .device
            .read(start, data.as_flattened_mut(), &mut self.plan)?;
        let whole = wanted.filter(|&block| {
            let sectors = self.span(BlockRange::one(block));
            !lost.iter().any(|&lbn| sectors.contains(lbn))
        });
        Ok(Vec::from_iter(whole.map(|block| {
            (block, data[(block.0 - sweep.start.0) as usize])
        })))
    }

    /// Each run comes with its file. What is kept for a read is read ahead, unless it is of the file that was asked for.
    pub fn read_into_cache(
        &mut self,
        runs: Vec<(BlockRange, Ino)>,
        kept_for: KeptFor,
    ) -> FsResult<()> {
        if runs.is_empty() {
            return Ok(());
        }
        let current = self.plan.attribution;
        let attribute = |(run, ino): (BlockRange, Ino)| match kept_for {
            KeptFor::Read if ino.0 != current.file => {
                (run, current.to(AccessCause::ReadAhead, ino.0))
            }
            _ => (run, current.to(AccessCause::Data, ino.0)),
        };
        for (block, page) in self.read_together(runs.into_iter().map(attribute).collect())? {
            self.cache.insert(block, &page, kept_for);
        }
        Ok(())
    }

    pub fn has_unflushed_writes(&self) -> bool {
        self.has_unflushed_writes
    }

    /// The writes so far count as flushed from now on, so the caller has to see to a failure.
    pub fn flush(&mut self) -> Flush {
        self.has_unflushed_writes = false;
        self.device.flush()
    }

    fn note_write(&mut self, block: Block, skip: u64, bytes: u64) {
        let indexes = indexes_of(skip..skip + bytes);
        self.cache.forget(BlockRange::between(
            block + indexes.start,
            block + indexes.end,
        ));
        self.has_unflushed_writes = true;
    }

    /// Writes whole blocks.
    pub fn write(&mut self, block: Block, data: &[u8]) -> FsResult<()> {
        self.overwrite(block, 0, data, false)
    }

    /// A sector that cannot be read cannot be read in its new place either.
    pub fn copy(&mut self, from: BlockRange, to: Block) -> FsResult<()> {
        let mut data = vec![0; (from.blocks * BLOCK_BYTES) as usize];
        let [old, new] = [from.start, to].map(|block| self.span(BlockRange::one(block)).start);
        let unreadable = self.device.read(old, &mut data, &mut self.plan)?;
        self.plan.then();
        self.write(to, &data)?;
        let mut lost = Span::runs(unreadable.into_iter().map(|lbn| new + (lbn - old))).into_iter();
        Ok(lost.try_for_each(|run| self.device.mark_lost(run))?)
    }

    /// Changes bytes in place. `is_last` says that nothing after them in their sector matters.
    pub fn overwrite(
        &mut self,
        block: Block,
        skip: u64,
        data: &[u8],
        is_last: bool,
    ) -> FsResult<()> {
        self.note_write(block, skip, data.len() as u64);
        let written = write_bytes(
            &mut self.device,
            block.0 * BLOCK_BYTES + skip,
            data,
            is_last,
            &mut self.plan,
        )?;
        self.note_refusals(written)
            .then_some(())
            .ok_or(FsError::Lost)
    }

    /// Whether all was written.
    fn note_refusals(&mut self, written: Written) -> bool {
        if let Written::AllBut(sectors) = &written {
            let per_block = BLOCK_BYTES / self.sector_bytes();
            self.refused
                .extend(sectors.iter().map(|lbn| Block(lbn.0 / per_block)));
        }
        written == Written::All
    }

    /// Nothing relies on free blocks being discarded, so a host may refuse it if it is full or cannot punch holes.
    pub fn discard(&mut self, run: BlockRange) -> FsResult<()> {
        match self.device.discard(self.span(run)) {
            Err(error) if error.kind() == ErrorKind::HostFull || error.is_unsupported() => Ok(()),
            discarded => Ok(discarded?),
        }
    }

    pub fn zero(&mut self, block: Block, skip: u64, bytes: u64) -> FsResult<()> {
        self.note_write(block, skip, bytes);
        let start = block.0 * BLOCK_BYTES + skip;
        Ok(zero_bytes(
            &mut self.device,
            start..start + bytes,
            false,
            &mut self.plan,
        )?)
    }

    /// Reads one copy of some metadata, which the next access depends on. False if it is lost.
    pub fn read_copy(&mut self, block: Block, data: &mut [u8]) -> FsResult<bool> {
        let read = self.for_metadata(|io| io.read(block, 0, data));
        self.plan.then();
        false_if_lost(read)
    }

    /// Writes both copies of some metadata. False for one that the device cannot hold there.
    pub fn write_copies(
        &mut self,
        [first, second]: [Block; 2],
        page: &Page,
    ) -> [FsResult<bool>; 2] {
        [
            false_if_lost(self.for_metadata(|io| io.write(first, page))),
            self.write_copy(second, page),
        ]
    }

    /// Writes one copy, to where the other does not fail with it.
    pub fn write_copy(&mut self, block: Block, page: &Page) -> FsResult<bool> {
        let start = self.span(BlockRange::one(block)).start;
        self.note_write(block, 0, BLOCK_BYTES);
        let refused =
            self.for_metadata(|io| io.device.write_second_copy(start, page, &mut io.plan))?;
        Ok(self.note_refusals(refused.into()))
    }
}

/// Turns the loss of sectors into `false`, and leaves other errors as they are.
pub(super) fn false_if_lost(result: FsResult<()>) -> FsResult<bool> {
    match result {
        Err(FsError::Lost) => Ok(false),
        other => other.map(|()| true),
    }
}
