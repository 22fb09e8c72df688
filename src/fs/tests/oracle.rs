//! A real device wrapped in an oracle, which knows what each sector should hold and therefore
//! which sectors are beyond the code.

use std::collections::{BTreeMap, BTreeSet};

use rand_pcg::Pcg64Mcg;

use crate::{
    device::{BlockDevice, Controller, Member, unflushed::UnflushedWrites},
    error::Result,
    media::{Flush, State},
    model::{Lbn, Span, Subregion},
    timing::Plan,
};

#[derive(Default)]
pub struct Expected {
    seed: u64,
    written: BTreeMap<Lbn, Vec<u8>>,
    /// Sectors that were lost for a reason, and have not been written since.
    known_lost: BTreeSet<Lbn>,
    /// None is a lost sector.
    unflushed: UnflushedWrites<Lbn, Option<Vec<u8>>>,
    /// The losses that reads and writes have run into.
    pub losses: u64,
    /// Takes a check out of the read path: lost sectors pass for read.
    hides_losses: bool,
}

impl Expected {
    pub fn new(seed: u64, hides_losses: bool) -> Self {
        Self {
            seed,
            hides_losses,
            ..Self::default()
        }
    }
}

pub struct Oracle {
    pub device: Controller,
    pub expected: Expected,
}

impl Oracle {
    fn check_losses(&mut self, lost: impl IntoIterator<Item = Lbn>) {
        let expected = &mut self.expected;
        let parity = self.device.header().parameters.parity_tips as usize;
        for lbn in lost
            .into_iter()
            .filter(|&lbn| expected.known_lost.insert(lbn))
        {
            let needed = self.device.parity_needed(lbn, &expected.written[&lbn]);
            assert!(
                needed > parity,
                "seed {}: {lbn:?} is lost, and needs only {needed} parity",
                expected.seed
            );
        }
    }

    /// Judges the sectors that the controller has given up by itself.
    pub fn check_all_losses(&mut self) {
        let lost = self.device.runs(self.device.everything(), State::Lost);
        self.check_losses(lost.into_iter().flat_map(Span::lbns));
    }

    /// A written sector that has the least parity left, and how much of it damage has used up.
    pub fn weakest_sector(&mut self) -> (Lbn, usize) {
        let written = self.device.runs(self.device.everything(), State::Written);
        let used = |lbn: Lbn| {
            (
                lbn,
                self.device.parity_needed(lbn, &self.expected.written[&lbn]),
            )
        };
        let each = written.into_iter().flat_map(Span::lbns).map(used);
        each.max_by_key(|&(lbn, used)| (used, lbn.0.wrapping_mul(0x9e37_79b9_7f4a_7c15)))
            .unwrap()
    }

    /// Takes back some of the writes since the last flush.
    pub fn cut_power(&mut self, random: &mut Pcg64Mcg) {
        for (lbn, old) in self.expected.unflushed.cut_power([0.5; 2], random) {
            match old {
                Some(old) => _ = self.write(lbn, &old, &mut Plan::default()).unwrap(),
                None => self.mark_lost(Span::new(lbn, 1)).unwrap(),
            }
        }
        self.expected.unflushed.flush();
    }
}

impl BlockDevice for Oracle {
    fn sector_bytes(&self) -> usize {
        self.device.sector_bytes()
    }

    fn sectors(&self) -> u64 {
        self.device.sectors()
    }

    fn read(&mut self, start: Lbn, data: &mut [u8], plan: &mut Plan) -> Result<Vec<Lbn>> {
        let lost = self.device.read(start, data, plan)?;
        self.expected.losses += lost.len() as u64;
        self.check_losses(lost.iter().copied());
        Ok(if self.expected.hides_losses {
            Vec::new()
        } else {
            lost
        })
    }

    fn write(&mut self, start: Lbn, data: &[u8], plan: &mut Plan) -> Result<Vec<Lbn>> {
        let expected = &mut self.expected;
        let sectors = (start.0..)
            .map(Lbn)
            .zip(data.chunks(self.device.sector_bytes()));
        expected.unflushed.note_write(sectors.map(|(lbn, sector)| {
            let old = expected
                .written
                .insert(lbn, sector.to_vec())
                .unwrap_or(vec![0; sector.len()]);
            let was_lost = expected.known_lost.remove(&lbn);
            (lbn, Some(old).filter(|_| !was_lost))
        }));
        let lost = self.device.write(start, data, plan)?;
        self.expected.losses += lost.len() as u64;
        self.check_losses(lost.iter().copied());
        Ok(lost)
    }

    fn flush(&mut self) -> Flush {
        self.expected.unflushed.flush();
        self.device.flush()
    }

    fn discard(&mut self, span: Span) -> Result<()> {
        self.expected.known_lost.retain(|lbn| !span.contains(*lbn));
        self.device.discard(span)
    }

    fn mark_lost(&mut self, span: Span) -> Result<()> {
        self.expected.known_lost.extend(span.lbns());
        self.device.mark_lost(span)
    }

    fn bad_sectors(&self) -> Vec<Span> {
        self.device.bad_sectors()
    }

    fn bad_sectors_version(&self) -> u64 {
        self.device.bad_sectors_version()
    }

    fn subregion(&self, lbn: Lbn) -> Option<Subregion> {
        self.device.subregion(lbn)
    }

    fn sectors_per_row(&self) -> u64 {
        self.device.sectors_per_row()
    }

    fn fail_together(&self, a: Span, b: Span) -> bool {
        self.device.fail_together(a, b)
    }
}
