//! Where the values of a plot's axis lie, and which of them get a label.

use std::ops::Range;

use plotters::coord::ranged1d::{DefaultFormatting, KeyPointHint, Ranged};

use crate::{plot::Axis, units::show_number};

const MAX_TICKS: usize = 10;

/// The range of an axis in places, which on a logarithmic one are exponents.
#[derive(Clone)]
pub(super) struct Scale {
    pub range: Range<f64>,
    ticks: Vec<f64>,
}

impl Ranged for Scale {
    type FormatOption = DefaultFormatting;
    type ValueType = f64;

    fn map(&self, place: &f64, (first, last): (i32, i32)) -> i32 {
        let share = (place - self.range.start) / (self.range.end - self.range.start);
        first + (share * f64::from(last - first)).round() as i32
    }

    fn key_points<Hint: KeyPointHint>(&self, hint: Hint) -> Vec<f64> {
        match hint.weight().allow_light_points() {
            true => Vec::new(),
            false => self.ticks.clone(),
        }
    }

    fn range(&self) -> Range<f64> {
        self.range.clone()
    }
}

/// The multiples of 1, 2 or 5 times a power of ten.
fn even_ticks(range: &Range<f64>) -> Vec<f64> {
    let least_step = (range.end - range.start) / (MAX_TICKS - 1) as f64;
    let power = 10_f64.powf(least_step.log10().floor());
    let mut steps = [1.0, 2.0, 5.0].into_iter().map(|factor| factor * power);
    let step = steps
        .find(|&step| step >= least_step)
        .unwrap_or(10.0 * power);
    let first = (range.start / step).ceil();
    let ticks = (0..MAX_TICKS).map(|nth| (first + nth as f64) * step);
    ticks.filter(|&tick| tick <= range.end).collect()
}

/// As many round values as fit.
fn logarithmic_ticks(range: &Range<f64>) -> Vec<f64> {
    let decades = range.end - range.start;
    if decades < 0.7 {
        let values = 10_f64.powf(range.start)..10_f64.powf(range.end);
        return even_ticks(&values).into_iter().map(f64::log10).collect();
    }
    let factors: &[f64] = match decades {
        ..1.5 => &[1.0, 1.5, 2.0, 3.0, 5.0, 7.0],
        ..3.5 => &[1.0, 2.0, 5.0],
        ..5.0 => &[1.0, 3.0],
        _ => &[1.0],
    };
    let stride = (decades / MAX_TICKS as f64).ceil() as i32;
    let exponents = range.start.floor() as i32..=range.end.ceil() as i32;
    let ticks = itertools::iproduct!(exponents.filter(|it| it % stride == 0), factors)
        .map(|(exponent, factor)| f64::from(exponent) + factor.log10());
    ticks.filter(|tick| range.contains(tick)).collect()
}

impl Axis {
    pub(super) fn place(&self, value: f64) -> f64 {
        match self {
            Self::Logarithmic(_) => value.log10(),
            _ => value,
        }
    }

    /// For these places, with `headroom` above them.
    pub(super) fn scale(&self, places: impl Iterator<Item = f64>, headroom: f64) -> Scale {
        let (low, high) = places.fold((f64::MAX, f64::MIN), |(low, high), place| {
            (low.min(place), high.max(place))
        });
        let (low, high) = if low > high { (0.0, 1.0) } else { (low, high) };
        let around = |margin: f64| low - margin..high + margin + headroom * (high - low);
        let range = match self {
            Self::Linear(_) if high <= 0.0 => low.min(0.0)..1.0,
            Self::Linear(_) => low.min(0.0)..high * (1.0 + headroom),
            Self::Tight(_) => around((0.05 * (high - low)).max(0.01 * high.abs()).max(1e-12)),
            Self::Logarithmic(_) => around((0.05 * (high - low)).max(0.02)),
            Self::Names(_, names) => -0.5..names.len().max(1) as f64 - 0.5,
        };
        let ticks = match self {
            Self::Linear(_) | Self::Tight(_) => even_ticks(&range),
            Self::Logarithmic(_) => logarithmic_ticks(&range),
            Self::Names(..) => Vec::new(),
        };
        Scale { range, ticks }
    }

    pub(super) fn show(&self, place: f64) -> String {
        match self {
            Self::Logarithmic(_) => show_number(10_f64.powf(place)),
            _ => show_number(place),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn labels(axis: &Axis, values: [f64; 2]) -> Vec<String> {
        let scale = axis.scale(values.into_iter().map(|value| axis.place(value)), 0.0);
        scale.ticks.iter().map(|&tick| axis.show(tick)).collect()
    }

    #[test]
    fn a_logarithmic_axis_has_enough_labels_over_any_range() {
        let axis = Axis::log("");
        assert_eq!(labels(&axis, [1.2, 9.0]), ["1.5", "2", "3", "5", "7"]);
        assert_eq!(
            labels(&axis, [1.0, 100.0]),
            ["1", "2", "5", "10", "20", "50", "100"]
        );
        for low in [1e-30, 0.7, 1.0, 3.3] {
            for times in [1.0, 1.1, 2.0, 4.5, 30.0, 2e3, 9e4, 1e9, 1e40] {
                let count = labels(&axis, [low, low * times]).len();
                assert!((4..=12).contains(&count), "{low} {times}: {count}");
            }
        }
    }
}
