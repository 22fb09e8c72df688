//! Sectors in and out of one image.

use std::{collections::BTreeSet, path::Path, sync::Arc};

use super::{
    block_device::BlockDevice,
    noise::Noise,
    tip_table::{Remap, Routes, TipTable},
};
use crate::{
    ecc::{Codec, DecodeStatus},
    error::{Error, Result},
    media::{
        Backlog, Feature, Flush, Header, Image, ImageLayout, Mode, NewImage, Record, RecordBatch,
        RecordOffset, Site, State,
    },
    model::{Lbn, Op, Parameters, Span, Subregion},
    timing::{Plan, Priority},
};

pub(crate) struct Controller {
    pub(super) image: Image,
    pub(super) codec: Codec,
    pub(super) table: TipTable,
    pub(super) routes: Routes,
    /// Whether the image's copy of the table lacks progress or counts, and how many subsector remaps it lacks.
    pub(super) table_changed: bool,
    pub(super) unsaved_remaps: usize,
    pub(super) noise: Option<Noise>,
    pub(super) is_muted: bool,
    /// The current sector, its remapped subsectors, and those that no tip holds.
    pub(super) record: Record,
    pub(super) remaps: Vec<(usize, Remap)>,
    pub(super) missing: Vec<usize>,
    /// Room for a sector in compressed form.
    pub(super) compressed: Vec<u8>,
    batch: RecordBatch,
    /// While groups are being converted, the layout that the device is to get.
    pub(super) planned: Option<ImageLayout>,
    /// The sectors with damage that is known and may yet be repaired. The rebuild tries each once.
    pub(super) repair_queue: BTreeSet<Lbn>,
    /// Rises when a subsector loses its tip or gets one back, and when groups are converted.
    pub(super) spares_version: u64,
}

/// What a write came across.
#[derive(Default)]
pub(super) struct WriteOutcome {
    unused_subsectors: u64,
    /// Too many of their subsectors have no tip.
    lost: Vec<Lbn>,
    /// A tip that was thought sound could not write its subsector.
    flawed: Vec<Lbn>,
}

/// What a read has to do besides its one pass.
#[derive(Default)]
pub(super) struct ReadRecovery {
    /// For each further pass, the sectors that it covers.
    passes: Vec<Span>,
    pub rewritten: Vec<Lbn>,
    pub unused_subsectors: u64,
}

impl ReadRecovery {
    pub fn reread(&mut self, lbn: Lbn, times: usize) {
        self.passes
            .resize(times.max(self.passes.len()), Span::new(lbn, 1));
        for pass in &mut self.passes[..times] {
            *pass = Span::between(pass.start.min(lbn), pass.end().max(lbn + 1));
        }
    }

    /// The reader waits for the further passes, but not for the repairs.
    pub fn add_to(mut self, plan: &mut Plan) {
        plan.unused_subsectors += self.unused_subsectors;
        for span in self.passes {
            plan.then();
            plan.access(Op::Read, span);
        }
        if self.rewritten.is_empty() {
            return;
        }
        self.rewritten.sort_unstable();
        let priority = plan.switch_to(Priority::WriteBack);
        plan.then();
        for span in Span::runs(self.rewritten) {
            plan.access(Op::Write, span);
        }
        plan.switch_to(priority);
    }
}

impl Controller {
    pub fn create(path: &Path, parameters: &Parameters) -> Result<(Self, NewImage)> {
        let (mut image, new) = Image::create(path, parameters)?;
        image.set_tip_table(&TipTable::default())?;
        Ok((Self::new(image)?, new))
    }

    /// Makes an image and opens it, without flushes of the host.
    #[cfg(test)]
    pub fn create_and_open(path: &Path, parameters: &Parameters) -> Result<Self> {
        Self::create(path, parameters)?.1.finish(false)?;
        Self::open(path, Mode::ReadWrite { host_sync: false })
    }

    pub fn open(path: &Path, mode: Mode) -> Result<Self> {
        Self::new(Image::open(path, mode)?)
    }

    fn new(image: Image) -> Result<Self> {
        let layout = image.layout;
        let table = image.tip_table(|table: &TipTable| table.fits(&layout))?;
        let mut controller = Self {
            codec: Codec::new(layout.shape),
            routes: table.routes(&layout),
            record: Record::new(&layout),
            image,
            table,
            table_changed: false,
            unsaved_remaps: 0,
            noise: None,
            is_muted: false,
            remaps: Vec::new(),
            missing: Vec::new(),
            compressed: vec![
                0;
                lz4_flex::block::get_maximum_output_size(layout.shape.data_bytes())
            ],
            batch: RecordBatch::default(),
            planned: None,
            repair_queue: BTreeSet::new(),
            spares_version: 0,
        };
        controller.queue_sectors_lacking_spare();
        if let Some((start, data)) = controller.image.staged()? {
            let mut outcome = WriteOutcome::default();
            controller.store_all(start, &data, &mut outcome)?;
            controller.repair_queue.extend(outcome.flawed);
            controller.image.unstage(data.len())?;
        }
        Ok(controller)
    }

    pub fn header(&self) -> &Header {
        &self.image.header
    }

    pub fn layout(&self) -> &ImageLayout {
        &self.image.layout
    }

    pub fn set_label(&mut self, label: serde_json::Value) -> Result<()> {
        self.image.set_label(label)
    }

    /// Rewrites the damaged copies of the image's own records, and counts them.
    pub fn repair_records(&mut self) -> Result<u64> {
        self.image.repair()
    }

    /// Why the image can no longer be used, if so.
    pub fn failure(&self) -> Option<Error> {
        self.image.failure()
    }

    /// Keeps its writes in order with those of other files while the host is full.
    pub fn share_backlog(&mut self, backlog: Arc<Backlog>) -> Result<()> {
        self.image.share_backlog(backlog)
    }

    pub fn shrink_everywhere(&mut self) {
        self.image.shrink_everywhere();
    }

    pub fn sectors_to_shrink(&self) -> u64 {
        self.image.sectors_to_shrink()
    }

    pub fn shrink_step(&mut self, min_bytes: u64) -> bool {
        self.image.shrink_step(min_bytes)
    }

    pub fn announce_closing(&self) {
        self.image.announce_closing();
    }

    pub fn peek(path: &Path) -> Result<(Header, u64)> {
        Image::peek(path)
    }

    pub fn is_deleted(&self) -> bool {
        self.image.is_deleted()
    }

    pub fn destroy(&self) -> Result<()> {
        self.image.destroy()
    }

    /// Brings the image's copy of the tip table up to date.
    pub fn save_table(&mut self) -> Result<()> {
        let has_remaps = std::mem::take(&mut self.unsaved_remaps) > 0;
        if (std::mem::take(&mut self.table_changed) || has_remaps) && self.image.is_writable() {
            self.image.set_tip_table(&self.table)?;
        }
        Ok(())
    }

    /// Ends an operation that may have repaired sectors. Its remaps are saved at once: after a kill,
    /// health would otherwise be green over a defect that is no longer avoided.
    pub(super) fn finish_repairs(&mut self, recovery: ReadRecovery, plan: &mut Plan) -> Result<()> {
        recovery.add_to(plan);
        self.save_remaps()
    }

    fn save_remaps(&mut self) -> Result<()> {
        if self.unsaved_remaps > 0 {
            self.save_table()
        } else {
            Ok(())
        }
    }

    /// Gathers a written sector's subsectors from wherever they are.
    pub(super) fn fetch(&mut self, site: Site) -> Result<()> {
        self.image.read(site, &mut self.record)?;
        self.table.remaps(&self.routes, site, &mut self.remaps);
        self.missing.clear();
        for &(index, remap) in &self.remaps {
            match remap {
                Remap::NoSpare => self.missing.push(index),
                Remap::Spare(spare) => {
                    self.image
                        .read_spare(spare, site, &mut self.record, index)?
                }
                Remap::Rebuilding(spare) => {
                    self.image
                        .read_spare(spare, site, &mut self.record, index)?;
                    if self.record.is_blank(index)
                        || self
                            .codec
                            .suspects(site.lbn, self.record.codeword())
                            .any(|s| s == index)
                    {
                        self.missing.push(index);
                    }
                }
            }
        }
        self.ignore_unused(site);
        Ok(())
    }

    /// Fetches and decodes a written sector, and changes nothing.
    pub(super) fn load(&mut self, site: Site, data: &mut [u8]) -> Result<DecodeStatus> {
        self.fetch(site)?;
        let is_intact = self.record.lengths_agree()
            && (!self.missing.is_empty() || self.record.servo_holds(site));
        Ok(match self.decode(site, data) {
            DecodeStatus::Clean if !is_intact => DecodeStatus::BitsCorrected,
            status => status,
        })
    }

    /// Writes a sector's remapped subsectors to their spares, and adds the others to the batch.
    fn store(
        &mut self,
        (site, offset): (Site, RecordOffset),
        data: &[u8],
        outcome: &mut WriteOutcome,
    ) -> Result<()> {
        self.encode(site, data);
        self.table.remaps(&self.routes, site, &mut self.remaps);
        self.missing.clear();
        let unused = self.record.unused();
        self.remaps.retain(|remap| !unused.contains(&remap.0));
        self.record.blank_unused();
        outcome.unused_subsectors += unused.len() as u64;
        let is_at_home = |index: usize| {
            !unused.contains(&index) && self.remaps.iter().all(|remap| remap.0 != index)
        };
        let mut is_flawed = self.image.unwritable(site).any(is_at_home);
        for &(index, remap) in &self.remaps {
            match remap {
                Remap::NoSpare => self.missing.push(index),
                Remap::Spare(spare) | Remap::Rebuilding(spare) => {
                    is_flawed |= !self.image.write_spare(spare, site, &self.record, index)?;
                }
            }
        }
        self.image
            .add_to_batch(&mut self.batch, (site, offset), &mut self.record);
        let is_lost = (!self.missing.is_empty() && !self.layout().shape.covers(&self.missing))
            || self.layout().tips.is_converted(site.slot);
        outcome.lost.extend(is_lost.then_some(site.lbn));
        outcome.flawed.extend(is_flawed.then_some(site.lbn));
        Ok(())
    }

    /// The states change last, so a kill leaves a sector that was unwritten still unwritten.
    fn store_all(&mut self, start: Lbn, data: &[u8], outcome: &mut WriteOutcome) -> Result<()> {
        let span = self.span_of(start, data.len())?;
        let lost_before = outcome.lost.len();
        let layout = *self.layout();
        self.batch.clear();
        for (site, sector) in layout
            .sites(span)
            .zip(data.chunks_exact(self.sector_bytes()))
        {
            self.store(site, sector, outcome)?;
        }
        self.image.write_batch(&self.batch)?;
        self.image.set_state(span, State::Written)?;
        for run in Span::runs(outcome.lost[lost_before..].iter().copied()) {
            self.image.set_state(run, State::Lost)?;
        }
        Ok(())
    }

    /// Writes at most `Image::STAGING_BYTES`, all or nothing for each sector.
    pub(super) fn store_atomically(
        &mut self,
        start: Lbn,
        data: &[u8],
        outcome: &mut WriteOutcome,
    ) -> Result<()> {
        let span = self.span_of(start, data.len())?;
        if !span
            .lbns()
            .any(|lbn| self.image.state(lbn) == State::Written)
        {
            return self.store_all(start, data, outcome);
        }
        self.image.stage(start, data)?;
        self.store_all(start, data, outcome)?;
        self.image.unstage(data.len())
    }

    /// Writes sectors, and repairs the damage that the tips come across. Otherwise new data would have
    /// less redundancy than the health says, or none. Returns the sectors that cannot be held.
    pub(super) fn store_and_verify(
        &mut self,
        start: Lbn,
        data: &[u8],
        plan: &mut Plan,
    ) -> Result<Vec<Lbn>> {
        let span = self.span_of(start, data.len())?;
        let sector_bytes = self.sector_bytes();
        // New data may rely on more remaps than the parity could make up for after a kill.
        self.save_remaps()?;
        plan.access(Op::Write, span);
        let mut outcome = WriteOutcome::default();
        let starts = span.lbns().step_by(Image::STAGING_BYTES / sector_bytes);
        for (lbn, piece) in starts.zip(data.chunks(Image::STAGING_BYTES)) {
            self.store_atomically(lbn, piece, &mut outcome)?;
        }
        plan.unused_subsectors += outcome.unused_subsectors;
        if outcome.flawed.is_empty() {
            return Ok(outcome.lost);
        }
        for &lbn in &outcome.flawed {
            let sector = &data[(lbn - start) as usize * sector_bytes..][..sector_bytes];
            self.rewrite(self.layout().site(lbn), sector)?;
        }
        let recovery = ReadRecovery {
            rewritten: outcome.flawed,
            ..ReadRecovery::default()
        };
        self.finish_repairs(recovery, plan)?;
        let lost = self.image.runs(span, State::Lost);
        Ok(lost.into_iter().flat_map(Span::lbns).collect())
    }
}

impl BlockDevice for Controller {
    fn sector_bytes(&self) -> usize {
        self.layout().shape.data_bytes()
    }

    fn sectors(&self) -> u64 {
        self.layout().geometry.sectors()
    }

    fn read(&mut self, start: Lbn, data: &mut [u8], plan: &mut Plan) -> Result<Vec<Lbn>> {
        let span = self.span_of(start, data.len())?;
        plan.access(Op::Read, span);
        self.image.will_read(span);
        let mut recovery = ReadRecovery::default();
        let mut unreadable = Vec::new();
        let sector_bytes = self.sector_bytes();
        for lbn in self.read_flawless(span, data, plan.is_untimed)? {
            let sector = &mut data[(lbn - start) as usize * sector_bytes..][..sector_bytes];
            let state = self.image.state(lbn);
            let site = self.layout().site(lbn);
            let read = state == State::Written
                && self.recover(site, sector, false, &mut recovery)?
                && self.read_through_noise(site, sector, &mut recovery)?;
            if !read {
                sector.fill(0);
                unreadable.extend((state != State::Unwritten).then_some(lbn));
            }
        }
        self.finish_repairs(recovery, plan)?;
        Ok(unreadable)
    }

    fn write(&mut self, start: Lbn, data: &[u8], plan: &mut Plan) -> Result<Vec<Lbn>> {
        self.image.reserve(self.span_of(start, data.len())?)?;
        self.store_and_verify(start, data, plan)
    }

    fn flush(&mut self) -> Flush {
        match self.image.check_room().and_then(|()| self.save_table()) {
            Ok(()) => self.image.flush(),
            Err(error) => Box::new(|| Err(error)),
        }
    }

    fn discard(&mut self, span: Span) -> Result<()> {
        self.image.set_state(self.within(span)?, State::Unwritten)
    }

    fn mark_lost(&mut self, span: Span) -> Result<()> {
        self.image.set_state(self.within(span)?, State::Lost)
    }

    fn set_feature(&mut self, feature: Feature, is_set: bool) -> Result<()> {
        self.image.set_feature(feature, is_set)
    }

    fn bad_sectors(&self) -> Vec<Span> {
        self.find_bad_sectors()
    }

    fn bad_sectors_version(&self) -> u64 {
        self.spares_version
    }

    fn subregion(&self, lbn: Lbn) -> Option<Subregion> {
        Some(self.layout().geometry.subregion(lbn))
    }

    fn sectors_in_column(&self, lbn: Lbn) -> u64 {
        self.layout().geometry.column_end(lbn) - lbn
    }

    fn sectors_per_row(&self) -> u64 {
        self.layout().geometry.sectors_per_row
    }

    /// Sectors share their tip groups when they have the same slot on cylinders of the same parity.
    fn fail_together(&self, a: Span, b: Span) -> bool {
        let groups = |lbn| {
            let site = self.layout().site(lbn);
            (site.cylinder % 2, site.slot)
        };
        let of_a: Vec<_> = a.lbns().map(groups).collect();
        b.lbns().any(|lbn| of_a.contains(&groups(lbn)))
    }
}
