//! Where each sector lies under the tips: cylinders, tracks, rows and subregions.

use super::{
    address::{Lbn, Span},
    parameters::Parameters,
};
use crate::error::{Error, Result};

/// Subregions along each side of the sled's travel.
pub(crate) const GRID: u64 = 5;

/// Keeps every product of sectors and bytes far inside 64 bits.
const MAX_CAPACITY_BYTES: f64 = 1e15;

/// Decimal parameters are not exact in binary: 100 µm / 40 nm must give 2500, not 2499.
const ROUNDING_SLACK: f64 = 1e-7;

/// The shape of a device whose parameters fit each other.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Geometry {
    pub cylinders: u64,
    pub tracks_per_cylinder: u64,
    pub rows_per_track: u64,
    pub sectors_per_row: u64,
    pub sector_bytes: u64,
    /// The data tips that one sector lies on.
    pub tips_per_sector: u64,
    /// From the start of one row to the start of the next.
    pub pitch_bits: u64,
    pub servo_bits: u64,
    pub bidirectional: bool,
}

/// Where one sector lies.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Place {
    pub cylinder: u64,
    pub track: u64,
    /// Counted from the low end of the sled, whichever way the track runs.
    pub row: u64,
    /// Whether sector numbers rise as rows fall.
    pub backward: bool,
}

/// One cell of the 5 × 5 grid over the sled's travel.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Subregion {
    pub x: u64,
    pub y: u64,
}

impl Geometry {
    pub fn new(p: &Parameters) -> Result<Self> {
        p.check_ranges()?;
        let tracks = divide(("tips", p.tips), ("active_tips", p.active_tips))?;
        let tips_per_sector = divide(
            ("active_tips", p.active_tips),
            ("sector_parallelism", p.sector_parallelism),
        )?;
        let cylinders = (p.travel_um * 1000.0 / p.bit_nm + ROUNDING_SLACK) as u64;
        let coded_bits = 8.0 * f64::from(p.sector_bytes) * (1.0 + p.ecc_overhead);
        let subsector_bits = (coded_bits / tips_per_sector as f64 - ROUNDING_SLACK).ceil() as u64;
        let servo_bits = u64::from(p.servo_bits);
        let pitch_bits = subsector_bits + servo_bits + u64::from(p.gap_bits);
        let rows = cylinders.saturating_sub(servo_bits) / pitch_bits;
        if rows == 0 {
            return Err(Error::invalid(format!(
                "travel_um = {} holds {cylinders} bits of bit_nm = {}, and one row needs {}; \
                 raise travel_um or lower sector_bytes",
                p.travel_um,
                p.bit_nm,
                pitch_bits + servo_bits
            )));
        }
        let row_bytes = f64::from(p.sector_parallelism) * f64::from(p.sector_bytes);
        if (cylinders * rows) as f64 * tracks as f64 * row_bytes > MAX_CAPACITY_BYTES {
            return Err(Error::invalid(
                "the device would hold more than a petabyte; lower travel_um or tips, or raise bit_nm",
            ));
        }
        Ok(Self {
            cylinders,
            tracks_per_cylinder: tracks,
            rows_per_track: rows,
            sectors_per_row: p.sector_parallelism.into(),
            sector_bytes: p.sector_bytes.into(),
            tips_per_sector,
            pitch_bits,
            servo_bits,
            bidirectional: p.bidirectional,
        })
    }

    pub fn sectors_per_track(&self) -> u64 {
        self.rows_per_track * self.sectors_per_row
    }

    pub fn sectors_per_cylinder(&self) -> u64 {
        self.tracks_per_cylinder * self.sectors_per_track()
    }

    pub fn sectors(&self) -> u64 {
        self.cylinders * self.sectors_per_cylinder()
    }

    pub fn capacity_bytes(&self) -> u64 {
        self.sectors() * self.sector_bytes
    }

    pub fn cylinder(&self, cylinder: u64) -> Span {
        let sectors = self.sectors_per_cylinder();
        Span::new(Lbn(cylinder * sectors), sectors)
    }

    pub fn cylinder_of(&self, lbn: Lbn) -> u64 {
        lbn.0 / self.sectors_per_cylinder()
    }

    pub fn place(&self, lbn: Lbn) -> Place {
        let device_track = lbn.0 / self.sectors_per_track();
        let nth_row = lbn.0 % self.sectors_per_track() / self.sectors_per_row;
        Place {
            cylinder: device_track / self.tracks_per_cylinder,
            track: device_track % self.tracks_per_cylinder,
            row: self.along(device_track, nth_row),
            backward: self.runs_backward(device_track),
        }
    }

    /// The sectors under all tips at one position of the sled each have a *slot*. This is the one in
    /// `slot` when the sled is at `cylinder` and `row`.
    pub fn lbn(&self, cylinder: u64, row: u64, slot: u64) -> Lbn {
        let device_track = cylinder * self.tracks_per_cylinder + slot / self.sectors_per_row;
        let device_row = device_track * self.rows_per_track + self.along(device_track, row);
        Lbn(device_row * self.sectors_per_row + slot % self.sectors_per_row)
    }

    fn runs_backward(&self, device_track: u64) -> bool {
        self.bidirectional && device_track % 2 == 1
    }

    /// Converts between a row and its turn in the track's numbering, either way.
    fn along(&self, device_track: u64, row: u64) -> u64 {
        if self.runs_backward(device_track) {
            self.rows_per_track - 1 - row
        } else {
            row
        }
    }

    /// In bits from the center.
    pub fn x_of(&self, cylinder: u64) -> i64 {
        cylinder as i64 - (self.cylinders / 2) as i64
    }

    /// The low edge of a row, in bits from the center.
    pub fn y_of(&self, row: u64) -> i64 {
        let used_bits = self.rows_per_track * self.pitch_bits + self.servo_bits;
        (row * self.pitch_bits) as i64 - (used_bits / 2) as i64
    }

    /// The column of subregions that holds `lbn`.
    pub fn column(&self, lbn: Lbn) -> Span {
        let x = self.subregion(lbn).x;
        let start_of = |x: u64| self.cylinder((x * self.cylinders).div_ceil(GRID)).start;
        Span::between(start_of(x), start_of(x + 1))
    }

    /// The sector after that column.
    pub fn column_end(&self, lbn: Lbn) -> Lbn {
        self.column(lbn).end()
    }

    /// A row belongs to the subregion that holds its middle.
    pub fn subregion(&self, lbn: Lbn) -> Subregion {
        let place = self.place(lbn);
        Subregion {
            x: place.cylinder * GRID / self.cylinders,
            y: (2 * place.row + 1) * GRID / (2 * self.rows_per_track),
        }
    }
}

fn divide((key, whole): (&str, u32), (by_key, by): (&str, u32)) -> Result<u64> {
    if whole.is_multiple_of(by) {
        return Ok((whole / by).into());
    }
    Err(Error::invalid(format!(
        "{key} = {whole} is not a multiple of {by_key} = {by}; change one of them"
    )))
}

impl Parameters {
    /// The bytes that the device holds, or why these parameters make no device.
    pub fn capacity_bytes(&self) -> Result<u64> {
        Ok(Geometry::new(self)?.capacity_bytes())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn preset(name: &str) -> Geometry {
        Geometry::new(&Parameters::preset(name).unwrap()).unwrap()
    }

    #[test]
    fn the_presets_have_the_papers_shapes() {
        let shapes = [
            ("g1", [2000, 10, 22, 10, 4_400_000]),
            ("g2", [2500, 5, 27, 20, 6_750_000]),
            ("g3", [3333, 2, 36, 50, 11_998_800]),
        ];
        for (name, shape) in shapes {
            let g = preset(name);
            let tracks = g.tracks_per_cylinder;
            let rows = g.rows_per_track;
            assert_eq!(
                [g.cylinders, tracks, rows, g.sectors_per_row, g.sectors()],
                shape
            );
        }
        assert_eq!(preset("ibm").pitch_bits, 147);
        assert_eq!(preset("ibm").capacity_bytes(), 2_785_280_000);
    }

    #[test]
    fn a_place_leads_back_to_its_sector() {
        for g in ["g1", "g2", "g3", "ibm"].map(preset) {
            for lbn in (0..g.sectors()).step_by(997).map(Lbn) {
                let place = g.place(lbn);
                let slot = place.track * g.sectors_per_row + lbn.0 % g.sectors_per_row;
                assert_eq!(g.lbn(place.cylinder, place.row, slot), lbn);
            }
        }
    }

    #[test]
    fn the_center_is_cylinders_1000_to_1499_and_rows_11_to_15() {
        let g = preset("g2");
        for lbn in (0..g.sectors()).step_by(19).map(Lbn) {
            let place = g.place(lbn);
            let central = (1000..1500).contains(&place.cylinder) && (11..16).contains(&place.row);
            assert_eq!(g.subregion(lbn) == Subregion { x: 2, y: 2 }, central);
        }
    }

    #[test]
    fn parameters_that_do_not_fit_each_other_are_named() {
        let cases = [
            ("active_tips", "1000"),
            ("sector_parallelism", "7"),
            ("travel_um", "1"),
            ("travel_um", "100000"),
        ];
        for (key, value) in cases {
            let parameters = Parameters::default().set(key, value).unwrap();
            let error = Geometry::new(&parameters).unwrap_err();
            assert!(error.to_string().contains(key), "{error}");
        }
    }
}
