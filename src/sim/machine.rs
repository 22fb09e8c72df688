//! What a simulation runs on. Enclosures and hybrids are the mount's own, over members that store
//! nothing.

use crate::{
    array::{Enclosure, Hybrid, HybridDevice, RaidDevice},
    device::{BlockDevice, Hollow},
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

enum Controller {
    None,
    Enclosure(Box<RaidDevice<Hollow>>),
    Hybrid(Box<HybridDevice<Hollow, Hollow>>),
}

/// A machine that is ready to turn requests into plans.
pub(super) struct Planner {
    pub sectors: u64,
    pub sector_bytes: u64,
    /// Of a sled by itself.
    pub geometry: Option<Geometry>,
    controller: Controller,
    bytes: Vec<u8>,
}

fn hollow(sled: &Sled) -> Hollow {
    Hollow {
        sectors: sled.geometry().sectors(),
        sector_bytes: sled.geometry().sector_bytes as usize,
        takes_time: true,
        stamp: 0,
    }
}

impl Machine {
    pub(super) fn build(&self) -> Result<(Planner, Vec<Drive>)> {
        let (disk_sectors, mut geometry) = (
            Hollow {
                sectors: DISK_SECTORS,
                sector_bytes: 512,
                takes_time: true,
                stamp: 0,
            },
            None,
        );
        let (size, controller, drives) = match self {
            Self::Sled(parameters) => {
                let sled = Sled::new(parameters)?;
                geometry = Some(*sled.geometry());
                (hollow(&sled), Controller::None, vec![sled.into()])
            }
            Self::Disk(disk) => (
                disk_sectors,
                Controller::None,
                vec![Drive::Disk(disk.clone())],
            ),
            Self::Enclosure(parameters, shape) => {
                let (sled, count) = (Sled::new(parameters)?, shape.files()?);
                let device =
                    RaidDevice::new(shape, *sled.geometry(), vec![hollow(&sled); count], None)?;
                (
                    Hollow {
                        sectors: device.sectors(),
                        ..hollow(&sled)
                    },
                    Controller::Enclosure(device.into()),
                    vec![sled.into(); count],
                )
            }
            Self::Hybrid(parameters, shape, disk) => {
                let sled = parameters.as_ref().map(Sled::new).transpose()?;
                let fast = sled.as_ref().map_or(
                    Hollow {
                        takes_time: false,
                        ..disk_sectors
                    },
                    hollow,
                );
                let (device, disk) = (
                    HybridDevice::open(shape, fast.sectors, Some(fast), disk_sectors, None, false)?,
                    Drive::Disk(disk.clone()),
                );
                (
                    disk_sectors,
                    Controller::Hybrid(device.into()),
                    vec![sled.map_or(disk.clone(), Drive::from), disk],
                )
            }
        };
        Ok((
            Planner {
                sectors: size.sectors,
                sector_bytes: size.sector_bytes as u64,
                geometry,
                controller,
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
        let device: &mut dyn BlockDevice = match &mut self.controller {
            Controller::None => {
                plan.access(op, span);
                return Ok(());
            }
            Controller::Enclosure(device) => &mut **device,
            Controller::Hybrid(device) => &mut **device,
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

    pub fn hybrid(&mut self) -> Option<&mut HybridDevice<Hollow, Hollow>> {
        if let Controller::Hybrid(device) = &mut self.controller {
            Some(device)
        } else {
            None
        }
    }
}
