//! What a simulation runs on.

use crate::{
    Parameters, Result,
    model::{DISK_SECTORS, Disk, Drive, Geometry, Op, Sled, Span},
    timing::{Access, Plan},
};

#[derive(Debug, Clone)]
pub(crate) enum Machine {
    Sled(Parameters),
    Disk(Disk),
}

/// A machine that is ready to turn requests into plans.
pub(super) struct Planner {
    pub sectors: u64,
    pub sector_bytes: u64,
    /// Of a sled by itself.
    pub geometry: Option<Geometry>,
}

impl Machine {
    pub(super) fn build(&self) -> Result<(Planner, Vec<Drive>)> {
        Ok(match self {
            Self::Sled(parameters) => {
                let sled = Sled::new(parameters)?;
                let g = *sled.geometry();
                (
                    Planner {
                        sectors: g.sectors(),
                        sector_bytes: g.sector_bytes,
                        geometry: Some(g),
                    },
                    vec![sled.into()],
                )
            }
            Self::Disk(disk) => (
                Planner {
                    sectors: DISK_SECTORS,
                    sector_bytes: 512,
                    geometry: None,
                },
                vec![Drive::Disk(disk.clone())],
            ),
        })
    }

    pub fn sector_bytes(&self) -> Result<u64> {
        Ok(self.build()?.0.sector_bytes)
    }
}

impl Planner {
    pub fn plan(&mut self, op: Op, span: Span, plan: &mut Plan) -> Result<()> {
        plan.add(Access { sled: 0, op, span });
        Ok(())
    }
}
