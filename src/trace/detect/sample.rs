//! The first lines of a trace, and the values that one reading of them gives.

use rustc_hash::FxHashSet;

use crate::{
    error::Result,
    trace::{
        clock::Times,
        formats::Parser,
        input::Lines,
        row::{Line, Row, Timestamp},
    },
};

/// In lines and in bytes.
const MAX_SAMPLE: (usize, usize) = (50_000, 4 << 20);

/// Numbered lines.
pub(super) type Sample = Vec<(u64, String)>;

pub(super) fn read_sample(first: (u64, String), lines: &mut Lines<'_>) -> Result<Sample> {
    let mut sample = vec![first];
    let mut line = String::new();
    let mut bytes = 0;
    while sample.len() < MAX_SAMPLE.0 && bytes < MAX_SAMPLE.1 && lines.next(&mut line)? {
        bytes += line.len();
        sample.push((lines.number, line.clone()));
    }
    Ok(sample)
}

/// The numbers in one column.
#[derive(Default)]
pub(super) struct Numbers {
    pub sum: f64,
    pub largest: u64,
    /// How many are no multiple of 512.
    pub unaligned: u64,
}

impl Numbers {
    fn add(&mut self, number: u64) {
        self.sum += number as f64;
        self.largest = self.largest.max(number);
        self.unaligned += u64::from(!number.is_multiple_of(512));
    }
}

/// Offsets and sizes are the numbers as written, in whatever unit.
#[derive(Default)]
pub(super) struct Values {
    /// How many lines come before the first one that this reading refuses.
    pub lines: usize,
    pub requests: u64,
    pub without_data: u64,
    pub offsets: Numbers,
    pub sizes: Numbers,
    pub devices: FxHashSet<String>,
    /// Every bit that DiskSim's flags have had.
    pub flags: u32,
    pub has_dates: bool,
    /// The cells of a line, in a table that may have more than it names.
    pub width: usize,
    /// How many requests are earlier than the one before.
    pub steps_back: u64,
    /// The first and the last.
    times: Option<(Timestamp, Timestamp)>,
}

impl Values {
    pub fn of(parser: &Parser, sample: &[(u64, String)]) -> Self {
        let mut parser = parser.without_units();
        let mut values = Self::default();
        for (_, line) in sample {
            match parser.parse(line) {
                Ok(Line::Request(row)) => values.add(row),
                Ok(Line::NoData) => values.without_data += 1,
                Ok(_) => {}
                Err(_) => break,
            }
            values.lines += 1;
        }
        if let Some(table) = parser.table() {
            values.flags = table.flags_seen;
            values.has_dates = table.has_dates == Some(true);
            values.width = table.width.unwrap_or(0);
        }
        values
    }

    fn add(&mut self, row: Row<'_>) {
        self.requests += 1;
        self.offsets.add(row.offset);
        self.sizes.add(row.bytes);
        if !self.devices.contains(&*row.device) {
            self.devices.insert(row.device.into_owned());
        }
        let (_, last) = self.times.get_or_insert((row.time, row.time));
        self.steps_back += u64::from(row.time < std::mem::replace(last, row.time));
    }

    /// A few odd ones do not make the others sectors.
    pub fn sizes_are_multiples_of_512(&self) -> bool {
        10 * self.sizes.unaligned <= self.requests
    }

    pub fn mean_size(&self) -> f64 {
        self.sizes.sum / self.requests.max(1) as f64
    }

    pub fn times(&self) -> Times {
        let (first, last) = self.times.unwrap_or_default();
        Times {
            first: first.0 as f64,
            mean_gap: last.since(first).abs() / (self.requests.max(2) - 1) as f64,
            has_fractions: first.1 != 0.0 || last.1 != 0.0,
        }
    }
}
