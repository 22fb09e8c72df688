//! What a simulation runs on. Enclosures and hybrids are the mount's own, over members that store
//! nothing.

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
    /// Without a sled, the cache is RAM and takes no time.
    Hybrid(Option<Parameters>, Hybrid, Disk),
}

enum SimulatedArray {
    None,
    Enclosure(Box<RaidDevice<NullDevice>>),
    Hybrid(Box<HybridDevice<NullDevice, NullDevice>>),
}

/// A machine that is ready to turn requests into plans.
pub(super) struct Planner {
    pub sectors: u64,
    pub sector_bytes: u64,
    /// Of a sled by itself.
    pub geometry: Option<Geometry>,
    array: SimulatedArray,
    bytes: Vec<u8>,
}

fn null_device(sled: &Sled) -> NullDevice {
    NullDevice {
        sectors: sled.geometry().sectors(),
        sector_bytes: sled.geometry().sector_bytes as usize,
        takes_time: true,
        generation: 0,
    }
}

impl Machine {
    pub(super) fn build(&self) -> Result<(Planner, Vec<Drive>)> {
        let (disk_sectors, mut geometry) = (
            NullDevice {
                sectors: DISK_SECTORS,
                sector_bytes: 512,
                takes_time: true,
                generation: 0,
            },
            None,
        );
        let (size, array, drives) = match self {
            Self::Sled(parameters) => {
                let sled = Sled::new(parameters)?;
                geometry = Some(*sled.geometry());
                (null_device(&sled), SimulatedArray::None, vec![sled.into()])
            }
            Self::Disk(disk) => (
                disk_sectors,
                SimulatedArray::None,
                vec![Drive::Disk(disk.clone())],
            ),
            Self::Enclosure(parameters, shape) => {
                let (sled, count) = (Sled::new(parameters)?, shape.files()?);
                let device = RaidDevice::new(
                    shape,
                    *sled.geometry(),
                    vec![null_device(&sled); count],
                    None,
                )?;
                (
                    NullDevice {
                        sectors: device.sectors(),
                        ..null_device(&sled)
                    },
                    SimulatedArray::Enclosure(device.into()),
                    vec![sled.into(); count],
                )
            }
            Self::Hybrid(parameters, shape, disk) => {
                let sled = parameters.as_ref().map(Sled::new).transpose()?;
                let fast = sled.as_ref().map_or(
                    NullDevice {
                        takes_time: false,
                        ..disk_sectors
                    },
                    null_device,
                );
                let (device, disk) = (
                    HybridDevice::open(shape, fast.sectors, Some(fast), disk_sectors, None, false)?,
                    Drive::Disk(disk.clone()),
                );
                (
                    disk_sectors,
                    SimulatedArray::Hybrid(device.into()),
                    vec![sled.map_or(disk.clone(), Drive::from), disk],
                )
            }
        };
        Ok((
            Planner {
                sectors: size.sectors,
                sector_bytes: size.sector_bytes as u64,
                geometry,
                array,
                bytes: Vec::new(),
            },
            drives,
        ))
    }

    /// The parameters of its sleds, or the default ones.
    pub(super) fn sled(&self) -> Parameters {
        match self {
            Self::Sled(sled) | Self::Enclosure(sled, _) | Self::Hybrid(Some(sled), ..) => {
                sled.clone()
            }
            _ => Parameters::default(),
        }
    }

    pub fn sector_bytes(&self) -> Result<u64> {
        Ok(self.build()?.0.sector_bytes)
    }
}

impl Planner {
    pub fn plan(&mut self, op: Op, span: Span, plan: &mut Plan) -> Result<()> {
        let device: &mut dyn BlockDevice = match &mut self.array {
            SimulatedArray::None => {
                plan.access(op, span);
                return Ok(());
            }
            SimulatedArray::Enclosure(device) => &mut **device,
            SimulatedArray::Hybrid(device) => &mut **device,
        };
        for piece in span.cut_at(PIECE_BYTES / self.sector_bytes) {
            self.bytes
                .resize((piece.sectors * self.sector_bytes) as usize, 0);
            match op {
                Op::Read => device.read(piece.start, &mut self.bytes, plan),
                Op::Write => device.write(piece.start, &self.bytes, plan),
            }?;
        }
        Ok(())
    }

    pub fn hybrid(&mut self) -> Option<&mut HybridDevice<NullDevice, NullDevice>> {
        if let SimulatedArray::Hybrid(device) = &mut self.array {
            Some(device)
        } else {
            None
        }
    }
}
