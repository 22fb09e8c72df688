//! Griffin's mix of small and large reads, and where each layout keeps their blocks.

use std::ops::Range;

use itertools::Itertools;
use rand::{RngExt, SeedableRng};
use rand_pcg::Pcg64Mcg;

use super::machine::Planner;
use crate::{
    error::{Error, Result},
    fs::Zone,
    model::{GRID, Lbn},
    text::named,
    units::show_size,
};

pub(crate) const SMALL_BYTES: u64 = 4 << 10;
pub(crate) const LARGE_BYTES: u64 = 400 << 10;
const SMALL_SHARE: f64 = 0.89;

/// The middle column, which has no large blocks.
const MIDDLE_SHARE: f64 = 0.2;

/// Where the layout mix finds its small and its large blocks.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum MixLayout {
    /// Both anywhere.
    Simple,
    /// Eight small blocks for each large one, the small ones together in the middle.
    OrganPipe,
    /// Small ones in the middle one of 25 columns, large ones in the outer twenty.
    Columnar,
    /// Small ones in the middle subregion, large ones in the outer twenty.
    Bipartite,
}

named!(MixLayout, "layout", { Simple => "simple", OrganPipe => "organ-pipe", Columnar => "columnar", Bipartite => "bipartite" });

/// The size of each request. Layouts need different numbers of draws for a place, so the sizes have a generator of their own.
pub(crate) fn mix_sizes(seed: u64) -> impl Iterator<Item = u64> {
    let mut random = Pcg64Mcg::seed_from_u64(seed.rotate_left(32) ^ 1);
    std::iter::repeat_with(move || match random.random_bool(SMALL_SHARE) {
        true => SMALL_BYTES,
        false => LARGE_BYTES,
    })
}

/// So many of the `blocks` around their middle.
fn middle(blocks: u64, share: f64) -> Range<u64> {
    (blocks as f64 * (1.0 - share) / 2.0) as u64..(blocks as f64 * (1.0 + share) / 2.0) as u64
}

/// As a mount packs small files: from the middle outward, first in the center and then in the rest of the middle column.
fn packed(column: Range<u64>, bytes: u64, is_centered: impl Fn(u64) -> bool) -> Result<Vec<u64>> {
    let room = (column.end - column.start) * SMALL_BYTES;
    if !(SMALL_BYTES..=room).contains(&bytes) {
        return Err(Error::invalid_option(format!(
            "--small-data {bytes} is out of range; choose from 4K to the {} of the middle column",
            show_size(room)
        )));
    }
    let origin = column.start.midpoint(column.end);
    let outward = (origin..column.end).interleave((column.start..origin).rev());
    let center = outward.clone().filter(|&block| is_centered(block));
    let all = center.chain(outward.filter(|&block| !is_centered(block)));
    Ok(all.take((bytes / SMALL_BYTES) as usize).collect())
}

/// The offset and the size of each read. Without `small_bytes`, the small blocks fill their part of the layout.
pub(super) fn mixed_reads(
    layout: MixLayout,
    small_bytes: Option<u64>,
    device: &Planner,
    seed: u64,
) -> Result<impl Iterator<Item = (u64, u64)> + use<>> {
    let blocks = device.sectors * device.sector_bytes / SMALL_BYTES;
    let sector_bytes = device.sector_bytes;
    let grid = device.geometry.filter(|grid| {
        layout == MixLayout::Bipartite && grid.rows_per_track >= GRID && grid.cylinders >= GRID
    });
    if layout == MixLayout::Bipartite && grid.is_none() {
        return Err(Error::invalid(
            "the bipartite layout needs one sled with five rows or more; choose simple, organ-pipe or columnar",
        ));
    }
    if blocks < 10 * LARGE_BYTES / SMALL_BYTES {
        return Err(Error::invalid(
            "the layout mix needs a device of 4 MB or more; raise travel_um",
        ));
    }
    // The shares of the device, around its middle, that hold the small blocks and no large ones.
    let organ_pipe = (8 * SMALL_BYTES) as f64 / (8 * SMALL_BYTES + LARGE_BYTES) as f64;
    let (small, not_large) = match (layout, small_bytes) {
        (MixLayout::Simple, _) => (1.0, 0.0),
        (MixLayout::OrganPipe, None) => (organ_pipe, organ_pipe),
        (MixLayout::OrganPipe, Some(bytes)) => (0.0, bytes as f64 / (blocks * SMALL_BYTES) as f64),
        (MixLayout::Columnar, _) => (1.0 / 25.0, MIDDLE_SHARE),
        (MixLayout::Bipartite, _) => (MIDDLE_SHARE, MIDDLE_SHARE),
    };
    let small = middle(blocks, small);
    let not_large = middle(blocks, not_large);
    let is_centered = move |block: u64| {
        let lbn = Lbn(block * SMALL_BYTES / sector_bytes);
        grid.is_none_or(|grid| Zone::of(grid.subregion(lbn)) == Zone::Center)
    };
    let packed = small_bytes
        .map(|bytes| packed(middle(blocks, MIDDLE_SHARE), bytes, is_centered))
        .transpose()?
        .filter(|_| layout != MixLayout::Simple);
    let mut random = Pcg64Mcg::seed_from_u64(!seed);
    Ok(mix_sizes(seed).map(move |bytes| {
        let mut draw = || match (bytes, &packed) {
            (SMALL_BYTES, Some(packed)) => Some(packed[random.random_range(0..packed.len())]),
            (SMALL_BYTES, None) => {
                Some(random.random_range(small.clone())).filter(|&block| is_centered(block))
            }
            _ => Some(random.random_range(0..=blocks - LARGE_BYTES / SMALL_BYTES))
                .filter(|block| !not_large.contains(block)),
        };
        // Tracks that are shorter than a block may have no block in the center.
        let block = (0..10_000).find_map(|_| draw()).unwrap_or(small.start);
        (block * SMALL_BYTES, bytes)
    }))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn small_data_is_packed_from_the_middle_and_overflows_last() {
        let blocks = |count: u64| packed(10..20, count * SMALL_BYTES, |block| block % 2 == 0);
        assert_eq!(blocks(3), Ok(vec![14, 16, 12]));
        assert_eq!(blocks(7), Ok(vec![14, 16, 12, 18, 10, 15, 13]));
        assert!(blocks(0).is_err() && blocks(11).is_err());
    }
}
