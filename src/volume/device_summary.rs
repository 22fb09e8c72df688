//! The figures that follow from a device's parameters.

use serde::Serialize;

use crate::{
    ecc::STRIPE_TIPS,
    error::Result,
    model::{Parameters, Sled},
};

#[derive(Serialize)]
pub(crate) struct DeviceSummary {
    pub parameters: Parameters,
    pub sectors: u64,
    pub capacity_bytes: u64,
    pub cylinders: u64,
    pub tracks_per_cylinder: u64,
    pub rows_per_track: u64,
    pub sectors_per_row: u64,
    pub physical_tips: u64,
    pub streaming_mb_per_s: f64,
}

impl DeviceSummary {
    pub fn new(parameters: Parameters) -> Result<Self> {
        let sled = Sled::new(&parameters)?;
        let (g, p) = (sled.geometry(), &parameters);
        let stripes = u64::from(p.tips).div_ceil(STRIPE_TIPS as u64);
        Ok(Self {
            sectors: g.sectors(),
            capacity_bytes: g.capacity_bytes(),
            cylinders: g.cylinders,
            tracks_per_cylinder: g.tracks_per_cylinder,
            rows_per_track: g.rows_per_track,
            sectors_per_row: g.sectors_per_row,
            physical_tips: u64::from(p.tips)
                + stripes * u64::from(p.parity_tips)
                + u64::from(p.spare_tips),
            streaming_mb_per_s: sled.streaming_mb_per_s(),
            parameters,
        })
    }
}
