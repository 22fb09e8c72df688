//! What a paper says, in a form that our figures can be judged by.

use itertools::Itertools;

use crate::text::named;

/// How far a simulated and a calculated figure may be from the paper's.
const SIMULATED_WITHIN: f64 = 0.05;
const CALCULATED_WITHIN: f64 = 0.01;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Verdict {
    Agrees,
    SameTrend,
    Differs,
}

named!(Verdict, "verdict", { Agrees => "agrees", SameTrend => "same trend", Differs => "differs" });

type Test = Box<dyn Fn(&[f64]) -> bool>;

pub(super) struct Claim {
    /// As the table shows it.
    pub text: String,
    agrees: Test,
    has_trend: Option<Test>,
}

/// The numbers in a text, each with half a unit of its last digit.
fn printed(text: &str) -> Vec<(f64, f64)> {
    let number = |word: &str| {
        let decimals = word.split_once('.').map_or(0, |parts| parts.1.len());
        Some((word.parse().ok()?, 0.5 / 10_f64.powi(decimals as i32)))
    };
    text.split([',', ' ']).filter_map(number).collect()
}

impl Claim {
    pub fn that(text: impl Into<String>, agrees: impl Fn(&[f64]) -> bool + 'static) -> Self {
        Self {
            text: text.into(),
            agrees: Box::new(agrees),
            has_trend: None,
        }
    }

    /// A figure also agrees if it would be printed as the paper's.
    fn figures(text: &str, share: f64) -> Self {
        let theirs = printed(text);
        let is_near = move |(ours, &(theirs, rounding)): (&f64, &(f64, f64))| {
            (ours - theirs).abs() <= rounding.max(share * theirs)
        };
        Self::that(text, move |ours| {
            ours.len() == theirs.len() && ours.iter().zip(&theirs).all(is_near)
        })
    }

    pub fn simulated(figures: &str) -> Self {
        Self::figures(figures, SIMULATED_WITHIN)
    }

    pub fn calculated(figures: &str) -> Self {
        Self::figures(figures, CALCULATED_WITHIN)
    }

    /// For counts and choices.
    pub fn exactly(figures: &str) -> Self {
        Self::figures(figures, 0.0)
    }

    /// Each of our figures lies between the two that `range` has, or would be printed as one of them.
    pub fn between(range: &str) -> Self {
        let ends = printed(range);
        let is_inside = move |ours: &f64| matches!(ends[..], [low, high] if (low.0 - low.1..=high.0 + high.1).contains(ours));
        Self::that(range, move |ours| ours.iter().all(&is_inside))
    }

    pub fn or_trend(self, has_trend: impl Fn(&[f64]) -> bool + 'static) -> Self {
        Self {
            has_trend: Some(Box::new(has_trend)),
            ..self
        }
    }

    /// The trend is the same if our figures are in the order of the paper's.
    pub fn or_same_order(self) -> Self {
        let theirs = Vec::from_iter(printed(&self.text).into_iter().map(|figure| figure.0));
        self.or_trend(move |ours| {
            let mut pairs = ours.iter().zip(&theirs).tuple_combinations();
            pairs.all(|(a, b)| a.0.partial_cmp(b.0) == a.1.partial_cmp(b.1))
        })
    }

    /// The trend is the same if each of our figures is above the one that would mean no effect.
    pub fn or_above(self, no_effect: f64) -> Self {
        self.or_trend(move |ours| ours.iter().all(|&figure| figure > no_effect))
    }

    pub fn judge(&self, ours: &[f64]) -> Verdict {
        match &self.has_trend {
            _ if ours.is_empty() => Verdict::Differs,
            _ if (self.agrees)(ours) => Verdict::Agrees,
            Some(has_trend) if has_trend(ours) => Verdict::SameTrend,
            _ => Verdict::Differs,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::{Verdict::*, *};

    #[test]
    fn a_verdict_follows_from_the_figures() {
        let claim = Claim::simulated("2.00, 4.00").or_same_order();
        let ours = [
            &[2.09, 3.81][..],
            &[2.11, 4.0],
            &[4.0, 2.0],
            &[f64::NAN, 4.0],
            &[],
        ];
        assert_eq!(
            ours.map(|ours| claim.judge(ours)),
            [Agrees, SameTrend, Differs, Differs, Differs]
        );
        assert_eq!(
            [0.551, 0.54].map(|ours| Claim::calculated("0.6").judge(&[ours])),
            [Agrees, Differs]
        );
        assert_eq!(
            [155.0, 156.0].map(|ours| Claim::exactly("155").judge(&[ours])),
            [Agrees, Differs]
        );
        let range = Claim::between("13 to 20").or_above(0.0);
        assert_eq!(
            [12.6, 12.4, -1.0].map(|ours| range.judge(&[15.0, ours])),
            [Agrees, SameTrend, Differs]
        );
    }
}
