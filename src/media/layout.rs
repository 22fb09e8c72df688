//! Where everything lies in the image file: a pure function of the device's parameters.

#![deny(clippy::cast_possible_truncation)]

use super::{
    features::Feature,
    record_fields::Fields,
    tip_array::{TipArray, TipId},
};
use crate::{
    ecc::Shape,
    error::{Error, Result},
    model::{Geometry, Lbn, MAX_STORED_SECTOR_BYTES, Parameters, STRIPE_TIPS, Span},
};

/// The same on every host. It divides the page of each, so what fits one of these fits one of the host's.
const FORMAT_PAGE_BYTES: u64 = 4096;

/// The parts of the file start at multiples of this, and so of the host's page.
const ALIGNMENT: u64 = 2 << 20;

/// The place of a record that is kept twice, `stride` bytes apart.
#[derive(Debug, Clone, Copy)]
pub(super) struct RecordSlot {
    pub offset: u64,
    pub bytes: usize,
    pub stride: u64,
}

pub(super) const HEADER: RecordSlot = RecordSlot {
    offset: 0,
    bytes: 60 << 10,
    stride: ALIGNMENT,
};
pub(super) const GENERATION: u64 = 60 << 10;
pub(super) const DAMAGE: RecordSlot = RecordSlot {
    offset: 64 << 10,
    bytes: 704 << 10,
    stride: ALIGNMENT,
};
pub(super) const TIP_TABLE: RecordSlot = RecordSlot {
    offset: 768 << 10,
    bytes: 1280 << 10,
    stride: ALIGNMENT,
};
pub(super) const STAGING: u64 = 2 * ALIGNMENT;
const STAGING_AREA_BYTES: u64 = 68 << 10;

/// The sector states are stored in cells: two bits for each sector, and a checksum.
pub(super) const CELL_BYTES: usize = 64;
pub(super) const PAYLOAD_BYTES: usize = CELL_BYTES - 4;
pub(super) const SECTORS_PER_CELL: u64 = 4 * PAYLOAD_BYTES as u64;

/// The size of one copy of the sector states.
pub(super) fn state_bytes(sectors: u64) -> u64 {
    sectors.div_ceil(SECTORS_PER_CELL) * CELL_BYTES as u64
}

const MAX_SECTORS: u64 = 1 << 27;
const MAX_TIPS: u32 = 1 << 15;
pub(super) const MAX_SUBSECTOR_BYTES: usize = 256;

/// Of data and parity tips: as many as the widest stripes can have.
const MAX_GROUPED_TIPS: u64 = 36_864;
const MAX_FILE_BYTES: u64 = 1 << 40;

/// A sector's position of the sled, and which of the sectors at that position it is.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Site {
    pub lbn: Lbn,
    pub cylinder: u64,
    pub row: u64,
    pub slot: u64,
}

#[derive(Debug, Clone, Copy)]
pub(crate) struct ImageLayout {
    pub geometry: Geometry,
    pub shape: Shape,
    pub tips: TipArray,
    pub(super) fields: Fields,
    /// The two copies of the sector states.
    pub states: [u64; 2],
    /// Everything before this offset is reserved when the image is made.
    pub(super) records: u64,
    spares: u64,
    pub(super) file_bytes: u64,
}

/// Where a sector's record is in the file.
#[derive(Debug, Clone, Copy)]
pub(crate) struct RecordOffset(pub(super) u64);

impl ImageLayout {
    /// Fails for a device that can only be simulated, and says why.
    pub fn new(p: &Parameters) -> Result<Self> {
        let geometry = Geometry::new(p)?;
        let shape = shape_of(p, &geometry)?;
        let first_states = STAGING + STAGING_AREA_BYTES;
        let states_bytes = state_bytes(geometry.sectors()).next_multiple_of(FORMAT_PAGE_BYTES);
        let mut layout = Self {
            geometry,
            shape,
            tips: TipArray::new(shape, p.tips, p.spare_tips),
            fields: Fields::new(shape, p.servo_bits, p.compress),
            states: [first_states, first_states + states_bytes],
            records: (first_states + 2 * states_bytes).next_multiple_of(ALIGNMENT),
            spares: 0,
            file_bytes: 0,
        };
        layout.spares = layout
            .record_offset(Lbn(geometry.sectors()))
            .next_multiple_of(ALIGNMENT);
        layout.with_tips(layout.tips).ok_or_else(|| {
            unformattable("an image file has at most 1 TiB; lower spare_tips or travel_um")
        })
    }

    /// The same with other groups converted to spares. None if the file would be too large.
    pub fn with_tips(self, tips: TipArray) -> Option<Self> {
        let end = self.spares + u64::from(tips.spares_end() - tips.grouped()) * self.spare_bytes();
        let file_bytes = end.next_multiple_of(ALIGNMENT);
        (file_bytes <= MAX_FILE_BYTES).then_some(Self {
            tips,
            file_bytes,
            ..self
        })
    }

    pub fn compresses(&self) -> bool {
        self.fields.lengths.is_some()
    }

    /// What a release must know to read an image of this device.
    pub fn features(&self) -> impl Iterator<Item = Feature> + use<> {
        let shape = (!self.shape.has_whole_words()).then_some(Feature::StripeShape);
        shape
            .into_iter()
            .chain(self.compresses().then_some(Feature::Compression))
    }

    pub fn site(&self, lbn: Lbn) -> Site {
        let place = self.geometry.place(lbn);
        let per_row = self.geometry.sectors_per_row;
        Site {
            lbn,
            cylinder: place.cylinder,
            row: place.row,
            slot: place.track * per_row + lbn.0 % per_row,
        }
    }

    /// The sites of consecutive sectors, each with the offset of its record. It divides once for each row.
    pub fn sites(&self, span: Span) -> impl Iterator<Item = (Site, RecordOffset)> {
        let bytes = self.fields.bytes as u64;
        let next = move |&offset: &u64| match offset + bytes {
            end if bytes <= FORMAT_PAGE_BYTES
                && end % FORMAT_PAGE_BYTES + bytes > FORMAT_PAGE_BYTES =>
            {
                Some(end.next_multiple_of(FORMAT_PAGE_BYTES))
            }
            end => Some(end),
        };
        let in_row = |row: Span| {
            let first = self.site(row.start);
            (0..row.sectors).map(move |nth| Site {
                lbn: first.lbn + nth,
                slot: first.slot + nth,
                ..first
            })
        };
        let offsets = std::iter::successors(Some(self.record_offset(span.start)), next);
        span.cut_at(self.geometry.sectors_per_row)
            .flat_map(in_row)
            .zip(offsets.map(RecordOffset))
    }

    /// The site and the subsector index of what a data or parity tip holds at a position.
    pub fn site_under(&self, tip: TipId, cylinder: u64, row: u64) -> (Site, usize) {
        let (slot, index) = self.tips.position_of(tip, cylinder);
        let lbn = self.geometry.lbn(cylinder, row, slot);
        (
            Site {
                lbn,
                cylinder,
                row,
                slot,
            },
            index,
        )
    }

    /// Records are in sector order. Those that fit a page never straddle two.
    pub(super) fn record_offset(&self, lbn: Lbn) -> u64 {
        let bytes = self.fields.bytes as u64;
        self.records
            + match FORMAT_PAGE_BYTES / bytes {
                0 => lbn.0 * bytes,
                per_page => lbn.0 / per_page * FORMAT_PAGE_BYTES + lbn.0 % per_page * bytes,
            }
    }

    /// What one spare holds in all.
    pub(super) fn spare_bytes(&self) -> u64 {
        self.geometry.cylinders
            * self.geometry.rows_per_track
            * self.fields.spare_subsector_bytes() as u64
    }

    /// Where the data bytes are that `tip` holds at a position of the sled.
    pub fn data_offset(&self, tip: TipId, cylinder: u64, row: u64) -> u64 {
        if let Some(nth_spare) = tip.0.checked_sub(self.tips.grouped()) {
            let position = cylinder * self.geometry.rows_per_track + row;
            let start = self.spares + u64::from(nth_spare) * self.spare_bytes();
            return start + position * self.fields.spare_subsector_bytes() as u64;
        }
        let (site, index) = self.site_under(tip, cylinder, row);
        self.record_offset(site.lbn) + self.shape.bytes_of(index).start as u64
    }
}

pub(crate) fn shape_of(p: &Parameters, geometry: &Geometry) -> Result<Shape> {
    let bytes = p.sector_bytes as usize;
    let tips = (p.active_tips / p.sector_parallelism) as usize;
    if p.sector_bytes > MAX_STORED_SECTOR_BYTES || !bytes.is_power_of_two() {
        return Err(unformattable(format!(
            "sector_bytes = {bytes} does not divide a block of 4096 bytes"
        )));
    }
    if !bytes.is_multiple_of(tips) || bytes / tips > MAX_SUBSECTOR_BYTES {
        return Err(unformattable(format!(
            "sector_bytes = {bytes} on active_tips / sector_parallelism = {tips} tips does not put from 1 to {MAX_SUBSECTOR_BYTES} whole bytes under each"
        )));
    }
    let counts = p.tip_counts();
    if !(STRIPE_TIPS as u64..=MAX_TIPS.into()).contains(&counts.data)
        || counts.data + counts.parity > MAX_GROUPED_TIPS
    {
        return Err(unformattable(format!(
            "an image has from {STRIPE_TIPS} to {MAX_TIPS} data tips, and at most {MAX_GROUPED_TIPS} with the parity tips; change tips"
        )));
    }
    if geometry.sectors() > MAX_SECTORS {
        return Err(unformattable(format!(
            "it has {} sectors and an image at most {MAX_SECTORS}; lower travel_um or raise bit_nm",
            geometry.sectors()
        )));
    }
    let stripe_tips = tips.min(STRIPE_TIPS);
    Ok(Shape {
        stripes: tips / stripe_tips,
        stripe_tips,
        subsector_bytes: bytes / tips,
        parity_tips: p.parity_tips as usize,
    })
}

fn unformattable(reason: impl std::fmt::Display) -> Error {
    Error::invalid(format!(
        "this device cannot be made into an image: {reason}"
    ))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn five_default_sectors_fit_a_page() {
        let layout = ImageLayout::new(&Parameters::default()).unwrap();
        let offset = |lbn| layout.record_offset(Lbn(lbn)) - layout.records;
        assert_eq!([1, 4, 5].map(offset), [773, 3092, 4096]);
    }

    #[test]
    fn no_two_subsectors_share_a_byte() {
        for (name, travel_um) in [("g2", 8), ("ibm", 12)] {
            let parameters = Parameters::preset(name)
                .unwrap()
                .set("travel_um", travel_um);
            let layout = ImageLayout::new(&parameters.unwrap()).unwrap();
            let g = layout.geometry;
            let mut offsets = Vec::new();
            for tip in (0..layout.tips.physical()).map(TipId) {
                for position in 0..g.cylinders * g.rows_per_track {
                    offsets.push(layout.data_offset(
                        tip,
                        position % g.cylinders,
                        position / g.cylinders,
                    ));
                }
            }
            offsets.push(layout.file_bytes);
            offsets.sort_unstable();
            assert!(offsets[0] >= layout.records && offsets.last() == Some(&layout.file_bytes));
            assert!(
                offsets
                    .windows(2)
                    .all(|w| w[1] - w[0] >= layout.shape.subsector_bytes as u64)
            );
        }
    }

    #[test]
    fn sites_in_order_are_those_that_each_sector_has_alone() {
        for name in ["g1", "g2", "g3", "ibm"] {
            let layout = ImageLayout::new(&Parameters::preset(name).unwrap()).unwrap();
            let span = Span::new(Lbn(13), 3 * layout.geometry.sectors_per_cylinder());
            let alone = span
                .lbns()
                .map(|lbn| (layout.site(lbn), layout.record_offset(lbn)));
            assert!(
                layout
                    .sites(span)
                    .map(|(site, offset)| (site, offset.0))
                    .eq(alone),
                "{name}"
            );
        }
    }

    #[test]
    fn a_device_that_cannot_be_stored_is_told_why() {
        let cases = [
            ("sector_bytes", 8192),
            ("sector_bytes", 32),
            ("sector_parallelism", 8),
            ("travel_um", 1000),
        ];
        for (key, value) in cases {
            let error =
                ImageLayout::new(&Parameters::default().set(key, value).unwrap()).unwrap_err();
            assert!(error.to_string().contains(key), "{error}");
        }
    }
}
