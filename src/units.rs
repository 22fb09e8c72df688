//! Sizes and times as people write them, and back.

use std::time::Duration;

use crate::error::{Error, Result};

const DAY_S: f64 = 86_400.0;

/// Reads `4096`, `64K`, `64KiB` or `256m`. `K` and `KiB` are 1024 bytes, `KB` is 1000. The crates for sizes give
/// `K` and `KB` one meaning.
pub(crate) fn parse_size(text: &str) -> Result<u64> {
    let refuse = || Error::invalid(format!("{text:?} is not a size; write 4096, 64K or 256MiB"));
    let (number, unit) = split_unit(text).ok_or_else(refuse)?;
    let power = |letter: &str| (1..).zip(["k", "m", "g", "t"]).find(|(_, l)| *l == letter);
    let factor = match unit.split_at_checked(1) {
        None if unit.is_empty() => 1.0,
        Some(("b", "")) => 1.0,
        Some((letter, "" | "ib")) => 1024_f64.powi(power(letter).ok_or_else(refuse)?.0),
        Some((letter, "b")) => 1000_f64.powi(power(letter).ok_or_else(refuse)?.0),
        _ => return Err(refuse()),
    };
    let bytes = number * factor;
    if bytes >= u64::MAX as f64 || (factor == 1.0 && bytes.fract() != 0.0) {
        return Err(refuse());
    }
    Ok(bytes.round() as u64)
}

/// Reads `250us`, `15min`, `200000h`, `30d` or `3y`. A year is 365 days.
pub(crate) fn parse_time(text: &str) -> Result<Duration> {
    let refuse = || {
        let units = "ns, us, ms, s, min, h, d or y";
        Error::invalid(format!(
            "{text:?} is not a time; write a number and one of {units}, as in 15min"
        ))
    };
    let (number, unit) = split_unit(text).ok_or_else(refuse)?;
    let unit_s = match unit.as_str() {
        "ns" => 1e-9,
        "us" | "µs" => 1e-6,
        "ms" => 1e-3,
        "s" => 1.0,
        "min" => 60.0,
        "h" => 3600.0,
        "d" => DAY_S,
        "y" => 365.0 * DAY_S,
        _ => return Err(refuse()),
    };
    Duration::try_from_secs_f64(number * unit_s).map_err(|_| match number > 0.0 {
        true => Error::invalid(format!("{text:?} is too long a time")),
        false => refuse(),
    })
}

pub(crate) fn show_years(years: f64) -> String {
    let plural = if years == 1.0 { "" } else { "s" };
    format!("{} year{plural}", show_number(years))
}

/// Reads `60%` or `0.6`. A bare number above 1 is a percentage.
pub(crate) fn parse_share(text: &str) -> Result<f64> {
    let share = match text.trim().strip_suffix('%') {
        Some(percent) => percent.trim().parse::<f64>().map(|it| it / 100.0),
        None => (text.trim().parse::<f64>()).map(|it| if it > 1.0 { it / 100.0 } else { it }),
    };
    let share = share.ok().filter(|share| (0.0..=1.0).contains(share));
    share.ok_or_else(|| Error::invalid(format!("{text:?} is not a share; write 0% to 100%")))
}

fn split_unit(text: &str) -> Option<(f64, String)> {
    let text = text.trim();
    let digits = text.trim_end_matches(char::is_alphabetic);
    let number: f64 = digits.trim_end().parse().ok()?;
    (number >= 0.0).then(|| (number, text[digits.len()..].to_lowercase()))
}

/// A size for people, in the decimal units that the papers use.
pub(crate) fn show_size(bytes: u64) -> String {
    let units = [(1e12, "TB"), (1e9, "GB"), (1e6, "MB"), (1e3, "kB")];
    let Some((factor, unit)) = units.iter().find(|unit| bytes as f64 >= unit.0) else {
        return format!("{bytes} B");
    };
    let value = bytes as f64 / factor;
    let decimals = usize::from(value < 100.0) + usize::from(value < 10.0);
    format!("{value:.decimals$} {unit}")
}

/// A count with its noun: `1 tip`, `4 tips`.
pub(crate) fn show_count<N: TryInto<u64>>(count: N, noun: &str) -> String {
    let count = count.try_into().unwrap_or(u64::MAX);
    let ending = match count {
        1 => "",
        _ if noun.ends_with("sh") => "es",
        _ => "s",
    };
    format!("{count} {noun}{ending}")
}

/// A time for people, in a unit that [`parse_time`] reads.
pub(crate) fn show_time(time: Duration) -> String {
    let units = [(DAY_S, "d"), (3600.0, "h"), (60.0, "min"), (1.0, "s")];
    let unit = units.into_iter().find(|unit| time.as_secs_f64() >= unit.0);
    let (unit_s, name) = unit.unwrap_or((1e-3, "ms"));
    format!("{} {name}", show_number(time.as_secs_f64() / unit_s))
}

/// To four digits, and no longer than it has to be.
pub(crate) fn show_number(value: f64) -> String {
    let rounded: f64 = format!("{value:.3e}").parse().unwrap_or(value);
    if rounded == 0.0 || (1e-3..1e6).contains(&rounded.abs()) {
        format!("{}", rounded + 0.0)
    } else {
        format!("{rounded:e}")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sizes_are_read_in_every_spelling() {
        let sizes = [
            ("4096", 4096),
            ("64K", 65_536),
            ("64KiB", 65_536),
            (" 64 kib ", 65_536),
            ("256m", 256 << 20),
            ("256MB", 256_000_000),
            ("1.5G", 3 << 29),
            ("12B", 12),
        ];
        for (text, bytes) in sizes {
            assert_eq!(parse_size(text), Ok(bytes), "{text}");
        }
        for text in ["", "K", "-1", "1.5", "64Q", "64é", "1e30", "nan", "6 4K"] {
            assert!(parse_size(text).is_err(), "{text}");
        }
    }

    #[test]
    fn times_need_a_unit() {
        assert_eq!(parse_time("250us"), Ok(Duration::from_micros(250)));
        assert_eq!(parse_time("15MIN"), Ok(Duration::from_secs(900)));
        assert_eq!(parse_time("3y"), Ok(Duration::from_secs(3 * 365 * 86_400)));
        for text in ["5", "-1s", "1e99y", "5m", "s"] {
            assert!(parse_time(text).is_err(), "{text}");
        }
    }

    #[test]
    fn sizes_are_shown_with_three_digits() {
        let shown = [999, 4096, 52_428_800, 3_456_000_000].map(show_size);
        assert_eq!(shown, ["999 B", "4.10 kB", "52.4 MB", "3.46 GB"]);
    }
}
