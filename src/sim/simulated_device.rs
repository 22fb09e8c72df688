//! A drive, an enclosure or a hybrid that stores nothing. A hybrid's slow tier may be any of them.

use crate::{
    array::{DISK, HybridDevice, RaidDevice},
    device::{BlockDevice, Member, NullDevice},
    error::Result,
    media::Flush,
    model::{Lbn, Span},
    timing::Plan,
};

type SimulatedHybrid = HybridDevice<NullDevice, SimulatedDevice>;

pub(super) enum Kind {
    Drive(NullDevice),
    Enclosure(Box<RaidDevice<NullDevice>>),
    Hybrid(Box<SimulatedHybrid>),
}

pub(super) struct SimulatedDevice {
    pub kind: Kind,
    generation: u64,
}

impl From<Kind> for SimulatedDevice {
    fn from(kind: Kind) -> Self {
        Self {
            kind,
            generation: 0,
        }
    }
}

impl SimulatedDevice {
    fn inner(&self) -> &dyn BlockDevice {
        match &self.kind {
            Kind::Drive(device) => device,
            Kind::Enclosure(device) => &**device,
            Kind::Hybrid(device) => &**device,
        }
    }

    fn inner_mut(&mut self) -> &mut dyn BlockDevice {
        match &mut self.kind {
            Kind::Drive(device) => device,
            Kind::Enclosure(device) => &mut **device,
            Kind::Hybrid(device) => &mut **device,
        }
    }

    /// The hybrid that is nearest to the disk, and the number of its first drive.
    pub fn hybrid(&mut self) -> Option<(&mut SimulatedHybrid, usize)> {
        let Kind::Hybrid(hybrid) = &mut self.kind else {
            return None;
        };
        if matches!(hybrid.tiers.disk.kind, Kind::Hybrid(_)) {
            let (inner, first) = hybrid.tiers.disk.hybrid()?;
            return Some((inner, DISK + first));
        }
        Some((hybrid, 0))
    }
}

impl BlockDevice for SimulatedDevice {
    fn sector_bytes(&self) -> usize {
        self.inner().sector_bytes()
    }

    fn sectors(&self) -> u64 {
        self.inner().sectors()
    }

    fn read(&mut self, start: Lbn, data: &mut [u8], plan: &mut Plan) -> Result<Vec<Lbn>> {
        self.inner_mut().read(start, data, plan)
    }

    fn write(&mut self, start: Lbn, data: &[u8], plan: &mut Plan) -> Result<Vec<Lbn>> {
        self.inner_mut().write(start, data, plan)
    }

    fn flush(&mut self) -> Flush {
        self.inner_mut().flush()
    }

    fn discard(&mut self, span: Span) -> Result<()> {
        self.inner_mut().discard(span)
    }

    fn mark_lost(&mut self, span: Span) -> Result<()> {
        self.inner_mut().mark_lost(span)
    }
}

impl Member for SimulatedDevice {
    fn generation(&self) -> Result<u64> {
        Ok(self.generation)
    }

    fn set_generation(&mut self, generation: u64) -> Result<()> {
        self.generation = generation;
        Ok(())
    }
}
