//! The numbers that describe a device: one table of keys, presets, ranges and meanings.

use std::ops::RangeInclusive;

use serde::{Deserialize, Serialize};

use crate::{
    error::{Error, Result},
    text::choose,
};

/// One parameter, as `memsfs device` lists it.
pub(super) struct Entry {
    pub key: &'static str,
    pub value: String,
    pub meaning: &'static str,
}

macro_rules! parameters {
    ($($(#[$attribute:meta])* $key:ident: $type:ty = $presets:expr, $range:expr, $meaning:literal;)+) => {
        /// The description of a MEMS device. The default is the preset `g2`.
        ///
        /// ```
        /// let small = memsfs::Parameters::preset("g2")?.set("travel_um", 20)?;
        /// assert_eq!(small.capacity_bytes()?, 128_000_000);
        /// # Ok::<(), memsfs::Error>(())
        /// ```
        #[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
        pub struct Parameters {
            $(#[doc = $meaning] $(#[$attribute])* pub(crate) $key: $type,)+
        }

        impl Parameters {
            pub(super) const KEYS: &[&str] = &[$(stringify!($key)),+];

            fn nth_preset(index: usize) -> Self {
                Self { $($key: $presets[index],)+ }
            }

            fn assign(&mut self, key: &str, text: &str) -> Result<()> {
                match key {
                    $(stringify!($key) => self.$key = read(key, text, $range)?,)+
                    _ => return Err(unknown(key)),
                }
                Ok(())
            }

            /// Checks each key by itself, which matters for parameters read from an image.
            pub(super) fn check_ranges(&self) -> Result<()> {
                $(within(stringify!($key), self.$key, $range)?;)+
                Ok(())
            }

            pub(super) fn entries(&self) -> Vec<Entry> {
                vec![$(Entry {
                    key: stringify!($key),
                    value: self.$key.to_string(),
                    meaning: $meaning,
                }),+]
            }
        }
    };
}

const PRESETS: [(&str, usize); 4] = [("g1", 0), ("g2", 1), ("g3", 2), ("ibm", 3)];
const MANY_TIPS: u32 = 1 << 20;

parameters! {
    bit_nm: f64 = [50.0, 40.0, 30.0, 40.0], 0.1..=1e5, "side of a bit cell";
    travel_um: f64 = [100.0; 4], 0.01..=1e5, "sled travel in X and in Y; side of a tip region";
    tips: u32 = [6400, 6400, 6400, 4096], 1..=MANY_TIPS, "data tips";
    active_tips: u32 = [640, 1280, 3200, 4096], 1..=MANY_TIPS, "data tips that work at once";
    sector_parallelism: u32 = [10, 20, 50, 16], 1..=MANY_TIPS, "sectors in a row";
    sector_bytes: u32 = [512, 512, 512, 4096], 1..=1 << 20, "user data in a sector";
    ecc_overhead: f64 = [0.25, 0.25, 0.25, 0.125], 0.0..=10.0, "check bits per data bit under each tip";
    servo_bits: u32 = [10, 10, 10, 0], 0..=10_000, "before each subsector, and once more after the last";
    gap_bits: u32 = [0, 0, 0, 3], 0..=10_000, "between subsectors";
    parity_tips: u32 = [4; 4], 0..=8, "for each stripe of 64 data tips";
    spare_tips: u32 = [68, 68, 68, 44], 0..=1 << 14, "take over from tips that fail";
    tip_kbit_per_s: f64 = [400.0, 700.0, 1000.0, 40.0], 0.001..=1e7, "data rate of one tip";
    acceleration_m_per_s2: f64 = [688.8, 803.6, 1033.2, 65.72], 0.001..=1e9, "from the actuator alone";
    spring_factor: f64 = [0.75; 4], 0.0..=0.999, "spring force at full displacement, as a share of the actuator's";
    resonance_hz: f64 = [739.0, 739.0, 1108.0, 158.0], 0.1..=1e9, "of the sled on its springs";
    settle_constants: f64 = [2.0, 1.0, 1.0, 0.0], 0.0..=1000.0, "time constants waited after a move in X";
    bidirectional: bool = [false, true, true, true], false..=true, "whether data can be accessed in both Y directions";
    command_overhead_ms: f64 = [0.0; 4], 0.0..=1e4, "added to each request";
    idle_timeout_ms: f64 = [100.0, 100.0, 100.0, 1.0], 0.0..=1e12, "idle time after which the sled parks at the center";
    startup_ms: f64 = [0.5, 0.5, 0.5, 0.0], 0.0..=1e4, "paid by the first request after parking";
    seek_mw: f64 = [100.0, 100.0, 100.0, 120.0], 0.0..=1e6, "power while seeking";
    actuation_mw: f64 = [100.0, 100.0, 100.0, 120.0], 0.0..=1e6, "power while transferring and while idle";
    inactive_mw: f64 = [50.0, 50.0, 50.0, 5.0], 0.0..=1e6, "power while parked";
    tip_mw: f64 = [1.0, 1.0, 1.0, 0.25], 0.0..=1e6, "power of each tip that is switched on";
    power_gating: bool = [true, true, true, false], false..=true, "whether active tips that a request does not need are off";
    // Older images lack the keys from here on.
    #[serde(default)]
    actuation_by_force: bool = [false, false, false, true], false..=true, "whether actuation_mw is drawn only at full force, and less to hold the sled against its springs";
    #[serde(default)]
    parking_seeks: bool = [false, false, false, true], false..=true, "whether parking draws the energy of a seek to the center";
    #[serde(default)]
    compress: bool = [false; 4], false..=true, "whether a sector that compresses is stored under fewer tips";
}

impl Default for Parameters {
    fn default() -> Self {
        Self::nth_preset(1)
    }
}

impl Parameters {
    /// One of the devices from the papers: `g1`, `g2`, `g3` or `ibm`, in any letter case.
    pub fn preset(name: &str) -> Result<Self> {
        choose("device", name, &PRESETS).map(Self::nth_preset)
    }

    /// Changes one parameter. The keys are those that `memsfs device` prints.
    ///
    /// Whether the parameters fit each other is checked when they are used, so that several can be
    /// changed in any order.
    pub fn set(mut self, key: &str, value: impl ToString) -> Result<Self> {
        self.assign(&normalized_key(key), value.to_string().trim())?;
        Ok(self)
    }
}

/// A parameter's key may be written in any letter case, and with hyphens.
pub(crate) fn normalized_key(key: &str) -> String {
    key.trim().to_lowercase().replace('-', "_")
}

trait Value: Copy + PartialOrd + std::fmt::Display {
    const KIND: &str;
    fn parse(text: &str) -> Option<Self>;
}

impl Value for f64 {
    const KIND: &str = "a number";

    fn parse(text: &str) -> Option<Self> {
        text.parse().ok()
    }
}

impl Value for u32 {
    const KIND: &str = "a whole number";

    fn parse(text: &str) -> Option<Self> {
        let number = <f64 as Value>::parse(text)?;
        (f64::from(number as u32) == number).then_some(number as u32)
    }
}

impl Value for bool {
    const KIND: &str = "a choice";

    fn parse(text: &str) -> Option<Self> {
        text.to_lowercase().parse().ok()
    }
}

fn read<T: Value>(key: &str, text: &str, range: RangeInclusive<T>) -> Result<T> {
    match T::parse(text) {
        Some(value) => within(key, value, range),
        None => Err(out_of_range(key, &format!("{text:?}"), &range)),
    }
}

fn within<T: Value>(key: &str, value: T, range: RangeInclusive<T>) -> Result<T> {
    if range.contains(&value) {
        return Ok(value);
    }
    let mut shown = value.to_string();
    shown.truncate(24);
    Err(out_of_range(key, &shown, &range))
}

fn out_of_range<T: Value>(key: &str, shown: &str, range: &RangeInclusive<T>) -> Error {
    let low = range.start();
    let high = range.end();
    let wanted = match T::KIND {
        <bool as Value>::KIND => "true or false".to_owned(),
        kind => format!("{kind} from {low} to {high}"),
    };
    Error::invalid(format!("{key} must be {wanted}, not {shown}"))
}

fn unknown(key: &str) -> Error {
    let similarity = |known: &&&str| (strsim::jaro_winkler(key, known) * 1000.0) as u32;
    let nearest = Parameters::KEYS.iter().max_by_key(similarity);
    let advice = match nearest.filter(|known| similarity(known) > 800) {
        Some(known) => format!("did you mean {known}?"),
        None => "`memsfs device` lists them".to_owned(),
    };
    Error::invalid(format!("there is no device parameter {key:?}; {advice}"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_presets_are_the_reference_table() {
        let table = include_str!("../../tests/reference/devices.csv");
        let rows: Vec<Vec<&str>> = table.lines().map(|l| l.split(',').collect()).collect();
        for column in 1..=4 {
            let entries = Parameters::preset(rows[0][column]).unwrap().entries();
            let ours: Vec<_> = entries.iter().map(|e| (e.key, e.value.as_str())).collect();
            let theirs: Vec<_> = rows[1..].iter().map(|r| (r[0], r[column])).collect();
            assert_eq!(ours, theirs);
        }
    }

    #[test]
    fn a_value_that_makes_no_device_is_refused_by_its_key() {
        for key in Parameters::KEYS {
            for value in ["-1", "NaN", "inf", "1e300", "", "many"] {
                let error = Parameters::default().set(key, value).unwrap_err();
                assert!(error.to_string().starts_with(key), "{error}");
            }
        }
        for (key, value) in [("spring_factor", 1.0), ("bit_nm", 0.0), ("tips", 64.5)] {
            let error = Parameters::default().set(key, value).unwrap_err();
            assert!(error.to_string().starts_with(key), "{error}");
        }
    }

    #[test]
    fn a_mistyped_key_gets_a_suggestion() {
        let error = Parameters::default().set("travle_um", 1).unwrap_err();
        assert!(error.to_string().ends_with("did you mean travel_um?"));
    }
}
