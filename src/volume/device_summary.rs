//! The figures that follow from a device's parameters.

use serde::Serialize;

use crate::{
    ecc::CHECK_BITS,
    error::Result,
    media::ImageLayout,
    model::{DISK_SECTORS, DiskParameters, Parameters, Sled},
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
    /// Of the physical tips.
    pub parity_tip_share: f64,
    pub spare_tip_share: f64,
    pub streaming_mb_per_s: f64,
    /// Where an image of the device differs from its parameters.
    pub notes: Vec<String>,
}

fn notes_on_image(parameters: &Parameters) -> Vec<String> {
    let stored = parameters.as_stored();
    let Ok(layout) = ImageLayout::new(&stored) else {
        return Vec::new();
    };
    let subsector_bits = 8 * layout.shape.subsector_bytes;
    let stored_overhead = CHECK_BITS as f64 / subsector_bits as f64;
    let notes = [
        (stored != *parameters).then(|| {
            format!(
                "an image stores each sector as {} of 4096 bytes, side by side in its row; capacity and timing stay",
                parameters.sector_bytes / stored.sector_bytes
            )
        }),
        (stored_overhead != parameters.ecc_overhead).then(|| {
            format!(
                "capacity and timing count ecc_overhead = {}, but an image stores {CHECK_BITS} check bits for {subsector_bits} data bits, which is {stored_overhead}",
                parameters.ecc_overhead
            )
        }),
    ];
    notes.into_iter().flatten().collect()
}

impl DeviceSummary {
    pub fn new(parameters: Parameters) -> Result<Self> {
        let sled = Sled::new(&parameters)?;
        let g = sled.geometry();
        let tips = parameters.tip_counts();
        Ok(Self {
            sectors: g.sectors(),
            capacity_bytes: g.capacity_bytes(),
            cylinders: g.cylinders,
            tracks_per_cylinder: g.tracks_per_cylinder,
            rows_per_track: g.rows_per_track,
            sectors_per_row: g.sectors_per_row,
            physical_tips: tips.all(),
            parity_tip_share: tips.parity_share(),
            spare_tip_share: tips.spare_share(),
            notes: notes_on_image(&parameters),
            streaming_mb_per_s: sled.streaming_mb_per_s(),
            parameters,
        })
    }
}

#[derive(Serialize)]
pub(crate) struct DiskSummary {
    pub parameters: DiskParameters,
    pub sectors: u64,
    pub capacity_bytes: u64,
}

impl DiskSummary {
    pub fn new(parameters: DiskParameters) -> Self {
        Self {
            parameters,
            sectors: DISK_SECTORS,
            capacity_bytes: 512 * DISK_SECTORS,
        }
    }
}
