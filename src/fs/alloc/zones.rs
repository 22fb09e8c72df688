//! Which zone each block belongs to, under each layout.

use crate::{
    fs::{
        block_io::BlockIo,
        format::{
            block::{Block, BlockRange},
            parameters::Layout,
        },
    },
    model::{GRID, Lbn, Subregion},
    text::named,
};

/// A part of the sled's travel that is meant for one kind of content.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
#[non_exhaustive]
pub enum Zone {
    /// The middle subregion: metadata and small files.
    Center,
    /// The rest of the middle column: small files once the center is full.
    Overflow,
    /// The two columns on either side: large files.
    Outer,
}

named!(Zone, "zone", { Center => "center", Overflow => "overflow", Outer => "outer" });

impl Zone {
    pub(crate) fn of(subregion: Subregion) -> Self {
        match (subregion.x == GRID / 2, subregion.y == GRID / 2) {
            (true, true) => Self::Center,
            (true, false) => Self::Overflow,
            (false, _) => Self::Outer,
        }
    }

    fn of_column(column: u64) -> Self {
        match column.abs_diff(GRID * GRID / 2) {
            0 => Self::Center,
            1..=2 => Self::Overflow,
            _ => Self::Outer,
        }
    }
}

/// The device as stretches of one zone each. `simple` has the zones of `bipartite`, and ignores them.
pub(in crate::fs) struct Zones {
    stretches: Vec<(BlockRange, Zone)>,
    center_blocks: u64,
    longest_center_run: u64,
}

impl Zones {
    pub fn new(layout: Layout, io: &BlockIo) -> Self {
        let mut stretches = Vec::<(BlockRange, Zone)>::new();
        let blocks = io.blocks();
        // All sectors of a row share their subregion, which saves most of the asking.
        let per_row = io.device.sectors_per_row();
        let mut row = (0..0, Zone::Outer);
        let per_block = io.span(BlockRange::one(Block(0))).sectors;
        let mut zone_at = |lbn: u64| {
            if !row.0.contains(&lbn) {
                let start = lbn - lbn % per_row;
                row = (
                    start..start + per_row,
                    io.device.subregion(Lbn(lbn)).map_or(Zone::Outer, Zone::of),
                );
            }
            row.1
        };
        let mut block = Block(0);
        while block.0 < blocks {
            let first = block.0 * per_block;
            let (zone, length) = match (layout, zone_at(first)) {
                (Layout::Columnar, _) => {
                    let column = block.0 * GRID * GRID / blocks;
                    (
                        Zone::of_column(column),
                        ((column + 1) * blocks).div_ceil(GRID * GRID) - block.0,
                    )
                }
                (_, Zone::Outer) => (
                    Zone::Outer,
                    (io.device.sectors_in_column(Lbn(first)) / per_block).max(1),
                ),
                (_, zone) => (zone.max(zone_at(first + per_block - 1)), 1),
            };
            match stretches.last_mut() {
                Some((run, last)) if *last == zone => run.blocks += length,
                _ => stretches.push((BlockRange::new(block, length), zone)),
            }
            block.0 += length;
        }
        let center = stretches.iter().filter(|stretch| stretch.1 == Zone::Center);
        let lengths = center.map(|stretch| stretch.0.blocks);
        Self {
            center_blocks: lengths.clone().sum(),
            longest_center_run: lengths.max().unwrap_or(0),
            stretches,
        }
    }

    pub fn center_blocks(&self) -> u64 {
        self.center_blocks
    }

    pub fn longest_center_run(&self) -> u64 {
        self.longest_center_run
    }

    /// Whether a sweep of one zone comes to `next` right after `one`.
    pub fn is_next(&self, one: BlockRange, next: BlockRange) -> bool {
        let zone_of = |block: Block| self.split(BlockRange::one(block)).next().map(|part| part.1);
        let zone = zone_of(next.start);
        let mut between = self.split(BlockRange::between(one.end(), next.start));
        one.end() == next.start
            || (one.end() < next.start
                && zone == Some(Zone::Center)
                && zone == zone_of(one.start)
                && between.all(|part| Some(part.1) != zone))
    }

    /// Cuts a run where the zone changes.
    pub fn split(&self, run: BlockRange) -> impl Iterator<Item = (BlockRange, Zone)> {
        let first = self
            .stretches
            .partition_point(|stretch| stretch.0.end() <= run.start);
        let parts = self.stretches[first..]
            .iter()
            .map(move |&(stretch, zone)| (stretch.overlap(run), zone));
        parts.take_while(|part| part.0.blocks > 0)
    }
}

/// A block that straddles two subregions counts for the outer one.
pub(in crate::fs) fn subregion_of(block: Block, io: &BlockIo) -> Option<Subregion> {
    let span = io.span(BlockRange::one(block));
    let ends = [span.start + (span.sectors - 1), span.start];
    ends.into_iter()
        .filter_map(|lbn| io.device.subregion(lbn))
        .max_by_key(|&end| Zone::of(end))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{
        array::{ArrayConfig, BackingDevice, Enclosure, Raid},
        device::Controller,
        model::Parameters,
    };

    #[test]
    fn each_block_has_the_zone_that_its_own_place_gives() {
        let scratch = tempfile::tempdir().unwrap();
        for (preset, travel_um) in [("g1", 13), ("g2", 10), ("g3", 7)] {
            let parameters = Parameters::preset(preset)
                .unwrap()
                .set("travel_um", travel_um)
                .unwrap();
            let path = scratch.path().join(preset);
            let raid = ArrayConfig::Enclosure(Enclosure::new(Raid::Five, 4));
            let (single, _image) = Controller::create(&path, &parameters).unwrap();
            let (enclosure, _files) =
                BackingDevice::create_array(&path, &parameters, raid).unwrap();
            for io in [BackingDevice::from(single), enclosure].map(BlockIo::new) {
                let all = BlockRange::new(Block(0), io.blocks());
                for layout in [Layout::Bipartite, Layout::Columnar] {
                    let expected = all.each().map(|block| match layout {
                        Layout::Columnar => Zone::of_column(block.0 * 25 / all.blocks),
                        _ => Zone::of(subregion_of(block, &io).unwrap()),
                    });
                    let zones = Zones::new(layout, &io);
                    let found = zones
                        .split(all)
                        .flat_map(|(run, zone)| run.each().map(move |_| zone));
                    assert!(found.eq(expected), "{preset} {layout}");
                }
            }
        }
    }
}
