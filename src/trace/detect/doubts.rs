//! Why a trace's values do not fit a format that can parse its lines.

use std::fmt;

use super::sample::Values;
use crate::trace::formats::{Column, Format, Identity, Ops, SizeUnit, Syntax, Table};

/// The bits that DiskSim defines for the flags of a request.
const DISKSIM_FLAGS: u32 = 0x6000_03ff;

/// Few requests have 2 MiB, and very many have 4 KiB.
pub(super) const PAGE_BYTES: u64 = 4096;

/// Few traces have requests of half a megabyte on average.
const MAX_MEAN_SECTORS: f64 = 1024.0;

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Doubt {
    SizesLookLikeBytes,
    SizesLookLikeSectors,
    Undated,
    Flags,
    Devices,
    Times,
    NoData,
    NoDisk,
}

impl Doubt {
    /// Whether `--size-unit` settles it.
    pub fn is_about_units(self) -> bool {
        matches!(self, Self::SizesLookLikeBytes | Self::SizesLookLikeSectors)
    }
}

impl fmt::Display for Doubt {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::SizesLookLikeBytes => "its sizes would be sectors, but they look like bytes",
            Self::SizesLookLikeSectors => "its sizes would be bytes, but they look like sectors",
            Self::Undated => "its times would count from 1970, but they do not in its unit",
            Self::Flags => "its last column would be flags, but it has other numbers",
            Self::Devices => "it would have a new device on most lines",
            Self::Times => "its times would not advance",
            Self::NoData => "most of its operations would move no data",
            Self::NoDisk => "it would name no disk",
        })
    }
}

fn size_doubt(table: &Table, values: &Values) -> Option<Doubt> {
    let are_multiples = values.sizes_are_multiples_of_512()
        && (values.offsets.unaligned == 0 || values.sizes.largest >= PAGE_BYTES);
    match table.size_unit {
        _ if values.requests == 0 => None,
        SizeUnit::Sectors if are_multiples || values.mean_size() >= MAX_MEAN_SECTORS => {
            Some(Doubt::SizesLookLikeBytes)
        }
        SizeUnit::Bytes if values.mean_size() < 512.0 => Some(Doubt::SizesLookLikeSectors),
        _ => None,
    }
}

/// Devices are few, or numbered densely. Addresses and times in their column are neither.
fn has_scattered_devices(values: &Values) -> bool {
    let count = values.devices.len() as u64;
    let numbers = values
        .devices
        .iter()
        .filter_map(|name| name.parse::<u64>().ok());
    let largest = numbers.max().unwrap_or(0);
    // Tencent's writes, read as DiskSim's, all have one sector.
    let is_many = 2 * count > values.requests && (count >= 3 || values.sizes.largest == 1);
    is_many && largest >= 4 * count.max(16)
}

fn table_doubts(format: &Format, table: &Table, values: &Values) -> Vec<Doubt> {
    let times = values.times();
    let is_dated = format
        .time_unit
        .is_some_and(|unit| times.dated_unit() == Some(unit));
    let has_odd_flags =
        values.flags & !DISKSIM_FLAGS != 0 || (values.flags > 1 && values.sizes.largest == 1);
    let stands_still =
        values.requests > 1 && (times.mean_gap == 0.0 || 4 * values.steps_back > values.requests);
    let has_unnamed =
        table.columns.first() == Some(&Column::Time) && values.width > table.columns.len();
    let doubts = [
        (
            table.identity == Identity::Dated && values.requests > 0 && !is_dated,
            Doubt::Undated,
        ),
        (has_odd_flags, Doubt::Flags),
        (
            table.identity == Identity::Common && has_scattered_devices(values),
            Doubt::Devices,
        ),
        (has_unnamed && stands_still, Doubt::Times),
        (
            table.ops == Ops::Scsi && values.without_data > values.requests,
            Doubt::NoData,
        ),
    ];
    let held = doubts
        .into_iter()
        .filter_map(|(holds, doubt)| holds.then_some(doubt));
    held.chain(size_doubt(table, values)).collect()
}

pub(super) fn doubts(format: &Format, values: &Values) -> Vec<Doubt> {
    match &format.syntax {
        Syntax::Table(table) => table_doubts(format, table, values),
        Syntax::Biosnoop if values.devices.iter().eq(["?"]) => vec![Doubt::NoDisk],
        _ => Vec::new(),
    }
}
