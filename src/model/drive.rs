//! Whatever serves one request at a time: a sled or a disk.

use super::{
    address::{Lbn, Op, Span},
    disk::{DISK_SECTORS, Disk},
    energy::Energy,
    geometry::GRID,
    sled::Sled,
};

#[derive(Debug, Clone)]
pub(crate) enum Drive {
    Sled(Box<Sled>),
    Disk(Disk),
}

impl From<Sled> for Drive {
    fn from(sled: Sled) -> Self {
        Self::Sled(Box::new(sled))
    }
}

impl Drive {
    pub fn sector_bytes(&self) -> u64 {
        match self {
            Self::Sled(sled) => sled.geometry().sector_bytes,
            Self::Disk(_) => 512,
        }
    }

    /// Background work comes in pieces of this size, which bounds the wait of whoever comes next.
    pub fn sectors_per_piece(&self) -> u64 {
        match self {
            Self::Sled(sled) => sled.geometry().sectors_per_track(),
            Self::Disk(_) => 512,
        }
    }

    /// The disk's power is not modeled.
    pub fn energy_at(&self, now_ms: f64) -> Energy {
        match self {
            Self::Sled(sled) => sled.energy_at(now_ms),
            Self::Disk(_) => Energy::default(),
        }
    }

    /// A sector of the cylinder where a request that starts at `now_ms` finds the drive.
    pub fn here(&self, now_ms: f64) -> Lbn {
        match self {
            Self::Sled(sled) => {
                sled.geometry()
                    .cylinder((sled.position_at(now_ms).x - sled.geometry().x_of(0)) as u64)
                    .start
            }
            Self::Disk(disk) => disk.head(),
        }
    }

    /// The column of subregions that a sector lies in. For a disk, that is a fifth of its sectors.
    pub fn column(&self, lbn: Lbn) -> Span {
        match self {
            Self::Sled(sled) => sled.geometry().column(lbn),
            Self::Disk(_) => {
                let sectors = DISK_SECTORS.div_ceil(GRID);
                Span::new(Lbn(lbn.0 / sectors * sectors), sectors)
            }
        }
    }

    /// No request at `lbn`, or farther from [`Self::here`], is reached sooner.
    pub fn least_positioning_ms(&self, now_ms: f64, lbn: Lbn) -> f64 {
        match self {
            Self::Sled(sled) => sled.x_seek_ms(
                sled.position_at(now_ms).x,
                sled.geometry().x_of(sled.geometry().cylinder_of(lbn)),
            ),
            Self::Disk(disk) => disk.least_positioning_ms(lbn),
        }
    }

    pub fn positioning_ms(&self, now_ms: f64, op: Op, span: Span) -> f64 {
        match self {
            Self::Sled(sled) => sled.positioning_ms(sled.position_at(now_ms), span),
            Self::Disk(disk) => disk.positioning_ms(now_ms, op, span.start).1,
        }
    }
}
