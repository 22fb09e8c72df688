//! How a sector is divided among tips, and how many tips the redundancy takes.

use super::parameters::Parameters;

/// The data tips of a stripe, unless a sector has fewer.
pub(crate) const STRIPE_TIPS: usize = 64;

/// The largest sector that an image stores, which is the filesystem's block and the kernel's page.
pub(crate) const MAX_STORED_SECTOR_BYTES: u32 = 4096;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct TipCounts {
    pub data: u64,
    pub parity: u64,
    pub spare: u64,
}

impl TipCounts {
    pub fn all(self) -> u64 {
        self.data + self.parity + self.spare
    }

    pub fn parity_share(self) -> f64 {
        self.parity as f64 / self.all() as f64
    }

    pub fn spare_share(self) -> f64 {
        self.spare as f64 / self.all() as f64
    }
}

/// These take parameters that make a geometry.
impl Parameters {
    /// The same device with a larger sector cut into sectors of 4 KiB, side by side in its row. It has the
    /// same tips, rows and times.
    pub(crate) fn as_stored(&self) -> Self {
        let parts = self.sector_bytes / MAX_STORED_SECTOR_BYTES;
        let sector_parallelism = self.sector_parallelism.saturating_mul(parts);
        let is_even = self.sector_bytes.is_multiple_of(MAX_STORED_SECTOR_BYTES)
            && self.active_tips.is_multiple_of(sector_parallelism);
        match is_even {
            true => Self {
                sector_bytes: MAX_STORED_SECTOR_BYTES,
                sector_parallelism,
                ..self.clone()
            },
            false => self.clone(),
        }
    }

    /// Those of all stripes of one sector.
    pub(crate) fn parity_tips_per_sector(&self) -> u64 {
        let stored = self.as_stored().sector_parallelism;
        let stripes = u64::from(self.active_tips / stored).div_ceil(STRIPE_TIPS as u64);
        u64::from(stored / self.sector_parallelism) * stripes * u64::from(self.parity_tips)
    }

    pub(crate) fn tip_counts(&self) -> TipCounts {
        let slots = u64::from(self.tips / self.active_tips) * u64::from(self.sector_parallelism);
        TipCounts {
            data: self.tips.into(),
            parity: slots * self.parity_tips_per_sector(),
            spare: self.spare_tips.into(),
        }
    }

    /// Without the parity and the spares, which the papers' devices do not have.
    pub(crate) fn with_data_tips_only(self) -> Self {
        Self {
            parity_tips: 0,
            spare_tips: 0,
            ..self
        }
    }
}
