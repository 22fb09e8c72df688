//! What a simulation runs on. Enclosures and hybrids are the mount's own, over members that store
//! nothing.

use super::simulated_device::{Kind, SimulatedDevice};
use crate::{
    array::{Enclosure, Hybrid, HybridDevice, RaidDevice},
    device::{BlockDevice, NullDevice},
    error::Result,
    model::{DISK_SECTORS, Disk, Drive, Geometry, Op, Parameters, Sled, Span},
    timing::Plan,
};

/// A request goes through an enclosure or a hybrid in pieces of at most this size.
const PIECE_BYTES: u64 = 64 << 20;

#[derive(Debug, Clone)]
pub(crate) enum Machine {
    Sled(Parameters),
    Disk(Disk),
    Enclosure(Parameters, Enclosure),
    Hybrid(Parameters, Hybrid, Disk),
    /// Behind a cache in RAM, which takes no time.
    Cached(Hybrid, Box<Machine>),
}

/// A machine that is ready to turn requests into plans.
pub(super) struct Planner {
    pub sectors: u64,
    pub sector_bytes: u64,
    /// Of a sled by itself.
    pub geometry: Option<Geometry>,
    pub device: SimulatedDevice,
    bytes: Vec<u8>,
}

/// The write-back cache in Hong's controller, which writes a page back when it needs the room.
pub(crate) fn controller_cache() -> Hybrid {
    Hybrid::cache()
        .mems_size(4 << 20)
        .segment(8 << 10)
        .immediate_report(false)
}

pub(super) fn null_device(sled: &Sled) -> NullDevice {
    NullDevice::new(sled.geometry().sectors(), sled.geometry().sector_bytes)
}

impl Machine {
    fn assemble(&self) -> Result<(Kind, Vec<Drive>)> {
        let disk_sectors = NullDevice::new(DISK_SECTORS, 512);
        Ok(match self {
            Self::Sled(parameters) => {
                let sled = Sled::new(parameters)?;
                (Kind::Drive(null_device(&sled)), vec![sled.into()])
            }
            Self::Disk(disk) => (Kind::Drive(disk_sectors), vec![Drive::Disk(disk.clone())]),
            Self::Enclosure(parameters, shape) => {
                let sled = Sled::new(parameters)?;
                let count = shape.files()?;
                let device = RaidDevice::new(
                    shape,
                    *sled.geometry(),
                    vec![null_device(&sled); count],
                    None,
                )?;
                (Kind::Enclosure(device.into()), vec![sled.into(); count])
            }
            Self::Hybrid(parameters, shape, disk) => {
                let sled = Sled::new(parameters)?;
                let fast = null_device(&sled);
                let slow = Kind::Drive(disk_sectors);
                let device =
                    HybridDevice::open(shape, fast.sectors, Some(fast), slow.into(), None, false)?;
                (
                    Kind::Hybrid(device.into()),
                    vec![sled.into(), Drive::Disk(disk.clone())],
                )
            }
            Self::Cached(shape, machine) => {
                let (slow, mut drives) = machine.assemble()?;
                let ram = NullDevice {
                    takes_time: false,
                    ..disk_sectors
                };
                // The RAM has a drive's number, and never an access.
                drives.insert(0, Drive::Disk(Disk::default()));
                let device =
                    HybridDevice::open(shape, ram.sectors, Some(ram), slow.into(), None, false)?;
                (Kind::Hybrid(device.into()), drives)
            }
        })
    }

    pub(super) fn build(&self) -> Result<(Planner, Vec<Drive>)> {
        let (kind, drives) = self.assemble()?;
        let device = SimulatedDevice::from(kind);
        let planner = Planner {
            sectors: device.sectors(),
            sector_bytes: device.sector_bytes() as u64,
            geometry: match &drives[..] {
                [Drive::Sled(sled)] => Some(*sled.geometry()),
                _ => None,
            },
            device,
            bytes: Vec::new(),
        };
        Ok((planner, drives))
    }

    /// The parameters of its sleds, or the default ones.
    pub(crate) fn sled(&self) -> Parameters {
        match self {
            Self::Sled(sled) | Self::Enclosure(sled, _) | Self::Hybrid(sled, ..) => sled.clone(),
            Self::Cached(_, machine) => machine.sled(),
            Self::Disk(_) => Parameters::default(),
        }
    }

    pub fn sector_bytes(&self) -> Result<u64> {
        Ok(self.build()?.0.sector_bytes)
    }
}

impl Planner {
    pub fn plan(&mut self, op: Op, span: Span, plan: &mut Plan) -> Result<()> {
        if let Kind::Drive(_) = self.device.kind {
            plan.access(op, span);
            return Ok(());
        }
        for piece in span.cut_at(PIECE_BYTES / self.sector_bytes) {
            self.bytes
                .resize((piece.sectors * self.sector_bytes) as usize, 0);
            match op {
                Op::Read => self.device.read(piece.start, &mut self.bytes, plan),
                Op::Write => self.device.write(piece.start, &self.bytes, plan),
            }?;
        }
        Ok(())
    }
}
